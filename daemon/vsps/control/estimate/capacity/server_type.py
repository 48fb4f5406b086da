"""What is known of one kind of server. Datacenters with the same stated model share it, so an empty one has it too."""

import math

import numpy as np

from vsps.control.confirmation import Signal
from vsps.control.estimate.capacity.curve import BIN_WIDTH, MOST_BIN_WEIGHT, TIMEOUT_SLAS, Fit, Samples, fit
from vsps.control.estimate.capacity.utilization import FULL, UtilizationLine
from vsps.model.arrays import Floats
from vsps.model.capacity import CapacityModel, Profile
from vsps.model.learned import LARGE_FLEET, up_to

# Share of the SLA that is left for the time in the datacenter, where one figure has to stand for a server's capacity.
TYPICAL_BUDGET = 0.85
# Share of the peak rate. Where no load meets the SLA, servers are sized just to keep up.
KEEPING_UP = 0.8
# The share of requests that may fail at full capacity. An SLA on a higher percentile than the 99th allows less.
TOLERATED = 0.01
# Factor by which capacity may lie above the busiest load that was served well. Headroom keeps servers below their
# capacity, so without this no higher load would ever be tried.
EXPLORATION = 1.4
# Share of a server's capacity. A smaller change is not worth the scale actions that it causes.
LEAST_CHANGE = 0.015
# Periods after which a fault that nothing confirms is taken to be over: four hours by default.
MEMORY_PERIODS = 240
# Periods over which samples of latency fade: two days by default. A short memory forgets where the knee is.
_CURVE_PERIODS = 3000
# Plans use a curve that is slower than three in four of the likely ones, with this factor on its latency.
_CAUTION = 1.06


class ServerType:
    def __init__(self, stated: CapacityModel, sla_ms: float, percentile: float | None) -> None:
        self.stated, self.sla_ms, self.percentile, self.budget_ms = stated, sla_ms, percentile, TYPICAL_BUDGET * sla_ms
        self.tolerated = min(TOLERATED, 1 - (percentile or 0.0) / 100)
        # `profile` is what plans use, at normal speed. It is `stated_profile` itself while the stated model holds.
        self.profile = self.stated_profile = _profile_of(stated)
        self.stated_rps = self.profile.capacity_rps(1, self.budget_ms) or KEEPING_UP * self.profile.points[-1][0]
        # Servers that complete less than this are broken, not full. So learning costs at most five times the fleet.
        self.least_rps = self.stated_rps / 5
        # By load: the logarithm of latency, the share that failed, and utilisation.
        self.latencies, self.errors, self.line = Samples(), Samples(), UtilizationLine()
        self.curve: Fit | None = None
        # The relative noise of each signal, as it is taken to be at first.
        self.noise = {"latency": 0.1, "utilization": 0.03}
        # The highest load with evidence that none of it was refused, and when a higher one may be tried again.
        self.served_rps, self.explores_from = 0.0, -math.inf
        # Datacenters where more servers cured what utilisation said they could not.
        self.misled: set[str] = set()
        # Whether new servers are slow until their caches are warm.
        self.starts_cold = Signal()
        self._fitted_at, self._has_news = -math.inf, False

    @property
    def least_latency_ms(self) -> float:
        """No release makes idle servers fifty times as fast, or four times where config and measurement agree."""
        idle_ms = self.profile.points[0][1]
        return max(idle_ms / 50, min(idle_ms, self.stated_profile.points[0][1]) / 4 if self.curve else 0.0)

    def add_latency(self, rps: float, ms: float, weight: float) -> None:
        least, most = self.curve.range_ms(rps, rps) if self.curve else (ms, ms)
        self._has_news |= (
            not self.curve or rps > self.curve.covered_rps[-1] or not least / _CAUTION**2 < ms < most * _CAUTION**2
        )
        self.latencies.add(math.log(rps), math.log(min(ms, TIMEOUT_SLAS * self.sla_ms)), weight)

    def revise(self, now: float, period: float) -> None:
        """A fit takes milliseconds, so a curve that samples agree with is fitted seldom."""
        periods = min((now - self._fitted_at) / period, 8)
        if periods < (0 if self._has_news and not self.curve else 1 if self._has_news else 8):
            return
        self._fitted_at, self._has_news = now, False
        self.latencies.fade(math.exp(-periods / _CURVE_PERIODS))
        self.errors.fade(math.exp(-periods / MEMORY_PERIODS))
        self.refit()
        wanted = up_to(self._by_latency(), self._refusing_rps())
        # A far client leaves less time, and so works on the flat part of the curve, where capacity is less certain.
        for share, steps in ((1.0, 1), (0.8, 1), (0.5, 4), (0.3, 10)):
            new, old = (each.capacity_rps(1, share * self.sla_ms) for each in (wanted, self.profile))
            if wanted is self.stated_profile or abs(new - old) > steps * LEAST_CHANGE * old:
                self.profile = wanted

    def refit(self) -> None:
        if self.latencies.bins:
            idle_ms = self.stated_profile.points[0][1]
            self.curve = fit(self.latencies, self.noise["latency"], self.sla_ms, idle_ms, self.line.load_at(1.0))

    def profile_at(self, speed: float) -> Profile:
        if speed == 1 and self.profile.capacity_rps(1, self.budget_ms) >= self.least_rps:
            return self.profile
        slowed = Profile(tuple((rps * speed, ms / speed) for rps, ms in self.profile.points))
        if max(slowed.points[0][0], slowed.capacity_rps(1, self.budget_ms)) >= self.least_rps:
            return slowed
        return Profile(((self.least_rps, slowed.points[0][1]), *(p for p in slowed.points if p[0] > self.least_rps)))

    def _by_latency(self) -> Profile:
        curve, stated = self.curve, self.stated_profile
        if curve is None:
            # Utilisation alone can show that servers are full, but not that the SLA would hold at a higher load.
            return up_to(stated, max(self.line.load_at(FULL), self.least_rps)) if self.line.highest > FULL else stated
        # The stated model may be a little off, and still be better than a fit that wavers.
        rps, ms, error = self.latencies.latencies(self.noise["latency"], misfit=0.025)
        said = np.clip([stated.delay_ms(1, load) for load in rps.tolist()], 1e-9, TIMEOUT_SLAS * self.sla_ms)
        misses = np.log(ms / said) / error
        if np.abs(misses).mean() < 1.2 and misses[np.argsort(rps)[-3:]].mean() < 1.5:
            return stated
        cautious, likely = (_profile(curve.rps, curve.quantile(q) * _CAUTION) for q in (0.75, 0.5))
        top, stated_rps = curve.proven_rps or float(rps.max()), stated.capacity_rps(1, self.sla_ms)
        carries = min(fitted := cautious.capacity_rps(1, self.sla_ms), top * EXPLORATION)
        median_rps = likely.capacity_rps(1, self.sla_ms)
        if sum(each.weight for each in self.latencies.bins.values()) < 3 * MOST_BIN_WEIGHT:
            # The spread of a young curve is mostly ignorance, which is no reason to order servers.
            carries = max(carries, min(median_rps, top * 1.15))
        top_ms = curve.latency_ms(top)
        if top_ms < 1.2 * curve.latency_ms(top / 1.1):
            # Far below the knee, latency says little about where the knee is, and caution would keep the load too low
            # to ever find out. So the median curve counts, or else a short step in proportion to the time that is left.
            step = min(self.sla_ms / top_ms / _CAUTION, 1.25)
            carries = max(min(median_rps, top * EXPLORATION), top * step, stated_rps * (stated_rps <= median_rps))
        # A fleet that has only ever been lightly loaded says nothing against the stated capacity.
        if light := top < 2 * self.least_rps and top_ms < self.sla_ms / 2:
            carries = max(carries, stated_rps)
        full_rps = math.inf if light else max(self.line.load_at(1.0), top)
        carries = min(carries, full_rps, curve.missed_rps / (1 + BIN_WIDTH / 2))
        return up_to(_stretched(cautious, top, fitted, carries), carries) if carries else cautious

    def _refusing_rps(self) -> float:
        """The load at which the tolerated share is refused, as by a short queue long before its latency looks bad."""
        known = [each for _, each in sorted(self.errors.bins.items()) if each.known]
        if len(known) < 2:
            return math.inf
        _, log_rps, failed = np.array(known).T
        # Errors cannot fall as the load rises, and those that are the same at every load say nothing about capacity.
        failed = np.minimum.accumulate(failed[::-1])[::-1]
        high = min(int(np.searchsorted(failed, failed[0] + self.tolerated)), len(known) - 1)
        low = max(int(np.searchsorted(log_rps, log_rps[high] - 3 * BIN_WIDTH, side="right")) - 1, 0)
        more, fewer = failed[high] - failed[0], max(failed[low] - failed[0], self.tolerated / 20)
        if more < max(self.tolerated / 5, 2 * fewer) or failed[high] < 1.5 * failed[low]:
            return math.inf
        # They are taken to rise as a power of the load.
        power = math.log(more / fewer) / (log_rps[high] - log_rps[low])
        return math.exp(log_rps[high] + math.log(self.tolerated / more) / power)


def _profile(rps: Floats, ms: Floats) -> Profile:
    """Ends where the curve reaches the timeout. Points that add nothing to its shape are left out."""
    last = max(int(np.searchsorted(ms, ms[-1])), 1) if ms[-1] > ms[0] else len(ms) - 1
    steps = np.floor(np.log(ms[: last + 1] + 1e-9) / math.log(_CAUTION))
    kept = [0, *(np.flatnonzero(np.diff(steps[:last])) + 1).tolist(), last]
    return Profile(tuple((float(rps[n]), float(ms[n])) for n in kept))


def _stretched(profile: Profile, start: float, end: float, new_end: float) -> Profile:
    """Loads beyond `start` move out, so that `end` comes to `new_end`."""
    if not start < end < new_end:
        return profile
    factor = (new_end - start) / (end - start)
    beyond = ((start + (rps - start) * factor, ms) for rps, ms in profile.points if rps > start)
    return Profile((*up_to(profile, start).points, *beyond))


def _profile_of(stated: CapacityModel) -> Profile:
    """One server of a large fleet."""
    if isinstance(stated, Profile):
        return stated
    peak = stated.capacity_rps(LARGE_FLEET, 1e9)
    loads = [peak * (1 - spare) for spare in np.geomspace(0.98, 1e-4, 40).tolist()]
    delays = np.maximum.accumulate([stated.delay_ms(LARGE_FLEET, load) for load in loads])
    return Profile(tuple((load / LARGE_FLEET, ms) for load, ms in zip(loads, delays.tolist(), strict=True)))
