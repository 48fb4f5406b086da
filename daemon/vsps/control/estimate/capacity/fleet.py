"""The capacity model and the delay of every datacenter, as measurement has corrected them."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median_low

from vsps.control import tuning
from vsps.control.estimate.capacity.condition import DELAYS, NORMAL, SPEEDS
from vsps.control.estimate.capacity.datacenter import DatacenterLearner, Traffic
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.observe.observation import Observation
from vsps.model.capacity import CapacityModel, Profile
from vsps.model.learned import Learned, effective_servers
from vsps.model.problem import Problem


@dataclass(frozen=True)
class Capacity:
    """Of one datacenter."""

    model: CapacityModel
    # Time that it adds at any load, so that no number of servers removes it.
    delay_ms: float = 0.0
    # When it began to carry about what it does now; None while the stated model holds.
    since: float | None = None
    # It has no traffic to measure, so this is what like datacenters show, or what it last showed itself.
    borrowed: bool = False


class CapacityLearner:
    def __init__(self) -> None:
        self.datacenters: dict[str, DatacenterLearner] = {}
        self.since: dict[str, tuple[float, float]] = {}
        self._models: dict[str, tuple[tuple[Profile | None, int], CapacityModel]] = {}

    @property
    def delayed(self) -> bool:
        return any(dc.delay for dc in self.datacenters.values())

    def configure(self, config: Problem) -> None:
        """What was learned stays only where the stated model and the SLA do."""
        kinds = {(dc.kind.stated, dc.kind.sla_ms): dc.kind for dc in self.datacenters.values()}
        old, self.datacenters, self._models = self.datacenters, {}, {}
        for name, dc in config.datacenters.items():
            if (key := (dc.capacity, config.sla_ms)) not in kinds:
                kinds[key] = ServerType(*key)
            same = name in old and old[name].kind is kinds[key]
            self.datacenters[name] = old[name] if same else DatacenterLearner(kinds[key])
        self.since = {name: since for name, since in self.since.items() if old.get(name) is self.datacenters.get(name)}

    def update(
        self, seen: Observation, load_rps: Mapping[str, float], window: float, period: float
    ) -> dict[str, Capacity]:
        """`window` is the longest that a report may cover, and `period` the time between two steps of good news."""
        now, taught = seen.now, {}
        for name, dc in self.datacenters.items():
            state, measured = seen.current_state(name), seen.measured.get(name, {})
            latency, utilization = measured.get("latency_ms"), measured.get("utilization")
            traffic = None
            if state and state.healthy and state.ready and load_rps.get(name):
                traffic = Traffic(
                    now, load_rps[name], effective_servers(dc.kind.stated, state.ready, dc.kind.budget_ms)
                )
            if dc.observe(traffic, latency, utilization, window):
                dc.settle(now, period)
                taught[id(dc.kind)] = dc.kind
        for kind in taught.values():
            kind.revise(now, period)
        idle = {name for name, dc in self.datacenters.items() if dc.measured_at < now - tuning.IDLE_PERIODS * period}
        if len(idle) < len(self.datacenters) or self.since:
            self._lend(idle, now, period)
        speeds = self._speeds(idle)
        return {name: self._capacity(name, speeds[name], now, name in idle) for name in self.datacenters}

    def _lend(self, idle: set[str], now: float, period: float) -> None:
        """An idle datacenter is as slow as its like, or as it lately was. It has their delay only if they all do."""
        active = [dc for name, dc in self.datacenters.items() if name not in idle]
        everywhere = min(dc.delay for dc in active) if len(active) > 1 else 0
        for name in idle:
            dc = self.datacenters[name]
            speeds = [other.speed for other in active if other.kind is dc.kind]
            own = dc.measured_at > now - tuning.OWN_SPEED_PERIODS * period
            speed = min(dc.speed, median_low(speeds)) if own and speeds else median_low(speeds or [dc.speed])
            # A delay that even a probe cannot confirm is not kept for ever.
            delay = dc.delay if dc.measured_at > now - tuning.OWN_DELAY_PERIODS * period else 0
            dc.borrow(speed, max(delay, everywhere))

    def _speeds(self, idle: set[str]) -> dict[str, int]:
        """A datacenter with a trickle of traffic counts as no faster than its busy like.

        When the whole fleet slows down it is the last to show it, and would otherwise draw all the traffic.
        """
        speeds = {name: dc.speed for name, dc in self.datacenters.items()}
        busy = [dc for name, dc in self.datacenters.items() if name not in idle and not dc.sparse]
        for name, dc in self.datacenters.items():
            if dc.sparse and (like := [other.speed for other in busy if other.kind is dc.kind]):
                speeds[name] = min(dc.speed, median_low(like))
        return speeds

    def _capacity(self, name: str, step: int, now: float, idle: bool) -> Capacity:
        """`step` is its place in `SPEEDS`."""
        dc = self.datacenters[name]
        kind, key = dc.kind, (dc.kind.profile, step)
        if name not in self._models or self._models[name][0] != key:
            # A speed other than the normal one is known only to about one step.
            model, speed = kind.stated, float(SPEEDS[step if step == NORMAL else max(step - 1, 0)])
            if key != (None, NORMAL):
                model = Learned(model, kind.profile_at(speed), kind.budget_ms)
            self._models[name] = key, model
        model, delay_ms = self._models[name][1], float(DELAYS[dc.delay]) * kind.sla_ms
        if not isinstance(model, Learned):
            self.since.pop(name, None)
            return Capacity(model, delay_ms, None, idle and delay_ms > 0)
        carries = model.each.capacity_rps(1, kind.budget_ms)
        if name not in self.since or abs(carries - self.since[name][1]) > tuning.NOTABLE_CHANGE * self.since[name][1]:
            self.since[name] = now, carries
        return Capacity(model, delay_ms, self.since[name][0], idle)
