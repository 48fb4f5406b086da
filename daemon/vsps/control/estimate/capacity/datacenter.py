"""Learns from one datacenter's reports: its own speed and delay, and samples for the curve that it shares."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.capacity.condition import DELAYS, NORMAL, SPEEDS, ConditionFilter, Sample, Verdict
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.readings import Reading, Times


class _Judged(NamedTuple):
    sample: Sample
    verdict: Verdict
    # The logarithm of the latency over the curve's.
    residual: float


class DatacenterLearner:
    def __init__(self, kind: ServerType) -> None:
        self.kind, self._filter = kind, ConditionFilter(Verdict())
        # The verdict that is believed. It follows bad news at once, and good news once in a period.
        self.speed, self.delay = NORMAL, 0
        # When it last had traffic to measure, and its speed then.
        self.measured_at, self.own_speed = -math.inf, NORMAL
        # Its reports cover too few requests to show a slowdown soon.
        self.sparse = False
        self.late = False
        # Utilisation agrees with the speed, which therefore does not rest on latency alone.
        self.corroborated = False
        # More servers cured what utilisation said they could not, so it is not that of the tightest resource.
        self.utilization_misleads = False
        # Its delay is not its own: it has no traffic, and all the datacenters that have some show one.
        self.delay_is_lent = False
        self._raised_at, self._late_since, self._steady_samples = -math.inf, math.inf, 0
        self._recent: deque[_Judged] = deque(maxlen=tuning.SETTLING_SAMPLES)

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.speed, self.delay, self._filter.verdict.utilization_follows)

    def resume(self, verdict: Verdict) -> None:
        self.speed, self.delay, self._filter = verdict.speed, verdict.delay, ConditionFilter(verdict)
        self._recent.clear()

    def assume(self, speed: int, delay: int) -> None:
        """In place of what its own reports have shown."""
        if (speed, delay) != (self.speed, self.delay):
            self.resume(Verdict(speed, delay))

    def servers_helped(self, before: Reading, after: Reading, most_rps: float) -> None:
        """More servers have ended lateness, so it was no delay, and a server carries no more than `most_rps`."""
        kind = self.kind
        # Timeouts hide how slow the servers are. Of the speeds that remain, the highest that explains the latency now.
        if before.timed_out or (self.delay and before.utilization is None):
            profiles = [kind.profile_at(speed) for speed in SPEEDS[: NORMAL - 1]]
            fitting = (
                step
                for step, each in enumerate(profiles)
                if each.capacity_rps(1, kind.budget_ms) <= most_rps
                and each.delay_ms(1, after.rps) >= (after.latency_ms or 0.0)
            )
            self.assume(max(fitting, default=0) + 1, 0)
        full = float(kind.line.at(np.array(kind.capacity_rps))) if kind.line.known else tuning.FULL_UTILIZATION
        self.utilization_misleads |= (
            before.timed_out and before.utilization is not None and before.utilization < 0.85 * full
        )

    def trouble_passed(self, speed: float) -> None:
        """It ended by itself, so it was a passing state, and the servers are as fast as before."""
        self.assume(int(np.abs(SPEEDS - speed).argmin()), 0)

    def servers_failed(self, speed: float, excess_ms: float) -> None:
        """More servers have not helped, so they are as fast as before, and the rest of the latency is a delay."""
        delay = max(int(np.abs(DELAYS * self.kind.sla_ms - max(excess_ms, 0.0)).argmin()), 1)
        self.assume(int(np.abs(SPEEDS - speed).argmin()), delay)

    def refused(self, reading: Reading, tolerated: float) -> float:
        """The share of a reading's requests that servers of this type are known to refuse at its load."""
        return self.kind.refusals.expected(reading.high_rps / reading.warmth / SPEEDS[self.speed], tolerated)

    def count_errors(self, reading: Reading, usual: float, tolerated: float) -> None:
        """Errors far beyond the known ones are left to a trial, which tells whether they come with load."""
        steady = reading.warmth == 1 and reading.high_rps < reading.low_rps * (1 + 2 * tuning.STEADY_LOAD)
        if (
            steady
            and reading.failed is not None
            and reading.failed < usual + 2 * self.refused(reading, tolerated) + tolerated
        ):
            # A report is a mean over its window, and so was measured at the middle of the loads that it met.
            rps = math.sqrt(reading.low_rps * reading.high_rps) / SPEEDS[self.speed]
            self.kind.refusals.add(rps, reading.failed, reading.requests, tolerated)

    def observe(self, reading: Reading, percentile: float | None, times: Times) -> None:
        kind, answered = self.kind, 1 - (reading.failed or 0.0)
        latency_ms, busy = reading.latency_ms, None if self.utilization_misleads else reading.utilization
        self.late = bool(reading.late)
        if reading.passing and latency_ms is not None:
            # New servers only ever add latency, so a lower one than is believed still shows a recovery.
            troubled, lower = self.delay or self.speed < NORMAL, latency_ms * (1 + kind.noise)
            if not troubled or lower > self._expected_ms(answered * reading.low_rps, self.verdict):
                return
            busy = None
        if latency_ms is None and busy is None:
            return
        # A mean of few requests is noisy, whatever the busy datacenters show. A percentile rests on its tail alone.
        requests = reading.load_rps * 0.8 * times.window / tuning.REPORT_WINDOW_CYCLES
        telling = requests * min(1.0, tuning.TAIL_WORTH * (1 - (percentile or 0.0) / 100))
        noise = math.hypot(kind.noise, min(telling**-0.5, 1.0))
        self.sparse = requests < (tuning.ENOUGH_REQUESTS if self.sparse else tuning.FEW_REQUESTS)
        loads = reading.low_rps, reading.rps, reading.high_rps / reading.warmth
        low, rps, high = (answered * each for each in loads)
        sample, before = Sample(low, rps, high, latency_ms, busy, noise), self._filter.verdict
        self._filter.update(sample, kind.curve, kind.line, kind.sla_ms)
        if kind.is_young and busy is None and not self._filter.verdict.delay and self._filter.verdict.speed != NORMAL:
            # Against a curve of a few samples, a surprise is the curve's fault unless utilisation says otherwise.
            self._filter = ConditionFilter(Verdict())
        found = self._filter.verdict
        self._recent.append(_Judged(sample, found, self._residual(sample)))
        late = (latency_ms or 0.0) > kind.sla_ms
        self._steady_samples = self._steady_samples + 1 if abs(found.speed - before.speed) <= 1 and not late else 0
        self._late_since = min(self._late_since, reading.at) if late else math.inf
        self.corroborated = (
            busy is not None
            and kind.line.known
            and found.utilization_follows
            and not (found.delay or reading.timed_out)
        )
        if not reading.passing:
            self._teach(lasting=reading.at > self._late_since + times.boot + times.window)
        self._settle(found, times)

    def _settle(self, found: Verdict, times: Times) -> None:
        speed = found.speed if self.kind.curve else min(found.speed, NORMAL)
        if speed < self.speed:
            self.speed, self._raised_at = speed, times.now
        elif speed - self.speed > NORMAL - speed > 0 and times.now >= self._raised_at + times.period:
            # Most of the way back in one go is a rollback. The rest is the error of a curve that was taught meanwhile.
            self.assume(NORMAL, found.delay)
        elif speed > self.speed and times.now >= self._raised_at + times.period:
            self.speed, self._raised_at = min(speed, max(self.speed + 1, NORMAL)), times.now
        # A delay that is one step shorter is within the error of its measurement.
        if found.delay > self.delay or found.delay < max(self.delay - 1, min(self.delay, 1)):
            self.delay = found.delay
        self.utilization_misleads &= self.speed < NORMAL

    def _expected_ms(self, rps: float, verdict: Verdict) -> float:
        kind, speed = self.kind, SPEEDS[verdict.speed]
        own_ms = np.interp(rps / speed, kind.curve.rps, kind.curve.quantile(0.5)) if kind.curve else 1.0
        return float(min(own_ms / speed + DELAYS[verdict.delay] * kind.sla_ms, tuning.TIMEOUT_SLAS * kind.sla_ms))

    def _residual(self, sample: Sample) -> float:
        if sample.latency_ms is None:
            return 0.0
        latency_ms = min(sample.latency_ms, tuning.TIMEOUT_SLAS * self.kind.sla_ms)
        return math.log(latency_ms / self._expected_ms(sample.rps, self._filter.verdict))

    def _teach(self, lasting: bool) -> None:
        """The curve gets a sample only once the next ones show that it was no outlier, and no start of a change.

        Lateness that the curve does not predict may be a backlog that drains. It counts only once it is `lasting`.
        """
        recent, kind = self._recent, self.kind
        if len(recent) < (tuning.SETTLING_SAMPLES if kind.curve else 3):
            return
        before, (sample, verdict, residual), after = recent[0], recent[1], recent[2]
        if verdict.delay or any(judged.verdict != verdict for judged in recent):
            return
        if verdict.speed != NORMAL and self._steady_samples < tuning.CHANGED_SETTLING_SAMPLES:
            return
        surprising = not kind.curve or residual > 3 * sample.noise
        if (sample.latency_ms or 0.0) > kind.sla_ms and surprising and not lasting:
            return
        speed = float(SPEEDS[verdict.speed])
        weight = 1 / (1 + (math.log(sample.high_rps / sample.low_rps) / tuning.STEADY_LOAD) ** 2)
        if sample.utilization is not None and verdict.utilization_follows:
            around = [j.sample.utilization for j in (before, after) if j.sample.utilization is not None]
            overloaded = (sample.latency_ms or 0.0) > kind.sla_ms
            if not overloaded and abs(median([sample.utilization, *around]) - sample.utilization) < 0.1:
                kind.line.add(sample.rps / speed, sample.utilization, weight)
        if sample.latency_ms is not None:
            if abs(median([before.residual, residual, after.residual]) - residual) < 3 * sample.noise:
                kind.add(sample.rps / speed, sample.latency_ms * speed, weight * (kind.noise / sample.noise) ** 2)
            if recent[-1].sample.latency_ms is not None and kind.curve:
                # The mean absolute difference of two samples is 1.13 of their standard deviation. Neighbours would
                # share some of their noise.
                change = min(abs(residual - recent[-1].residual) / 1.13 * kind.noise / sample.noise, 3 * kind.noise)
                kind.noise = max(kind.noise + (change - kind.noise) * weight / tuning.NOISE_SAMPLES, tuning.LEAST_NOISE)
