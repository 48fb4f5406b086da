"""What the daemon shows of itself. Cycles write it; HTTP, metrics and the demo read it."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from vsps.control.estimate.situation import Situation
from vsps.control.observe.overrides import Override, Overrides
from vsps.inputs.payloads import Payload, override_table
from vsps.model.plan import Plan
from vsps.service.status.curves import Curves
from vsps.service.status.outlets import CUT_OFF, Outlet, still_acting

Mode = Literal["active", "standby", "dry-run"]
# The names of two faults.
ELECTION, ALL_PROBES = "leader election", "health_url"


@dataclass
class Board:
    service: str
    mode: Mode
    # None under `mqtt: false`.
    connected: Callable[[], bool | None]
    broker_fault: Callable[[], str | None] = lambda: None
    # A cycle that has not finished within this long of the last one is stuck.
    stall_seconds: float = 60.0
    beat: float = field(default_factory=time.monotonic)
    cycles: int = 0
    report: Payload | None = None
    situation: Situation | None = None
    # As users see it, with pools and in real money; and as solvers do, for `situation.planning`.
    target: Plan | None = None
    incumbent: Plan | None = None
    curves: Curves = field(default_factory=Curves)
    decisions: deque[Payload] = field(default_factory=lambda: deque(maxlen=200))
    # What is wrong with an outside system or the config, by its name; and the names of those that refuse vsps.
    faults: dict[str, str] = field(default_factory=dict)
    denied: set[str] = field(default_factory=set)
    # The replica that leads, as far as this one can tell; and the broker's URL, if it is embedded.
    leader: Callable[[], str | None] = lambda: None
    embedded_broker: str | None = None
    # What the config gets wrong for a daemon that acts.
    warnings: list[str] = field(default_factory=list)
    # The scalers and routers, each as its kind and name.
    outlets: Iterable[tuple[str, str]] = ()
    # By datacenter, why its last probe failed, or None; and that in words.
    probes: Callable[[], Mapping[str, str | None]] = dict
    probe_faults: Callable[[], Mapping[str, str]] = dict
    # The overrides as they are now, lifted ones too; and by key, the `ts` of the one that the leader has obeyed.
    overrides: Callable[[], list[Override]] = list
    obeyed: Mapping[str, float] = field(default_factory=dict)
    unix_time: Callable[[], float] = time.time
    handback: Payload | None = None
    # By these, a command knows that this is the daemon of its config.
    state_dir: Path | None = None
    config_file: Path | None = None
    # Where it looks for the overrides that commands leave as files.
    order_dirs: list[Path] = field(default_factory=list)
    # How long the route that has waited longest had been unapplied, at the last cycle.
    unapplied_seconds: float = 0.0
    _unapplied_since: dict[str, float] = field(default_factory=dict)

    @property
    def healthy(self) -> bool:
        return time.monotonic() - self.beat < self.stall_seconds

    @property
    def blocked(self) -> list[str]:
        """What keeps this replica from leading or acting, as a standby's wait for the lock does not."""
        electing = ELECTION in self.faults and self.mode == "standby"
        causes = [f"cannot lead: {self.faults[ELECTION]}"] if electing else []
        return causes + [f"cannot act: {name}: {self.faults[name]}" for name in sorted(self.denied)]

    @property
    def unready(self) -> list[str]:
        causes, fault = self.blocked, self.broker_fault()
        if self.connected() is False:
            causes.append("not connected to the broker" + (f": {fault}" if fault else ""))
        elif fault:
            causes.append(fault)
        return causes or ([] if self.cycles else ["no cycle has finished yet"])

    def set_fault(self, name: str, text: str | None, denied: bool = False) -> None:
        self.denied = self.denied | {name} if denied else self.denied - {name}
        if text is None:
            self.faults.pop(name, None)
        else:
            self.faults[name] = text

    def post(self, report: Payload, situation: Situation, target: Plan, incumbent: Plan | None = None) -> None:
        self.report, self.situation, self.target, self.beat = report, situation, target, time.monotonic()
        self.incumbent = incumbent or target
        self.curves.add(report)
        self.cycles += 1
        seen = situation.observation
        # In a pause, the routers are the operator's to change.
        unapplied = () if seen.overrides.paused else seen.delivery.unapplied
        self._unapplied_since = {client: self._unapplied_since.get(client, seen.now) for client in unapplied}
        self.unapplied_seconds = seen.now - min(self._unapplied_since.values(), default=seen.now)

    def outlet_states(self) -> list[Outlet]:
        """One that fails still acts: it is tried again and again, and any try may succeed."""
        paused = Overrides.at(self.unix_time(), self.overrides()).paused
        why_not = self.mode if self.mode != "active" else "paused" if paused else None
        found = []
        if (connected := self.connected()) is not None:
            found.append(Outlet("mqtt", "broker", why_not or (None if connected else CUT_OFF), self.broker_fault()))
        for kind, name in self.outlets:
            faults = (self.faults.get(f"{kind} {name} ({call})") for call in ("read", "write", "listen"))
            found.append(Outlet(kind, name, why_not, next(filter(None, faults), None)))
        return found

    def orders(self) -> Payload:
        """For the commands that give overrides."""
        overrides = self.overrides()
        return {
            "service": self.service,
            "mode": self.mode,
            "connected": self.connected(),
            "state_dir": self.state_dir and str(self.state_dir),
            "config_file": self.config_file and str(self.config_file.resolve()),
            "order_dirs": [str(folder) for folder in self.order_dirs],
            "overrides": override_table(overrides),
            "overrides_seen": self.obeyed,
            "not_on_broker": [override.key for override in overrides if override.local],
            "handback": self.handback,
        }

    def status(self, since: float | None = None) -> Payload:
        """The large parts are left out for a reader who has the report of the time `since`."""
        outlets = self.outlet_states()
        brief = {
            "service": self.service,
            "mode": self.mode,
            "connected": self.connected(),
            "leader": self.leader(),
            "embedded_broker": self.embedded_broker,
            "healthy": self.healthy,
            "cycles": self.cycles,
            "age_seconds": time.monotonic() - self.beat,
            "faults": {**self.faults, **self.probe_faults()} | ({"broker": f} if (f := self.broker_fault()) else {}),
            "blocked": self.blocked,
            "warnings": self.warnings,
            "outlets": [outlet._asdict() | {"acts": not outlet.why_not} for outlet in outlets],
            "acting": still_acting(outlets),
            "handback": self.handback,
        }
        if self.report and self.report["time"] == since:
            return brief
        with_actions = [decision for decision in self.decisions if decision["actions"]]
        return brief | {"report": self.report, "costs": self.curves.points, "decisions": with_actions[:-21:-1]}
