"""The capacity that plans use in each datacenter. One with too little traffic to show its own goes by its like.

Nothing shows that such a datacenter is any better than they are, and it would otherwise draw all their traffic.
"""

import math
from collections.abc import Sequence
from statistics import median_low

from vsps.control.estimate.capacity.condition import ROOM
from vsps.control.estimate.capacity.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.capacity.server_type import EXPLORATION, MEMORY_PERIODS, ServerType
from vsps.control.estimate.findings import Capacity
from vsps.control.estimate.trials.book import LEAST_STEP, Book
from vsps.control.estimate.trials.datacenter import DatacenterLearner
from vsps.model.capacity import CapacityModel
from vsps.model.learned import Learned, up_to

# Periods without a reading after which a datacenter counts as idle.
_IDLE_PERIODS = 3
# Requests in one reading. With fewer, it is too noisy to show a slowdown soon.
_FEW_REQUESTS = 100


class Site(DatacenterLearner):
    def __init__(self, name: str, kind: ServerType, book: Book) -> None:
        super().__init__(name, kind, book)
        # When it last had a reading, and one at a load that says something about capacity.
        self.measured_at = self.loaded_at = -math.inf
        # When it began to carry about what it does now, and how much that was.
        self.since: tuple[float, float] | None = None
        self._capacity: Capacity | None = None
        self._model: tuple[object, CapacityModel] = None, kind.stated

    def is_active(self, times: Times) -> bool:
        return times.now <= self.measured_at + _IDLE_PERIODS * times.period

    def is_loaded(self, times: Times) -> bool:
        return times.now <= self.loaded_at + _IDLE_PERIODS * times.period

    def is_busy(self, times: Times) -> bool:
        return self.is_loaded(times) and not (self.last and self.last.requests < _FEW_REQUESTS)

    def take(self, reading: Reading, excused: bool, times: Times) -> None:
        """What it has borrowed stays in force until its own readings say otherwise."""
        condition, lent, loaded = self.condition, self._capacity, self.condition.is_loaded(reading)
        if lent and not self.is_active(times):
            condition.assume(condition.speed, lent.delay_ms)
        if lent and loaded and not self.is_loaded(times):
            condition.assume(lent.speed, condition.delay_ms)
            if lent.limit_rps < self.proof.limit_rps:
                self.proof.limit(lent.limit_rps, times)
        self.measured_at, self.loaded_at = times.now, times.now if loaded else self.loaded_at
        super().take(reading, excused, times)

    def capacity(self, all_busy: Sequence["Site"], common_delay_ms: float, watched: bool, times: Times) -> Capacity:
        """Its type is `watched` unless no datacenter of it reports a signal that would show refusals."""
        busy = [other for other in all_busy if other.kind is self.kind]
        kind, active, forgotten_at = self.kind, self.is_active(times), times.now - MEMORY_PERIODS * times.period
        if busy and self.loaded_at < forgotten_at and (self.condition.speed != 1 or self.proof.limit_rps < math.inf):
            self.condition.assume(1.0, self.condition.delay_ms)
            self.proof.found_rps = self.proof.limit_rps = math.inf
        speed, limit_rps = self.condition.speed, self.proof.limit_rps
        if speed >= 1 and limit_rps == math.inf:
            kind.misled.discard(self.name)
        if self in busy:
            # One cause mostly slows them all alike, and traffic must not chase the errors of their estimates.
            usual = median_low([other.condition.speed for other in busy if other.condition.speed < 1] or [1.0])
            speed = usual if usual / NOTICEABLE < speed < min(usual * ROOM, 1) else speed
        elif all_busy:
            # With none of its type to go by, the others count, because a slow release slows every type.
            speed = min(speed, median_low(other.condition.speed for other in busy or all_busy))
            limit_rps = min(limit_rps, median_low([other.proof.limit_rps for other in busy] or [math.inf]))
        delay_ms = self.condition.delay_ms if self.measured_at > forgotten_at else 0.0
        if self.growth and self.last and self.growth.is_overdue(self.last, times):
            # The servers cannot be had, so traffic that leaves has to ease the load instead.
            limit_rps = min(limit_rps, self.growth.target_rps)
        if times.announced and self._capacity:
            speed = min(speed, max(self._capacity.speed, 1.0))
        # Above the config's capacity, only a load at which refusals would show may be tried.
        explores = watched and times.now >= kind.explores_from and not times.announced
        ceiling_rps = max(kind.stated_rps, kind.served_rps * (EXPLORATION if explores else 1))
        if speed > 1 and self.outcomes.failed is None:
            # Fast failures that nobody reports look just like speed.
            ceiling_rps = min(ceiling_rps, max(kind.stated_rps, kind.profile.capacity_rps(1, kind.sla_ms)))
        as_stated = kind.profile is kind.stated_profile and speed <= 1
        self._rebuild(speed, limit_rps if as_stated else min(limit_rps, ceiling_rps), times)
        self._capacity = Capacity(
            self._model[1],
            speed,
            limit_rps,
            delay_ms if active else max(delay_ms, common_delay_ms),
            self.since and self.since[0],
            not active and bool(self.since or delay_ms or common_delay_ms),
            min(max(kind.stated_rps, kind.served_rps), self.proof.found_rps),
        )
        return self._capacity

    def _rebuild(self, speed: float, most_rps: float, times: Times) -> None:
        """A model that stays the same object spares the work of rebuilding the problem."""
        kind = self.kind
        if (key := (kind.profile, speed, most_rps)) == self._model[0]:
            return
        self.in_force = each = up_to(kind.profile_at(speed), max(most_rps, kind.least_rps))
        self._model = key, kind.stated if each is kind.stated_profile else Learned(kind.stated, each, kind.budget_ms)
        carries = each.capacity_rps(1, kind.budget_ms)
        if each is kind.stated_profile:
            self.since = None
        elif not self.since or not carries / LEAST_STEP <= self.since[1] <= carries * LEAST_STEP:
            self.since = times.now, carries
