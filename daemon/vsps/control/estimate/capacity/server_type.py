"""What is known of one kind of server. Datacenters with the same stated model share it, so an empty one has it too."""

import math

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.capacity.curve import Fit, Samples, fit
from vsps.control.estimate.capacity.utilization import UtilizationLine
from vsps.model.arrays import Floats
from vsps.model.capacity import CapacityModel, Profile
from vsps.model.learned import LARGE_FLEET


class ServerType:
    def __init__(self, stated: CapacityModel, sla_ms: float) -> None:
        self.stated, self.sla_ms, self.budget_ms = stated, sla_ms, tuning.TYPICAL_BUDGET * sla_ms
        self.samples, self.line = Samples(), UtilizationLine()
        self.curve: Fit | None = None
        self.stated_profile = _profile_of(stated, sla_ms)
        # What plans use, at normal speed. None while the stated model holds.
        self.profile: Profile | None = None
        self.noise = tuning.FIRST_NOISE
        self._fitted_at = self._raised_at = -math.inf
        self._surprised = False
        # Periods between two fits. It grows while they change nothing.
        self._patience = 1

    def add(self, rps: float, ms: float, weight: float) -> None:
        ms = min(ms, tuning.TIMEOUT_SLAS * self.sla_ms)
        self.samples.add(rps, ms, weight)
        slowest = np.interp(rps, self.curve.rps, self.curve.ms[-1]) if self.curve else 0.0
        if self.curve and rps > self.curve.served_rps * (1 + tuning.BIN_WIDTH):
            self._patience = 1
        self._surprised |= ms > slowest * (1 + 3 * self.noise)

    def revise(self, now: float, period: float, headroom: float) -> None:
        """Bad news counts at once. Good news counts one small step in each `period`."""
        if now < self._fitted_at + self._patience * period and not self._surprised:
            return
        if self._fitted_at > -math.inf:
            self.samples.fade(
                math.exp(-min(now - self._fitted_at, self._patience * period) / (tuning.CURVE_MEMORY_PERIODS * period))
            )
        self._fitted_at, self._surprised = now, False
        if self.samples.bins:
            idle_ms = self.stated_profile.points[0][1]
            self.curve = fit(self.samples, self.noise, self.sla_ms, idle_ms, self.line.load_at(1.0))
        before = self.profile
        wanted, held = self._wanted(headroom), self.profile or self.stated_profile
        most = self._carries(held) * (1 + tuning.CAPACITY_STEP)
        if wanted and self._carries(wanted) > most > 0:
            if now >= self._raised_at + period:
                self.profile, self._raised_at = _up_to(wanted, most), now
        elif wanted is None or self.profile is None or self._is_worse(wanted, held):
            self.profile = wanted
        self._patience = min(self._patience + 1, tuning.MOST_PERIODS_A_FIT) if self.profile is before else 1

    def _carries(self, profile: Profile, share: float = 1.0) -> float:
        """With this share of the SLA left for the time in the datacenter."""
        return profile.capacity_rps(1, share * self.sla_ms)

    def _is_worse(self, wanted: Profile, held: Profile) -> bool:
        """Or much better for far clients. Small changes are not worth the scale actions that they cause."""
        for share, steps in ((1.0, 0.5), (0.8, 0.5), (0.5, 2.0), (0.3, 5.0)):
            new, old = self._carries(wanted, share), self._carries(held, share)
            if not -steps <= (new - old) / (tuning.CAPACITY_STEP * old + 1e-12) <= 2 * steps:
                return True
        return False

    def _wanted(self, headroom: float) -> Profile | None:
        stated, curve = self._carries(self.stated_profile), self.curve
        if curve is None:
            # Utilisation alone can show that servers are full, but not that the SLA would hold at a higher load.
            seen_full = self.line.highest > tuning.FULL_UTILIZATION
            full = self.line.load_at(tuning.FULL_UTILIZATION) if seen_full else math.inf
            return _up_to(self.stated_profile, full) if full < stated else None
        if self._stated_fits():
            return None
        # With headroom, servers run below their capacity. It is the load that they run at which may go a step further.
        running = curve.proven_rps * (1 + min(headroom, 0.5))
        explored = running * (1 + tuning.EXPLORATION)
        # Far below the knee, latency says little about where the knee is, and the slowest curves would never be
        # refuted. So the stated capacity counts if the median allows it, and a short step if a faster curve does.
        slack = 1 - float(np.interp(curve.proven_rps, curve.rps, curve.quantile(0.5))) / self.sla_ms
        far = slack > tuning.FAR_FROM_SLA
        for quantile in np.linspace(tuning.CURVE_QUANTILE, 1 - tuning.CURVE_QUANTILE, 9).tolist():
            profile = _profile(curve.rps, curve.quantile(quantile) * (1 + tuning.LATENCY_MARGIN))
            least = max(stated if quantile > 0.5 else 0.0, running * (1 + tuning.EXPLORATION / 2))
            if not far or self._carries(profile) >= least:
                break
        return _up_to(profile, max(stated, explored))

    def _stated_fits(self) -> bool:
        rps, ms, error = self.samples.arrays(self.noise)
        timeout_ms = tuning.TIMEOUT_SLAS * self.sla_ms
        stated = np.minimum([self.stated_profile.delay_ms(1, load) for load in rps.tolist()], timeout_ms)
        misses = np.log(ms / np.maximum(stated, 1e-9)) / error
        return bool(np.abs(misses).mean() < 1.2 and misses[np.argsort(rps)[-3:]].mean() < 1.5)


def _profile(rps: Floats, ms: Floats) -> Profile:
    """Ends where the curve reaches the timeout. Points that add nothing to its shape are left out."""
    last = max(int(np.searchsorted(ms, ms[-1])), 1) if ms[-1] > ms[0] else len(ms) - 1
    steps = np.floor(np.log(ms[: last + 1] + 1e-9) / 0.06)
    kept = [0, *(np.flatnonzero(np.diff(steps[:last])) + 1).tolist(), last]
    return Profile(tuple((float(rps[n]), float(ms[n])) for n in kept))


def _up_to(profile: Profile, rps: float) -> Profile:
    if rps >= profile.points[-1][0]:
        return profile
    return Profile((*(point for point in profile.points if point[0] < rps), (rps, profile.delay_ms(1, rps))))


def _profile_of(stated: CapacityModel, sla_ms: float) -> Profile:
    """One server of a large fleet."""
    if isinstance(stated, Profile):
        return stated
    peak = stated.capacity_rps(LARGE_FLEET, 1e9)
    loads = [peak * (1 - spare) for spare in np.geomspace(0.98, 1e-4, 40).tolist()]
    delays = np.maximum.accumulate([stated.delay_ms(LARGE_FLEET, load) for load in loads])
    return Profile(tuple((load / LARGE_FLEET, ms) for load, ms in zip(loads, delays.tolist(), strict=True)))
