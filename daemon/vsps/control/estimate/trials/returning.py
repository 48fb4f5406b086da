"""The datacenters that traffic has left, and the trial of its return."""

import math
from dataclasses import dataclass, field

from vsps.control import tuning
from vsps.control.estimate.readings import Times
from vsps.control.estimate.trials.book import Book, Step, Why
from vsps.control.estimate.trials.canary import CANARY_WEIGHT, ENOUGH_BAD
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS
from vsps.control.estimate.trials.scene import Scene

# Share of its traffic that a recovered datacenter gets until a report has shown how that fares.
_FIRST_SHARE = 0.1
# Readings of a probe that it takes to show a recovery.
_PROBE_READINGS = 5


@dataclass
class Failing:
    """The share that failed when the probe was last judged, and its requests since."""

    share: float
    judged_at: float
    readings: int = 0
    requests: float = 0.0
    failed: float = 0.0


@dataclass
class Returns:
    """Changed in place."""

    book: Book
    failing: dict[str, Failing] = field(default_factory=dict)
    # By datacenter that traffic has left for its delay, that delay.
    left_for_ms: dict[str, float] = field(default_factory=dict)
    # By datacenter, when its traffic began to rise in the last trial of a return, or will.
    _ramps: dict[str, float] = field(default_factory=dict)

    def keep_only(self, datacenters: set[str]) -> None:
        self.failing = {dc: known for dc, known in self.failing.items() if dc in datacenters}
        self.left_for_ms = {dc: ms for dc, ms in self.left_for_ms.items() if dc in datacenters}
        self._ramps = {dc: at for dc, at in self._ramps.items() if dc in datacenters}

    def update(self, scene: Scene, times: Times) -> None:
        for dc, at in scene.recovered_at.items():
            # It kept its servers, so its traffic need not wait for a boot.
            if max(self._ramps.get(dc, -math.inf), times.now - times.window) < at and dc not in self.failing:
                self._begin(dc, Why.HEALTHY, at, times)
        for dc in list(self.failing):
            self._watch_errors(dc, scene, times)
        self._watch_delays(scene, times)
        for dc in self.shares(times):
            outcomes = scene.outcomes.get(dc)
            erring = outcomes and (outcomes.erring >= ENOUGH_READINGS or outcomes.fails_at_any_load)
            if outcomes and erring and scene.is_better_elsewhere(dc, outcomes.failed or 0.0):
                self.book.fail(dc, Step.RETURN, times)
                self.failing[dc] = Failing(outcomes.failed or 0.0, times.now)
            elif outcomes and outcomes.late >= ENOUGH_READINGS and dc in scene.delays_ms:
                self.book.fail(dc, Step.RETURN, times)
            elif times.now >= self._ramps[dc] + times.recovery + times.window:
                self.book.end(dc, Step.RETURN)

    def shares(self, times: Times) -> dict[str, float]:
        """By datacenter on trial, how much it may have of the traffic that the plan gives it."""
        since = {dc: times.now - self._ramps[dc] for dc, step in self.book.running if step is Step.RETURN}
        return {dc: min(max(s / max(times.recovery, 1e-9), _FIRST_SHARE), 1.0) for dc, s in since.items()}

    def _begin(self, dc: str, why: Why, ramp_at: float, times: Times) -> None:
        self.book.begin(dc, Step.RETURN, why, times.now)
        self._ramps[dc] = ramp_at

    def _try(self, dc: str, times: Times) -> bool:
        if allowed := self.book.allows(dc, Step.RETURN, times.now):
            self._begin(dc, Why.GOOD_PROBE, times.now + times.boot + times.route_lag + times.window, times)
        return allowed

    def _watch_errors(self, dc: str, scene: Scene, times: Times) -> None:
        known, reading = self.failing[dc], scene.readings.get(dc)
        if reading and reading.failed is not None:
            known.readings, known.requests = known.readings + 1, known.requests + reading.requests
            known.failed += reading.failed * reading.requests
        if known.readings >= _PROBE_READINGS and known.requests * known.share >= ENOUGH_BAD:
            share = known.failed / known.requests
            well = dc in scene.outcomes and share <= scene.outcomes[dc].tolerated
            over = well or not scene.is_better_elsewhere(dc, share)
            self.failing[dc] = Failing(known.share if well else share, times.now)
        else:
            # A fault that even a probe cannot confirm is not kept for ever.
            over = times.now > known.judged_at + tuning.OWN_DELAY_PERIODS * times.period
        if over and self._try(dc, times):
            del self.failing[dc]

    def _watch_delays(self, scene: Scene, times: Times) -> None:
        """A datacenter that was left for its delay keeps that delay until a trial of its return may begin."""
        demand = scene.problem.demand_rps
        for dc, ms in scene.delays_ms.items():
            late = dc in scene.outcomes and scene.outcomes[dc].late >= ENOUGH_READINGS
            if late and all(rps < CANARY_WEIGHT / 2 * demand[c] for c, rps in scene.clients_of(dc).items()):
                self.left_for_ms[dc] = ms
        for dc in list(self.left_for_ms):
            # When a delay ends everywhere, a probe may show it first. By this time the others have shown it too.
            over = scene.outcomes[dc].good >= _PROBE_READINGS if dc in scene.outcomes else dc not in scene.delays_ms
            if over and self._try(dc, times):
                del self.left_for_ms[dc]
