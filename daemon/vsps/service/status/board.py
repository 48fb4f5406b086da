"""What the daemon shows of itself. Cycles write it; HTTP, metrics and the demo read it."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from vsps.control.estimate.situation import Situation
from vsps.inputs.payloads import Payload
from vsps.model.plan import Plan
from vsps.service.status.curves import Curves

Mode = Literal["active", "standby", "dry-run"]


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
    curves: Curves = field(default_factory=Curves)
    decisions: deque[Payload] = field(default_factory=lambda: deque(maxlen=200))
    # What is wrong with an outside system or the config, by its name.
    faults: dict[str, str] = field(default_factory=dict)
    # The replica that leads, as far as this one can tell; and the broker's URL, if it is embedded.
    leader: Callable[[], str | None] = lambda: None
    embedded_broker: str | None = None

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
        self.curves.add(report)
        self.cycles += 1

    def status(self, since: float | None = None) -> Payload:
        """The large parts are left out for a reader who has the report of the time `since`."""
        brief = {
            "service": self.service,
            "mode": self.mode,
            "connected": self.connected(),
            "leader": self.leader(),
            "embedded_broker": self.embedded_broker,
            "healthy": self.healthy,
            "cycles": self.cycles,
            "age_seconds": time.monotonic() - self.beat,
            "faults": self.faults | ({"broker": fault} if (fault := self.broker_fault()) else {}),
        }
        if self.report and self.report["time"] == since:
            return brief
        with_actions = [decision for decision in self.decisions if decision["actions"]]
        return brief | {"report": self.report, "costs": self.curves.points, "decisions": with_actions[:-21:-1]}
