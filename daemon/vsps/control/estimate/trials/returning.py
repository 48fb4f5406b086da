"""The datacenters that traffic has left, and the trial of its return."""

import math
from collections.abc import Mapping

from vsps.control.estimate.capacity.readings import Times
from vsps.control.estimate.trials.book import FIRST_WAIT_PERIODS, WATCH, Book, Step, Why
from vsps.control.estimate.trials.scene import Scene
from vsps.control.estimate.trials.tally import Tally

# Share of one client's traffic that stays in such a datacenter, to show its recovery. A router rounds it.
PROBE_WEIGHT = 0.004


class Returns:
    def __init__(self, book: Book) -> None:
        self._book = book
        # By datacenter: what its probe has shown, and when its traffic began to rise in the last trial, or will.
        self.left: dict[str, Tally] = {}
        self.ramps_at: dict[str, float] = {}

    @property
    def failing(self) -> dict[str, float]:
        return {dc: probe.share for dc, probe in self.left.items() if not probe.of_latency}

    def update(self, scene: Scene, recovered_at: Mapping[str, float], times: Times) -> None:
        """`recovered_at` is when each datacenter that had reported itself unhealthy was healthy again."""
        for dc, at in recovered_at.items():
            # It kept its servers, so its traffic need not wait for a boot.
            if max(self.ramps_at.get(dc, -math.inf), times.now - times.window) < at and dc not in self.left:
                self._begin(dc, Why.HEALTHY, at, times)
        for dc, probe in list(self.left.items()):
            if self._is_over(dc, probe, scene, times) and self._book.allows(dc, Step.RETURN, times.now):
                del self.left[dc]
                self._begin(dc, Why.GOOD_PROBE, times.now + times.turn + times.route_lag, times)
        for dc, learner in scene.active.items():
            outcomes, on_trial = learner.outcomes, (dc, Step.RETURN) in self._book.running
            erring = on_trial and (outcomes.erring.value or outcomes.fails_at_any_load)
            delayed, demand = outcomes.late.value and learner.condition.delay_ms, scene.problem.demand_rps
            if erring and scene.is_better_elsewhere(dc, scene.failed(dc)):
                self._book.fail(dc, Step.RETURN, times)
                self.left[dc] = Tally(times.now, scene.failed(dc))
            elif delayed and on_trial:
                self._book.fail(dc, Step.RETURN, times)
            elif delayed and all(rps < 3 * PROBE_WEIGHT * demand[c] for c, rps in scene.arrivals_rps[dc].items()):
                # Plans count a delay as RTT, so its traffic has left by itself.
                self.left.setdefault(dc, Tally(times.now, 1.0, of_latency=True))
        for dc, at in self.ramps_at.items():
            if times.now >= at + times.recovery + times.window:
                self._book.end(dc, Step.RETURN)

    def _begin(self, dc: str, why: Why, ramp_at: float, times: Times) -> None:
        self._book.begin(dc, Step.RETURN, why, times.now)
        self.ramps_at[dc] = ramp_at

    def _is_over(self, dc: str, probe: Tally, scene: Scene, times: Times) -> bool:
        if reading := scene.readings.get(dc):
            probe.add(reading)
        if (share := probe.found(WATCH)) is None:
            # A fault that even a probe cannot confirm is not kept for ever.
            return times.now > probe.since + 3 * FIRST_WAIT_PERIODS * times.period
        well = share <= scene.active[dc].outcomes.tolerated
        self.left[dc] = Tally(times.now, probe.share if well else share, probe.of_latency)
        return well or not (probe.of_latency or scene.is_better_elsewhere(dc, share))
