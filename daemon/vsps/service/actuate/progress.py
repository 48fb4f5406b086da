"""How far each action has come: decided, sent or applied. The history shares these entries, so it follows them."""

from collections.abc import Callable, Collection, Iterable

from vsps.control.actions import MEANINGS, Action, Reason, Scale, Stage
from vsps.control.memory import Memory
from vsps.inputs.payloads import Payload, action_record

OPEN = (Stage.DECIDED, Stage.SENT)


def entry_for(action: Action) -> Payload:
    return action_record(action) | {"text": MEANINGS[action.reason], "stage": Stage.DECIDED, "refused_for": None}


class Progress:
    def __init__(self, on_sent: Callable[[Action], None]) -> None:
        self._on_sent = on_sent
        self._open: dict[int, Payload] = {}
        self._recalled: set[int] = set()

    def follow(self, entries: Iterable[Payload]) -> None:
        self._open |= {entry["seq"]: entry for entry in entries if entry.get("stage") in OPEN}

    def recall(self, entries: Collection[Payload]) -> None:
        """From the state file. It is written before an action goes out, so its `decided` proves nothing."""
        self.follow(entries)
        self._recalled = {entry["seq"] for entry in entries}

    def stage(self, action: Action) -> Stage:
        """Of an action that is not applied yet. One from before a restart may have gone out."""
        entry = self._open.get(action.seq)
        return Stage(entry["stage"]) if entry and action.seq not in self._recalled else Stage.SENT

    def sent(self, action: Action) -> None:
        if (entry := self._open.get(action.seq)) and entry["stage"] == Stage.DECIDED:
            entry["stage"] = Stage.SENT
            self._on_sent(action)

    def refused(self, action: Action, reason: Reason) -> None:
        if entry := self._open.get(action.seq):
            entry["refused_for"] = reason

    def was_refused(self, action: Action) -> bool:
        return action.seq in self._open and self._open[action.seq]["refused_for"] is not None

    def settle(self, before: Memory, after: Memory) -> None:
        """Closes the actions that a step found applied, or that no longer stand."""
        if not self._open:
            return
        seen = {dc.command.action.seq for dc in after.datacenters.values() if dc.command and not dc.pending}
        seen |= {route.action.seq for route in after.routes.values() if not route.pending}
        # The step that finds an action applied may also replace it.
        for action in before.standing:
            if isinstance(action, Scale):
                command = after.datacenters[action.datacenter].command
                earlier = command.replaced[0] if command else None
                shown = earlier is not None and earlier.action is action and earlier.acknowledged
            else:
                shown = after.routes[action.client].applied is action.weights
            seen |= {action.seq} if shown else set()
        standing = {action.seq for action in after.standing}
        for seq in [seq for seq in self._open if seq in seen or seq not in standing]:
            entry = self._open.pop(seq)
            refused = entry["refused_for"] is not None
            entry["stage"] = Stage.APPLIED if seq in seen else Stage.REFUSED if refused else Stage.SUPERSEDED
            entry["refused_for"] = None if seq in seen else entry["refused_for"]
