"""Learns from one datacenter's reports: its own speed and delay, and samples for the curve that it shares."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.capacity.condition import DELAYS, NORMAL, SPEEDS, ConditionFilter, Sample, Verdict
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.observe.observation import Measurement


class Traffic(NamedTuple):
    at: float
    load_rps: float
    servers: float


class _Judged(NamedTuple):
    sample: Sample
    verdict: Verdict
    # The logarithm of the latency over the curve's.
    residual: float


class DatacenterLearner:
    def __init__(self, kind: ServerType, start: Verdict = Verdict()) -> None:  # noqa: B008
        self.kind, self._filter = kind, ConditionFilter(start)
        # The verdict that plans use. It follows bad news at once, and good news in steps.
        self.speed, self.delay = start.speed, start.delay
        self.measured_at = -math.inf
        # Its reports cover too few requests to show a slowdown soon.
        self.sparse = False
        self._raised_at, self._clear_since = -math.inf, math.inf
        self._loads: deque[Traffic] = deque(maxlen=256)
        self._steady_samples, self._blind = 0, False
        self._taken: dict[str, float] = {}
        self._recent: deque[_Judged] = deque(maxlen=tuning.SETTLING_SAMPLES)

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.speed, self.delay, self._filter.verdict.utilization_follows)

    def borrow(self, speed: int, delay: int) -> None:
        """While it has no traffic to measure."""
        if (speed, delay) != (self.speed, self.delay):
            self.speed, self.delay, self._filter = speed, delay, ConditionFilter(Verdict(speed, delay))
            self._recent.clear()

    def observe(
        self, now: Traffic | None, latency: Measurement | None, utilization: Measurement | None, window: float
    ) -> bool:
        """`now` is None if there is no traffic, or it is not known. True if a sample was taken."""
        if now is None:
            self._loads.clear()
            return False
        self._loads.append(now)
        # Reports whose windows overlap much are not separate evidence.
        apart = 0.8 * window / tuning.REPORT_WINDOW_CYCLES
        news = {
            name: measured
            for name, measured in (("latency", latency), ("utilization", utilization))
            if measured and measured.value > 0 and measured.at >= self._taken.get(name, -math.inf) + apart
        }
        self._taken |= {name: measured.at for name, measured in news.items()}
        times = [measured.at for measured in news.values()]
        # Traffic that has only just come was not there for all of the report's window.
        if not news or self._loads[0].at > min(times) - window / 2:
            return False
        _, loads, servers = zip(*(t for t in self._loads if t.at >= min(*times, now.at) - window), strict=True)
        then = next(t for t in self._loads if t.at >= min(*times, now.at) - window / 8)
        latency_ms, busy = (news[name].value if name in news else None for name in ("latency", "utilization"))
        # The load is a mean over the window and the count is not, so any load may have met any count.
        low, high = min(loads) / max(servers), max(loads) / min(servers)
        # A mean also hides the moments that were busier than any report.
        high *= (max(loads) / min(loads)) ** 0.5
        # A mean of few requests is noisy, whatever the busy datacenters show.
        kind = self.kind
        requests = then.load_rps * apart
        noise = math.hypot(kind.noise, min(requests**-0.5, 1.0))
        self.sparse = requests < (tuning.ENOUGH_REQUESTS if self.sparse else tuning.FEW_REQUESTS)
        sample, before = Sample(low, then.load_rps / then.servers, high, latency_ms, busy, noise), self._filter.verdict
        self._filter.update(sample, kind.curve, kind.line, kind.sla_ms)
        self._recent.append(_Judged(sample, self._filter.verdict, self._residual(sample)))
        self.measured_at = now.at
        steady = abs(self._filter.verdict.speed - before.speed) <= 1 and (latency_ms or 0.0) <= kind.sla_ms
        self._steady_samples = self._steady_samples + 1 if steady else 0
        self._teach()
        return True

    def settle(self, now: float, period: float) -> None:
        found = self._filter.verdict
        speed = found.speed if self.kind.curve else min(found.speed, NORMAL)
        sample = self._recent[-1].sample
        if (sample.latency_ms or 0.0) >= 0.9 * tuning.TIMEOUT_SLAS * self.kind.sla_ms and not found.delay:
            # Every speed below some bound explains a timeout. Servers are added in steps until it ends.
            if (self._blind or speed < self.speed) and self.kind.capacity_rps:
                enough = sample.rps / tuning.TIMEOUT_STEP / self.kind.capacity_rps
                self.speed, self._blind = min(self.speed, int(np.searchsorted(SPEEDS[:-1], enough))), True
                self._raised_at = now
        elif speed < self.speed:
            self.speed, self._raised_at = speed, now
        elif speed > self.speed and now >= self._raised_at + period:
            # After timeouts, or where a delay was taken for a slowdown, a better speed is only a correction.
            corrected = (self._blind or found.delay) and self.speed < NORMAL
            self.speed, self._raised_at = min(speed, NORMAL) if corrected else self.speed + 1, now
        self._blind &= speed != self.speed or (sample.latency_ms or 0.0) > self.kind.sla_ms
        clearly_less = found.delay < max(self.delay - 1, min(self.delay, 1))
        self._clear_since = min(self._clear_since, now) if clearly_less else math.inf
        if found.delay > self.delay or now >= self._clear_since + period:
            self.delay = found.delay

    def _residual(self, sample: Sample) -> float:
        if sample.latency_ms is None:
            return 0.0
        kind, (speed, delay, _) = self.kind, self._filter.verdict
        expected = (
            np.interp(sample.rps / SPEEDS[speed], kind.curve.rps, kind.curve.quantile(0.5)) if kind.curve else 1.0
        )
        timeout_ms = tuning.TIMEOUT_SLAS * kind.sla_ms
        return math.log(
            min(sample.latency_ms, timeout_ms) / min(expected / SPEEDS[speed] + DELAYS[delay] * kind.sla_ms, timeout_ms)
        )

    def _teach(self) -> None:
        """The curve gets a sample only once the next ones show that it was no outlier, and no start of a change."""
        recent, kind = self._recent, self.kind
        if len(recent) < (tuning.SETTLING_SAMPLES if kind.curve else 3):
            return
        before, (sample, verdict, residual), after = recent[0], recent[1], recent[2]
        if verdict.delay or any(judged.verdict != verdict for judged in recent):
            return
        if verdict.speed != NORMAL and self._steady_samples < tuning.CHANGED_SETTLING_SAMPLES:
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
