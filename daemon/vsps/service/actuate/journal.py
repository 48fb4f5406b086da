"""Keeps the controller's memory in the state file. Control goes on when that fails."""

import asyncio
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import structlog

from vsps.adapters.errors import OutsideError
from vsps.adapters.store import Damaged, Store
from vsps.control.actions import Action
from vsps.control.controller import Controller
from vsps.control.memory import Memory, Shape
from vsps.control.observe.overrides import Override
from vsps.inputs.payloads import Payload, Rejected, action_from, action_record, override_table, overrides_from
from vsps.model.weights import Routing, Weights
from vsps.service.actuate.lessons import Lessons
from vsps.service.actuate.progress import OPEN
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.logs import Throttle
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics
from vsps.service.status.report import without_inputs

log = structlog.get_logger()

# A disk that hangs may delay a cycle's actions by this much, once.
_WRITE_SECONDS = 3.0
# All that the first versions of vsps can read in the key `overrides`.
_FIRST_KINDS = "pause", "pause-shrink", "pin", "drain"
_FIRST_FIELDS = "kind", "datacenter", "issued", "active", "until", "servers"


@dataclass
class Recalled:
    seq: int = 0
    actions: list[Action] = field(default_factory=list)
    draining: Routing = field(default_factory=dict)
    target: Shape | None = None
    overrides: list[Override] = field(default_factory=list)
    sources: dict[str, dict[str, float]] = field(default_factory=dict)
    before_steps: Routing = field(default_factory=dict)


@dataclass
class _Entry:
    decision: Payload
    saved_stages: list[str | None] | None = None


def _stages(decision: Payload) -> list[str | None]:
    return [action.get("stage") for action in decision["actions"]]


def _under_way(decision: Payload) -> bool:
    return any(stage in OPEN for stage in _stages(decision))


class Journal:
    def __init__(self, store: Store, board: Board, metrics: Metrics) -> None:
        self.store, self._board, self._metrics = store, board, metrics
        self._saved: dict[str, Any] = {}
        self._saved_slot = -1
        # Decisions that are not on file as they are now, or whose actions are still under way.
        self._open: deque[_Entry] = deque(maxlen=100)
        self._writing: asyncio.Task[None] | None = None
        self._overdue_at = 0.0
        self._throttle, self._lessons = Throttle(), Lessons()

    def recall(self, controller: Controller, now: float) -> Recalled:
        try:
            stored = self.store.load()
            decisions = self.store.decisions(self._board.decisions.maxlen or 0)
            try:
                recalled = _recalled(stored.state)
                controller.estimator.forecaster.restore(stored.state.get("clients", []), stored.peaks)
                self._board.decisions.extend(without_inputs(decision) for decision in reversed(decisions))
                self._open.extend(_Entry(d, _stages(d)) for d in reversed(decisions) if _under_way(d))
            except (Rejected, LookupError, TypeError, ValueError, AttributeError) as error:
                raise Damaged(f"{self.store.path}: holds an unreadable value: {error!r}") from None
        except OutsideError as error:
            self._failed(error)
            return Recalled()
        self._lessons.recall(controller, stored.state, now)
        return recalled

    def open_actions(self) -> list[Payload]:
        return [action for entry in self._open for action in entry.decision["actions"]]

    async def save(
        self,
        memory: Memory | None,
        inbox: Inbox,
        controller: Controller,
        decision: Payload | None,
    ) -> None:
        """Writes what changed. A standby has no `memory` of its own to keep."""
        self._open.extend([_Entry(decision)] if decision else [])
        if not await self._is_free():
            return
        sources, forecaster = inbox.telemetry.demand.shared(), controller.estimator.forecaster
        state = {
            **_overrides_of(inbox),
            "clients": forecaster.clients,
            "sources": {
                c: {source: float(f"{rps:.2g}") for source, rps in rates.items()} for c, rates in sources.items()
            },
        }
        state |= self._lessons.to_keep(controller, inbox.clock.steady())
        changed = {key: value for key, value in (state | _state_of(memory)).items() if self._saved.get(key) != value}
        since = -1 if "clients" in changed else self._saved_slot
        # The slot in progress is written once it is complete.
        peaks = dict(sorted(forecaster.seasonal.peaks.items())[:-1])
        peaks = {slot: peak for slot, peak in peaks.items() if slot > since}
        due = [entry for entry in self._open if entry.saved_stages != _stages(entry.decision)]
        if changed or peaks or due:
            await self._write_briefly(changed, peaks, due)

    async def save_overrides(self, inbox: Inbox) -> bool:
        """Between cycles. Returns whether they are on file."""
        free, state = await self._is_free(), _overrides_of(inbox)
        if free and not state.items() <= self._saved.items():
            await self._write_briefly(state, {}, [])
        return state.items() <= self._saved.items()

    async def save_grounds(self, decision: Payload | None) -> None:
        """The decision has gained its grounds since it was saved, so it is written again."""
        if decision is None:
            return
        others = (entry for entry in self._open if entry.decision is not decision)
        self._open = deque([*others, entry := _Entry(decision)], maxlen=self._open.maxlen)
        if await self._is_free():
            await self._write_briefly({}, {}, [entry])

    async def save_last(self, learned: dict[str, Any]) -> None:
        """At a stop. It gives up on a disk that hangs."""
        if self._writing:
            await asyncio.wait([self._writing], timeout=_WRITE_SECONDS)
        if await self._is_free():
            await self._write_briefly(learned, {}, [])

    async def _is_free(self) -> bool:
        """Waits for a write that is under way, unless that is overdue."""
        while self._writing and not self._writing.done():
            if (left := self._overdue_at - asyncio.get_running_loop().time()) < 1e-3:
                return False
            await asyncio.wait([self._writing], timeout=left)
        return True

    async def _write_briefly(self, changed: dict[str, Any], peaks: dict[int, Any], due: list[_Entry]) -> None:
        self._overdue_at = asyncio.get_running_loop().time() + _WRITE_SECONDS
        self._writing = asyncio.create_task(self._write(changed, peaks, due))
        await asyncio.wait([self._writing], timeout=_WRITE_SECONDS)

    async def _write(self, changed: dict[str, Any], peaks: dict[int, Any], due: list[_Entry]) -> None:
        stages = [_stages(entry.decision) for entry in due]
        try:
            numbers = await asyncio.to_thread(self.store.save, changed, peaks, [entry.decision for entry in due])
        except (OutsideError, ValueError) as error:
            self._failed(error)
            return
        self._saved |= changed
        self._saved_slot = max(peaks, default=self._saved_slot)
        for entry, number, saved in zip(due, numbers, stages, strict=True):
            entry.decision["id"], entry.saved_stages = number, saved
        still = (e for e in self._open if _under_way(e.decision) or e.saved_stages != _stages(e.decision))
        self._open = deque(still, maxlen=100)
        self._board.faults.pop("state file", None)

    def _failed(self, error: Exception) -> None:
        self._metrics.store_errors.inc()
        # The file may be gone or new by the next write, so that one is complete.
        self._saved = {}
        if isinstance(error, Damaged):
            try:
                log.error("state_file_damaged", error=str(error), kept_as=str(self.store.set_aside()))
                for entry in self._open:
                    entry.decision.pop("id", None)
                return
            except OutsideError as second:
                error = second
        self._board.faults["state file"] = str(error)
        self._throttle.warn("store", "state_file_failed", error=str(error))


def _overrides_of(inbox: Inbox) -> dict[str, Any]:
    """An older vsps takes a file for damaged if `overrides` has anything new, and so would lose a pause."""
    overrides = inbox.overrides
    first = [each for each in overrides if each.kind in _FIRST_KINDS]
    return {
        "overrides": [{name: getattr(each, name) for name in _FIRST_FIELDS} for each in first],
        "more_overrides": override_table(each for each in overrides if each.kind not in _FIRST_KINDS),
        "overrides_not_on_broker": [each.key for each in overrides if each.local],
    }


def overrides_in(state: dict[str, Any]) -> list[Override]:
    found = [Override(**each) for each in state.get("overrides", [])] + overrides_from(state.get("more_overrides"), 0)
    return [replace(each, local=each.key in state.get("overrides_not_on_broker", ())) for each in found]


def _state_of(memory: Memory | None) -> dict[str, Any]:
    if memory is None:
        return {}
    return {
        "seq": memory.seq,
        "actions": [action_record(action) for action in memory.standing],
        "old_routes": memory.draining,
        "before_steps": memory.before_steps,
        # Rounded, so that noise in the last digits is no reason to write.
        "target": (target := memory.plans.target)
        and {
            "solver": target.solver,
            "weights": {c: {dc: round(w, 9) for dc, w in split.items()} for c, split in target.routing.items()},
        },
    }


def _numbers(table: Any) -> dict[str, dict[str, float]]:
    return {client: {name: float(value) for name, value in row.items()} for client, row in table.items()}


def _weights(table: Any) -> Routing:
    return {client: Weights(row) for client, row in _numbers(table).items()}


def _recalled(state: dict[str, Any]) -> Recalled:
    target = state.get("target")
    return Recalled(
        int(state.get("seq", 0)),
        [action_from(record) for record in state.get("actions", [])],
        _weights(state.get("old_routes", {})),
        Shape(_weights(target["weights"]), solver=target["solver"]) if target else None,
        overrides_in(state),
        _numbers(state.get("sources", {})),
        _weights(state.get("before_steps", {})),
    )
