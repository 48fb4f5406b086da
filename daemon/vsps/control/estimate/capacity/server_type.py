"""What is known of one kind of server. Datacenters with the same stated model share it, so an empty one has it too."""

import math

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.capacity.curve import Fit, Samples, fit
from vsps.control.estimate.capacity.refusals import Refusals
from vsps.control.estimate.capacity.utilization import UtilizationLine
from vsps.model.arrays import Floats
from vsps.model.capacity import CapacityModel, Profile
from vsps.model.learned import LARGE_FLEET, up_to

# Readings by which those for a slow start must outnumber those against, or the reverse.
_COLD_READINGS = 4


class ServerType:
    def __init__(self, stated: CapacityModel, sla_ms: float) -> None:
        self.stated, self.sla_ms, self.budget_ms = stated, sla_ms, tuning.TYPICAL_BUDGET * sla_ms
        self.samples, self.line, self.refusals = Samples(), UtilizationLine(), Refusals()
        self.curve: Fit | None = None
        self.stated_profile = _profile_of(stated, sla_ms)
        # What the config vouches for. Where its model meets the SLA at no load, servers are sized to keep up.
        peak_rps = self.stated_profile.points[-1][0]
        self.stated_rps = self.stated_profile.capacity_rps(1, self.budget_ms) or tuning.STRANDED_UTILIZATION * peak_rps
        # Servers that complete less than this are broken, not full. That bounds what a shortage can cost.
        self.least_rps = self.stated_rps / tuning.MOST_CAPACITY_LOSS
        # What plans use, at normal speed. None while the stated model holds.
        self.profile: Profile | None = None
        self.noise = tuning.FIRST_NOISE
        # Whether new servers are slow, and the readings that say so less those that do not.
        self.starts_cold, self._cold_readings = False, 0.0
        self._fitted_at = self._raised_at = -math.inf
        self._surprised = False
        # Periods between two fits. It grows while they change nothing.
        self._patience = 1
        self._busiest_rps = 0.0

    def add(self, rps: float, ms: float, weight: float) -> None:
        ms = min(ms, tuning.TIMEOUT_SLAS * self.sla_ms)
        self.samples.add(rps, ms, weight)
        self._busiest_rps = max(rps, self._busiest_rps + (rps - self._busiest_rps) / tuning.SETTLING_SAMPLES)
        slowest = np.interp(rps, self.curve.rps, self.curve.ms[-1]) if self.curve else 0.0
        if self.curve and self.curve.around(rps):
            self._patience = 1
        self._surprised |= ms > slowest * (1 + 3 * self.noise)

    def note_warm_up(self, bad: bool) -> None:
        """Of a reading at a load that the servers carry only if the new ones among them are as fast as the rest."""
        # Once they are known to, they are taken for cold longer than they are, so a good reading says less.
        change = 1 if bad else -0.2 if self.starts_cold else -1
        self._cold_readings = min(max(self._cold_readings + change, -_COLD_READINGS), 2 * _COLD_READINGS)
        if abs(self._cold_readings) >= _COLD_READINGS:
            self.starts_cold = self._cold_readings > 0

    def revise(self, now: float, period: float) -> None:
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
        wanted, held = self._wanted(), self.profile or self.stated_profile
        most = self._carries(held) * (1 + tuning.CAPACITY_STEP)
        if wanted and self._carries(wanted) > most > 0:
            if now >= self._raised_at + period:
                self.profile, self._raised_at = up_to(wanted, most), now
        elif wanted is None or self.profile is None or self._is_worse(wanted, held):
            self.profile = wanted
        self._patience = min(self._patience + 1, tuning.MOST_PERIODS_A_FIT) if self.profile is before else 1

    @property
    def is_young(self) -> bool:
        return sum(each.weight for each in self.samples.bins.values()) < tuning.CHANGED_SETTLING_SAMPLES

    @property
    def capacity_rps(self) -> float:
        """Of one server at normal speed."""
        return self._carries(self.profile or self.stated_profile)

    def profile_at(self, speed: float) -> Profile:
        """Whatever was measured, a server is taken to carry a fair part of what is stated. That bounds the cost."""
        points = [(rps * speed, ms / speed) for rps, ms in (self.profile or self.stated_profile).points]
        least = self._carries(self.stated_profile) / tuning.MOST_CAPACITY_LOSS
        if points[0][0] >= least or Profile(tuple(points)).capacity_rps(1, self.budget_ms) >= least:
            return Profile(tuple(points))
        return Profile(((least, points[0][1]), *(point for point in points if point[0] > least)))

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

    def _wanted(self) -> Profile | None:
        stated, curve = self._carries(self.stated_profile), self.curve
        if curve is None:
            # Utilisation alone can show that servers are full, but not that the SLA would hold at a higher load.
            seen_full = self.line.highest > tuning.FULL_UTILIZATION
            full = self.line.load_at(tuning.FULL_UTILIZATION) if seen_full else math.inf
            return up_to(self.stated_profile, full) if full < stated else None
        if self._stated_fits():
            return None
        safe, likely = (
            _profile(curve.rps, curve.quantile(q) * (1 + tuning.LATENCY_MARGIN)) for q in (tuning.CURVE_QUANTILE, 0.5)
        )
        proven, carries = curve.proven_rps, self._carries(safe)
        if not proven:
            # A few quick answers from nearly idle servers are no reason to cut their capacity.
            idle = self._busiest_rps < tuning.LIGHT_LOAD * min(stated, self.line.load_at(1.0))
            quick = np.interp(self._busiest_rps, curve.rps, curve.quantile(0.5)) < self.sla_ms / 2
            return None if idle and quick else safe
        below, at = np.interp([proven / (1 + tuning.KNEE_SPAN), proven], curve.rps, curve.quantile(0.5)).tolist()
        slack = 1 - at / self.sla_ms
        near = slack < tuning.FAR_FROM_SLA
        carries = min(carries, proven * (1 + (tuning.EXPLORATION_NEAR_SLA if near else tuning.EXPLORATION)))
        if not near and at < below * (1 + tuning.KNEE_SPAN) ** tuning.KNEE_ELASTICITY:
            # Far below the knee, latency says little about where the knee is. So the stated capacity stays for as long
            # as the median curve allows it.
            carries = max(carries, stated if stated <= self._carries(likely) else 0.0)
        if proven < tuning.LIGHT_LOAD * stated and (at < below * (1 + tuning.KNEE_SPAN) or slack > 0.5):
            # A fleet that has only ever been lightly loaded says nothing against the stated capacity.
            carries = stated
        carries = max(
            min(carries, self.line.load_at(1.0), curve.missed_rps / (1 + tuning.BIN_WIDTH / 2)), proven * (not near)
        )
        return up_to(_stretched(safe, proven, self._carries(safe), carries), carries) if carries else safe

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


def _stretched(profile: Profile, start: float, end: float, new_end: float) -> Profile:
    """Loads beyond `start` move out, so that `end` comes to `new_end`."""
    if not start < end < new_end:
        return profile
    factor = (new_end - start) / (end - start)
    beyond = ((start + (rps - start) * factor, ms) for rps, ms in profile.points if rps > start)
    return Profile((*up_to(profile, start).points, *beyond))


def _profile_of(stated: CapacityModel, sla_ms: float) -> Profile:
    """One server of a large fleet."""
    if isinstance(stated, Profile):
        return stated
    peak = stated.capacity_rps(LARGE_FLEET, 1e9)
    loads = [peak * (1 - spare) for spare in np.geomspace(0.98, 1e-4, 40).tolist()]
    delays = np.maximum.accumulate([stated.delay_ms(LARGE_FLEET, load) for load in loads])
    return Profile(tuple((load / LARGE_FLEET, ms) for load, ms in zip(loads, delays.tolist(), strict=True)))
