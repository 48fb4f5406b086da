"""Measures one server's response time at rising rates, for a `profile` capacity model."""

import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from statistics import fmean
from urllib.parse import urlsplit

import numpy as np

from vsps.adapters.sources.load import Reply, generate
from vsps.adapters.sources.tcp import connect_ms

_WARM_UP_SHARE = 0.15
_MOST_FAULTS = 0.01
_MOST_LAG_MS = 10.0


@dataclass(frozen=True)
class Bounds:
    max_rps: float
    steps: int
    step_seconds: float
    max_ms: float
    percentile: float | None

    @property
    def timeout_seconds(self) -> float:
        return max(1.0, 5 * self.max_ms / 1000)


@dataclass(frozen=True)
class Measurement:
    rps: float
    ms: float
    # Why this step does not count, and the run ends.
    stop: str | None = None


async def network_ms(url: str) -> float:
    parts = urlsplit(url)
    return await connect_ms(parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80), 5.0)


async def step_up(url: str, bounds: Bounds, rtt_ms: float) -> AsyncIterator[Measurement]:
    """The model is of the time in the datacenter, so the RTT to the server is taken off."""
    for step in range(1, bounds.steps + 1):
        rps = bounds.max_rps * step / bounds.steps
        measurement = _judged(await _hold(url, rps, bounds, seed=step), rps, bounds, rtt_ms)
        yield measurement
        if measurement.stop:
            return


async def _hold(url: str, rps: float, bounds: Bounds, seed: int) -> list[Reply]:
    end = time.monotonic() + bounds.step_seconds
    return await generate(url, lambda: rps if time.monotonic() < end else None, bounds.timeout_seconds, seed)


def _judged(replies: list[Reply], rps: float, bounds: Bounds, rtt_ms: float) -> Measurement:
    faults = [reply.fault for reply in replies if reply.fault]
    if len(faults) > _MOST_FAULTS * len(replies):
        return Measurement(rps, 0.0, f"{len(faults)} of {len(replies)} requests failed: {faults[0]}")
    warm = [reply for reply in replies[int(_WARM_UP_SHARE * len(replies)) :] if not reply.fault]
    if len(warm) < 4:
        return Measurement(rps, 0.0, "too few requests to measure; raise --step-seconds")
    # The generator's own lag is not the server's time. It is checked apart, below.
    times = [max(reply.ms - reply.lag_ms - rtt_ms, 0.001) for reply in warm]
    ms = fmean(times) if bounds.percentile is None else float(np.percentile(times, bounds.percentile))
    early, late = np.median(times[: len(times) // 3]), np.median(times[-len(times) // 3 :])
    stop = None
    if np.median([reply.lag_ms for reply in warm]) > _MOST_LAG_MS:
        stop = "this machine cannot send that fast, so the server's limit is not known"
    elif ms > bounds.max_ms:
        stop = f"{ms:.0f} ms is above --max-ms"
    elif late > 2.5 * early and late - early > 0.02 * 1000 * bounds.step_seconds:
        stop = "the queue kept growing, so the server is overloaded"
    return Measurement(rps, ms, stop)


def rising_points(measurements: list[Measurement]) -> list[list[float]]:
    """Noise can make a higher rate look quicker; the slower figure is the safe one."""
    delays = np.maximum.accumulate([measurement.ms for measurement in measurements]).tolist()
    return [[float(f"{m.rps:.6g}"), round(ms, 3)] for m, ms in zip(measurements, delays, strict=True)]
