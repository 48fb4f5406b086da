"""Keeps the controller's memory in the state file. Control goes on when that fails."""

import asyncio
from collections import deque
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import structlog

from vsps.adapters.errors import OutsideError
from vsps.adapters.store import Damaged, Store
from vsps.control.actions import Action
from vsps.control.estimate.forecast import Forecaster
from vsps.control.observe.overrides import Override
from vsps.control.routing.draining import with_draining
from vsps.control.state import Memory, Shape
from vsps.inputs.config.schema import Config
from vsps.inputs.payloads import Payload, Rejected, action_from, action_record
from vsps.model.plan import Routes
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.logs import Throttle
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics
from vsps.service.status.report import without_inputs

log = structlog.get_logger()

# A disk that hangs may delay a cycle's actions by this much, once.
_WRITE_SECONDS = 3.0


def state_path(config: Config) -> Path:
    return config.state_dir / f"{config.service}.sqlite3"


@dataclass
class Recalled:
    seq: int = 0
    actions: list[Action] = field(default_factory=list)
    old_routes: Routes = field(default_factory=dict)
    target: Shape | None = None
    overrides: list[Override] = field(default_factory=list)
    sources: Routes = field(default_factory=dict)


class Journal:
    def __init__(self, path: Path, board: Board, metrics: Metrics) -> None:
        self.store, self._board, self._metrics = Store(path), board, metrics
        self._saved: dict[str, Any] = {}
        self._saved_slot = -1
        self._unsaved: deque[Payload] = deque(maxlen=100)
        self._writing: asyncio.Task[None] | None = None
        self._throttle = Throttle()

    def recall(self, forecaster: Forecaster) -> Recalled:
        try:
            stored = self.store.load()
            decisions = self.store.decisions(self._board.decisions.maxlen or 0)
            try:
                recalled = _recalled(stored.state)
                forecaster.restore(stored.state.get("clients", []), stored.peaks)
                self._board.decisions.extend(without_inputs(decision) for decision in reversed(decisions))
            except (Rejected, LookupError, TypeError, ValueError, AttributeError) as error:
                raise Damaged(f"{self.store.path}: holds an unreadable value: {error!r}") from None
        except OutsideError as error:
            self._failed(error)
            return Recalled()
        return recalled

    async def save(
        self,
        memory: Memory | None,
        inbox: Inbox,
        forecaster: Forecaster,
        decision: Payload | None,
    ) -> None:
        """Writes what changed. A standby has no `memory` of its own to keep."""
        self._unsaved.extend([decision] if decision else [])
        if self._writing and not self._writing.done():
            return
        sources = inbox.telemetry.shared_sources()
        state = {
            "overrides": [asdict(order) for order in inbox.overrides.values()],
            "clients": forecaster.clients,
            "sources": {
                c: {source: float(f"{rps:.2g}") for source, rps in rates.items()} for c, rates in sources.items()
            },
        }
        changed = {key: value for key, value in (state | _state_of(memory)).items() if self._saved.get(key) != value}
        since = -1 if "clients" in changed else self._saved_slot
        # The slot in progress is written once it is complete.
        peaks = dict(sorted(forecaster.daily.peaks.items())[:-1])
        peaks = {slot: peak for slot, peak in peaks.items() if slot > since}
        if changed or peaks or self._unsaved:
            self._writing = asyncio.create_task(self._write(changed, peaks, list(self._unsaved)))
            await asyncio.wait([self._writing], timeout=_WRITE_SECONDS)

    async def _write(self, changed: dict[str, Any], peaks: dict[int, Any], decisions: list[Payload]) -> None:
        try:
            await asyncio.to_thread(self.store.save, changed, peaks, decisions)
        except (OutsideError, ValueError) as error:
            self._failed(error)
            return
        self._saved |= changed
        self._saved_slot = max(peaks, default=self._saved_slot)
        self._unsaved = deque((d for d in self._unsaved if not any(d is saved for saved in decisions)), maxlen=100)
        self._board.faults.pop("state file", None)

    def _failed(self, error: Exception) -> None:
        self._metrics.store_errors.inc()
        # The file may be gone or new by the next write, so that one is complete.
        self._saved = {}
        if isinstance(error, Damaged):
            try:
                log.error("state_file_damaged", error=str(error), kept_as=str(self.store.set_aside()))
                return
            except OutsideError as second:
                error = second
        self._board.faults["state file"] = str(error)
        self._throttle.warn("store", "state_file_failed", error=str(error))


def _state_of(memory: Memory | None) -> dict[str, Any]:
    if memory is None:
        return {}
    scales: list[Action] = [site.command.action for site in memory.sites.values() if site.command]
    return {
        "seq": memory.seq,
        "actions": [action_record(action) for action in [*scales, *memory.routes.values()]],
        "old_routes": with_draining({}, memory),
        # Rounded, so that noise in the last digits is no reason to write.
        "target": memory.target
        and {
            "solver": memory.target.solver,
            "weights": {c: {dc: round(w, 9) for dc, w in split.items()} for c, split in memory.target.routes.items()},
        },
    }


def _weights(table: Any) -> Routes:
    return {client: {dc: float(weight) for dc, weight in split.items()} for client, split in table.items()}


def _recalled(state: dict[str, Any]) -> Recalled:
    target = state.get("target")
    return Recalled(
        int(state.get("seq", 0)),
        [action_from(record) for record in state.get("actions", [])],
        _weights(state.get("old_routes", {})),
        Shape(_weights(target["weights"]), solver=target["solver"]) if target else None,
        [Override(**order) for order in state.get("overrides", [])],
        _weights(state.get("sources", {})),
    )
