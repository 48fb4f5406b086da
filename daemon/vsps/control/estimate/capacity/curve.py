"""Latency against the load on one server, fitted to everything that was measured.

The family is idle × (1 + weight × ρ^k / (1 − ρ)), where ρ is the load over the peak rate. It is Sakasegawa's
approximation for a queue with several workers, and with a free weight it also follows servers whose service time
rises with load. Every member on a grid is scored, so the fit says how much is still unknown.
"""

import math
from typing import NamedTuple

import numpy as np

from vsps.control import tuning
from vsps.model.arrays import Floats

_WORKERS = np.array([0.5, 1, 2, 4, 8, 20, 64])
_EXPONENTS = (np.sqrt(2 * _WORKERS + 2) - 1)[:, None, None]
# The weight of queueing, against that of Poisson arrivals and exponential service.
_VARIABILITY = np.linspace(-2.0, 2.0, 11)
_WEIGHTS = (np.exp(_VARIABILITY)[None, :] / _WORKERS[:, None])[:, :, None]
# The peak rate, over the highest load that was served without overload.
_PEAKS = 1 + np.geomspace(0.01, 9, 56)
_PRIOR = -0.5 * _VARIABILITY[None, :, None] ** 2 + np.log(np.gradient(np.log(_PEAKS)))
_DRAWS = 40


class Bin(NamedTuple):
    """The samples at about one load: their weight, and the means of the logarithms."""

    weight: float
    log_rps: float
    log_ms: float


class Fit(NamedTuple):
    """Rows of `ms` are equally likely latencies at the loads `rps`, sorted from the fastest to the slowest."""

    rps: Floats
    ms: Floats
    # The loads that have enough samples, rising.
    covered_rps: Floats
    # The highest load that was within the SLA, and the lowest above it that was not.
    proven_rps: float
    missed_rps: float

    def around(self, rps: float) -> tuple[float, float] | None:
        """For a load that has no samples near it, the nearest loads below and above that have."""
        above = int(np.searchsorted(self.covered_rps, rps))
        low = float(self.covered_rps[above - 1]) if above else 0.0
        high = float(self.covered_rps[above]) if above < len(self.covered_rps) else math.inf
        return (low, high) if low * (1 + tuning.BIN_WIDTH) < rps < high / (1 + tuning.BIN_WIDTH) else None

    def quantile(self, share: float) -> Floats:
        row: Floats = self.ms[int(share * len(self.ms))]
        return row


class Samples:
    """Kept by load, so that a rare busy minute counts as much as a quiet day."""

    def __init__(self) -> None:
        self.bins: dict[int, Bin] = {}

    def add(self, rps: float, ms: float, weight: float) -> None:
        log_rps, log_ms = math.log(rps), math.log(ms)
        key = math.floor(log_rps / tuning.BIN_WIDTH)
        old = self.bins.get(key, Bin(0.0, log_rps, log_ms))
        total = min(old.weight + weight, tuning.MOST_BIN_WEIGHT)
        gain = weight / total
        self.bins[key] = Bin(
            total, old.log_rps + gain * (log_rps - old.log_rps), old.log_ms + gain * (log_ms - old.log_ms)
        )

    def fade(self, kept: float) -> None:
        faded = {key: b._replace(weight=b.weight * kept) for key, b in self.bins.items() if b.weight > 0.01}
        self.bins = dict(sorted(faded.items())[-tuning.MOST_BINS :])

    def arrays(self, noise: float) -> tuple[Floats, Floats, Floats]:
        """Each bin's load, its latency, and the relative error of that."""
        weight, log_rps, log_ms = np.array(list(self.bins.values())).T
        # Near the knee, a small error in the load is a large one in the latency.
        floor = tuning.CURVE_ERROR * np.exp(0.7 * (log_ms - log_ms.min()))
        return np.exp(log_rps), np.exp(log_ms), np.sqrt(noise**2 / weight + floor**2)


def fit(samples: Samples, noise: float, sla_ms: float, stated_idle_ms: float, saturated_rps: float) -> Fit:
    """`saturated_rps` is the load at which utilisation would reach 1, or infinity."""
    rps, ms, error = samples.arrays(noise)
    timeout_ms = tuning.TIMEOUT_SLAS * sla_ms
    # A latency at the timeout is a bound and not a value.
    served = ms < 0.9 * timeout_ms
    top = rps[served].max() if served.any() else rps.min() / 3
    peaks = top * _PEAKS
    shapes = np.log(_stretch(_WEIGHTS[..., None], _EXPONENTS[..., None], rps / peaks[:, None]))
    expected_idle = math.log(min(max(stated_idle_ms, sla_ms / 30), sla_ms))
    precision = served / error**2
    log_idle = ((np.log(ms) - shapes) @ precision + 3 * expected_idle) / (precision.sum() + 3)
    misses = (np.minimum(log_idle[..., None] + shapes, math.log(timeout_ms)) - np.log(ms)) / error
    # Student's t, so that one odd bin does not decide.
    score = _PRIOR - 2.5 * np.log1p(misses**2 / 4).sum(axis=-1)
    # Until added servers have failed to help, a high latency is more likely queueing than the time of the work itself.
    score -= 1.5 * (log_idle - expected_idle) ** 2 + 3 * (log_idle > math.log(0.8 * sla_ms))
    score -= 0.5 * (np.maximum(np.log(peaks / saturated_rps + 1e-9), 0.0) / 0.1) ** 2

    shares = np.cumsum(np.exp(score - score.max()).ravel())
    drawn = np.searchsorted(shares, (np.arange(_DRAWS) + 0.5) / _DRAWS * shares[-1])
    workers, variability, peak = np.unravel_index(drawn, score.shape)
    loads = top * np.exp(
        np.concatenate([np.linspace(-5, -1.1, 14), np.linspace(-1, 0.5, 101), np.linspace(0.55, 2.4, 25)])
    )
    stretch = _stretch(_WEIGHTS[workers, variability], _EXPONENTS[workers, 0], loads / peaks[peak][:, None])
    curves = np.sort(np.exp(log_idle.ravel()[drawn])[:, None] * stretch, axis=0)
    if served.any():
        curves *= _correction(loads, curves[_DRAWS // 2], rps[served], ms[served], error[served])
    curves = np.minimum(np.maximum.accumulate(curves, axis=1), timeout_ms)
    enough = np.array([b.weight >= tuning.LEAST_BIN_WEIGHT for b in samples.bins.values()])
    proven = float(rps[enough & (ms <= sla_ms)].max(initial=0.0))
    missed = float(rps[(rps > proven) & (ms > sla_ms)].min(initial=math.inf))
    # However few its samples, the highest load bounds the latency of every lower one.
    return Fit(loads, curves, np.sort(rps[enough | (rps == rps.max())]), proven, missed)


def _correction(loads: Floats, fitted: Floats, rps: Floats, ms: Floats, error: Floats) -> Floats:
    """A factor for each load, from what the family misses in the bins nearby. No real server is quite in the family."""
    misses = np.clip(np.log(ms) - np.interp(rps, loads, np.log(fitted)), -0.2, 0.2)
    distance = np.log(np.clip(loads, rps.min(), rps.max())[:, None] / rps) / (1.5 * tuning.BIN_WIDTH)
    weights = np.exp(-0.5 * distance**2) / error**2
    factors: Floats = np.exp(weights @ misses / (weights.sum(axis=1) + 0.1**-2))
    return factors


def _stretch(weight: Floats, exponent: Floats, busy: Floats) -> Floats:
    """Latency over the idle one."""
    stretch: Floats = 1 + weight * (busy**exponent / np.maximum(1 - busy, 1e-6))
    return stretch
