"""What the daemon shows of itself. Cycles write it; HTTP, metrics and the demo read it."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from vsps.control.observe.situation import Situation
from vsps.inputs.payloads import Payload
from vsps.model.plan import Plan

Mode = Literal["active", "standby", "dry-run"]
_MOST_POINTS = 720


@dataclass
class Board:
    service: str
    mode: Mode
    connected: Callable[[], bool]
    broker_fault: Callable[[], str | None] = lambda: None
    # A cycle that has not finished within this long of the last one is stuck.
    stall_seconds: float = 60.0
    beat: float = field(default_factory=time.monotonic)
    cycles: int = 0
    report: Payload | None = None
    situation: Situation | None = None
    target: Plan | None = None
    costs: list[Payload] = field(default_factory=list)
    decisions: deque[Payload] = field(default_factory=lambda: deque(maxlen=200))
    # What is wrong with an outside system or the config, by its name.
    faults: dict[str, str] = field(default_factory=dict)
    _stride: int = 1

    @property
    def healthy(self) -> bool:
        return time.monotonic() - self.beat < self.stall_seconds

    def set_fault(self, name: str, text: str | None) -> None:
        if text is None:
            self.faults.pop(name, None)
        else:
            self.faults[name] = text

    def post(self, report: Payload, situation: Situation, target: Plan) -> None:
        self.report, self.situation, self.target, self.beat = report, situation, target, time.monotonic()
        if self.cycles % self._stride == 0:
            self.costs.append({"time": report["time"], **report["cost"]})
        if len(self.costs) > _MOST_POINTS:
            # Thin the curve until it spans a day; from then on it scrolls.
            spans_a_day = self.costs[-1]["time"] - self.costs[0]["time"] > 86_400
            self.costs, self._stride = (
                (self.costs[1:], self._stride) if spans_a_day else (self.costs[::2], 2 * self._stride)
            )
        self.cycles += 1

    def status(self, since: float | None = None) -> Payload:
        """The large parts are left out for a reader who has the report of the time `since`."""
        brief = {
            "service": self.service,
            "mode": self.mode,
            "connected": self.connected(),
            "healthy": self.healthy,
            "cycles": self.cycles,
            "age_seconds": time.monotonic() - self.beat,
            "faults": self.faults | ({"broker": fault} if (fault := self.broker_fault()) else {}),
        }
        if self.report and self.report["time"] == since:
            return brief
        with_actions = [decision for decision in self.decisions if decision["actions"]]
        return brief | {"report": self.report, "costs": self.costs, "decisions": with_actions[:-21:-1]}
