"""What the measurements say of each datacenter's capacity and delay. Trials decide how much of it is acted on."""

from collections.abc import Mapping
from statistics import median_low
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.estimate.capacity.condition import DELAYS, NORMAL, SPEEDS
from vsps.control.estimate.capacity.datacenter import DatacenterLearner
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.readings import Reading, Times
from vsps.control.estimate.trials.outcomes import Outcomes
from vsps.model.capacity import Profile
from vsps.model.learned import up_to
from vsps.model.problem import Problem

# Share of requests. With more errors than this beyond the usual ones, a report teaches nothing.
_FEW_ERRORS = 0.05
# Steps of speed, about 20%. Slowed datacenters that are no further apart than this count as equally slow.
_SAME_SPEED = 8


class Belief(NamedTuple):
    """Of one datacenter."""

    # One server of a large fleet. This is the type's `stated_profile` itself while the stated model holds.
    each: Profile
    delay_ms: float = 0.0
    speed: float = 1.0


class CapacityLearner:
    def __init__(self) -> None:
        self.datacenters: dict[str, DatacenterLearner] = {}
        # Those that have had no traffic to measure for some time.
        self.idle: set[str] = set()
        self._profiles: dict[str, tuple[tuple[Profile | None, int, float], Profile]] = {}

    def configure(self, config: Problem) -> None:
        """What was learned stays only where the stated model and the SLA do."""
        kinds = {(dc.kind.stated, dc.kind.sla_ms): dc.kind for dc in self.datacenters.values()}
        old, self.datacenters, self._profiles = self.datacenters, {}, {}
        for name, dc in config.datacenters.items():
            if (key := (dc.capacity, config.sla_ms)) not in kinds:
                kinds[key] = ServerType(*key)
            same = name in old and old[name].kind is kinds[key]
            self.datacenters[name] = old[name] if same else DatacenterLearner(kinds[key])

    def update(self, readings: Mapping[str, Reading], outcomes: Mapping[str, Outcomes], times: Times) -> None:
        now, period, taught = times.now, times.period, {}
        for name, reading in readings.items():
            dc, got = self.datacenters[name], outcomes[name]
            dc.measured_at, dc.delay_is_lent = now, False
            if got.in_incident(times):
                continue
            dc.count_errors(reading, got.usual, got.tolerated)
            # Fast failures make latency and utilisation look better than they are.
            if (got.failed or 0.0) < got.usual + _FEW_ERRORS:
                dc.observe(reading, got.percentile, times)
            taught[id(dc.kind)] = dc.kind, got.tolerated
        for kind, tolerated in taught.values():
            kind.revise(now, period)
            if now >= kind.refusals.revised_at + period:
                kind.refusals.revise(now, period, tolerated)
        since = now - tuning.IDLE_PERIODS * period
        self.idle = idle = {name for name, dc in self.datacenters.items() if dc.measured_at < since}
        for name in self.datacenters.keys() - idle:
            self.datacenters[name].own_speed = self.datacenters[name].speed
        self._lend(idle, now, period)

    def beliefs(self) -> dict[str, Belief]:
        return {name: self._belief(name, speed) for name, speed in self._speeds(self.idle).items()}

    def _lend(self, idle: set[str], now: float, period: float) -> None:
        """An idle datacenter is as slow as its like, or as it lately was. It has their delay only if they all do.

        Nothing shows that it is any better, and it would otherwise draw their traffic.
        """
        active = [dc for name, dc in self.datacenters.items() if name not in idle]
        everywhere = min((dc.delay for dc in active), default=0)
        for name in idle:
            dc = self.datacenters[name]
            speeds = [other.speed for other in active if other.kind is dc.kind]
            own = dc.measured_at > now - tuning.OWN_SPEED_PERIODS * period
            speed = min(dc.own_speed if own else len(SPEEDS), median_low(speeds or [dc.own_speed]))
            # A delay that even a probe cannot confirm is not kept for ever.
            recent = dc.measured_at > now - tuning.OWN_DELAY_PERIODS * period
            delay = dc.delay if recent and not dc.delay_is_lent else 0
            dc.delay_is_lent = everywhere > 0 and not delay
            dc.assume(speed, max(delay, everywhere))

    def _speeds(self, idle: set[str]) -> dict[str, int]:
        """A datacenter with a trickle of traffic counts as no faster than its busy like.

        When the whole fleet slows down it is the last to show it, and would otherwise draw all the traffic.
        """
        speeds = {name: dc.speed for name, dc in self.datacenters.items()}
        busy = [dc for name, dc in self.datacenters.items() if name not in idle and not dc.sparse]
        slowed = [dc for dc in busy if dc.speed < NORMAL - _SAME_SPEED // 2]
        for name, dc in self.datacenters.items():
            # One cause mostly slows them all alike, and traffic must not chase the errors of their estimates.
            like = [other.speed for other in slowed if other.kind is dc.kind] if dc.speed < NORMAL else []
            if like and abs((usual := median_low(like)) - dc.speed) <= _SAME_SPEED:
                speeds[name] = min(usual, dc.speed) if dc.late else usual
            if dc.sparse and (like := [other.speed for other in busy if other.kind is dc.kind]):
                speeds[name] = min(speeds[name], median_low(like))
        return speeds

    def _belief(self, name: str, step: int) -> Belief:
        """`step` is its place in `SPEEDS`."""
        dc = self.datacenters[name]
        kind, key = dc.kind, (dc.kind.profile, step, dc.kind.refusals.limit_rps)
        # A speed other than the normal one is known only to about one step.
        speed = float(SPEEDS[step if step == NORMAL else max(step - 1, 0)])
        if name not in self._profiles or self._profiles[name][0] != key:
            each = kind.stated_profile if key[:2] == (None, NORMAL) else kind.profile_at(speed)
            self._profiles[name] = key, up_to(each, kind.refusals.limit_rps * speed)
        return Belief(self._profiles[name][1], float(DELAYS[dc.delay]) * kind.sla_ms, speed)
