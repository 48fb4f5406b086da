"""Which cycles go into the history."""

from collections.abc import Collection, Sequence

from vsps.control.actions import Action, Hold, Reason, Scale
from vsps.control.observe.overrides import Overrides

QUIET_CYCLES = 20


class News:
    """A new action, override or state counts at once. Other changes to the holds count once in `QUIET_CYCLES`."""

    def __init__(self) -> None:
        self._cycle = self._recorded_at = 0
        self._recorded: frozenset[Hold] = frozenset()
        self._decided: object = None
        self._overrides = Overrides()
        # When each state was last seen. Clients share one for each reason, since among thousands some always change.
        self._seen_at: dict[tuple[str | None, Reason], int] = {}

    def is_in(self, actions: Sequence[Action], holds: Collection[Hold], overrides: Overrides, active: bool) -> bool:
        """Call it once for each cycle. A replica that is not `active` decides the same again and again."""
        self._cycle += 1
        since = self._cycle - QUIET_CYCLES
        recent = {state: at for state, at in self._seen_at.items() if at >= since}
        self._seen_at = recent | {(hold.datacenter, hold.reason): self._cycle for hold in holds}
        decided = [(a.datacenter, a.servers) if isinstance(a, Scale) else (a.client, a.weights) for a in actions]
        acts = bool(decided) and (active or decided != self._decided)
        changed = self._recorded_at <= since and frozenset(holds) != self._recorded
        if not (acts or changed or overrides != self._overrides or len(self._seen_at) > len(recent)):
            return False
        self._recorded_at, self._recorded, self._decided = self._cycle, frozenset(holds), decided
        self._overrides = overrides
        return True
