"""Latency against the load on one server, fitted to everything that was measured.

The family is idle × (1 + weight × ρ^k / (1 − ρ)), where ρ is the load over the peak rate. It is Sakasegawa's
approximation for a queue with several workers, and with a free weight it also follows servers whose service time
rises with load. Every member on a grid is scored, so the fit says how much is still unknown.
"""

import math
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats

# SLAs. A latency this high is taken for a timeout, which says only that the load is too much.
TIMEOUT_SLAS = 3.0
# Samples are kept in bins of this relative width in load.
BIN_WIDTH = 0.04
# A bin averages this many samples, and counts as known from a fiftieth of that.
MOST_BIN_WEIGHT = 100.0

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
    """The samples at about one load: their weight, and the means of the load's logarithm and of their value."""

    weight: float
    log_rps: float
    value: float

    @property
    def known(self) -> bool:
        return self.weight >= MOST_BIN_WEIGHT / 50


class Fit(NamedTuple):
    """Rows of `ms` are equally likely latencies at the loads `rps`, sorted from the fastest to the slowest."""

    rps: Floats
    ms: Floats
    # The loads that have enough samples, rising.
    covered_rps: Floats
    # The highest load that was within the SLA, and the lowest above it that was not.
    proven_rps: float
    missed_rps: float

    def latency_ms(self, rps: float, quantile: float = 0.5) -> float:
        return float(np.interp(rps, self.rps, self.quantile(quantile)))

    def quantile(self, share: float) -> Floats:
        row: Floats = self.ms[int(share * len(self.ms))]
        return row

    def range_ms(self, low_rps: float, high_rps: float) -> tuple[float, float]:
        """What loads in this range may show. Below or between loads with samples, only its rise is certain."""
        below = self.covered_rps[self.covered_rps <= low_rps * (1 + BIN_WIDTH)]
        above = self.covered_rps[self.covered_rps >= high_rps / (1 + BIN_WIDTH)]
        least = self.latency_ms(min(below[-1], low_rps), 0.1) if len(below) else 0.0
        return least, self.latency_ms(max([*above[:1], high_rps]), 0.9)


class Samples:
    """Kept by load, so that a rare busy minute counts as much as a quiet day."""

    def __init__(self) -> None:
        self.bins: dict[int, Bin] = {}

    def add(self, log_rps: float, value: float, weight: float) -> None:
        old = self.bins.get(key := math.floor(log_rps / BIN_WIDTH), Bin(0.0, 0.0, 0.0))
        gain = weight / (total := min(old.weight + weight, MOST_BIN_WEIGHT))
        self.bins[key] = Bin(
            total, old.log_rps + gain * (log_rps - old.log_rps), old.value + gain * (value - old.value)
        )

    def fade(self, kept: float) -> None:
        """Loads far below the busiest say nothing about capacity, so only the highest bins stay."""
        faded = {key: b._replace(weight=b.weight * kept) for key, b in self.bins.items() if b.weight > 0.01}
        self.bins = dict(sorted(faded.items())[-48:])

    def latencies(self, noise: float, misfit: float) -> tuple[Floats, Floats, Floats]:
        """Where the values are logarithms of latency: each bin's load, its latency, and the relative error of that."""
        weight, log_rps, log_ms = np.array(list(self.bins.values())).T
        # No server is quite like any model. Near the knee, a small error in the load is also a large one in latency.
        floor = misfit * np.exp(0.7 * (log_ms - log_ms.min()))
        return np.exp(log_rps), np.exp(log_ms), np.sqrt(noise**2 / weight + floor**2)


def fit(samples: Samples, noise: float, sla_ms: float, stated_idle_ms: float, saturated_rps: float) -> Fit:
    """`saturated_rps` is the load at which utilisation would reach 1, or infinity."""
    rps, ms, error = samples.latencies(noise, misfit=0.01)
    timeout_ms = TIMEOUT_SLAS * sla_ms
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
    # No server peaks beyond full utilisation.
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
    enough = np.array([b.known for b in samples.bins.values()])
    proven = float(rps[enough & (ms <= sla_ms)].max(initial=0.0))
    missed = float(rps[enough & (rps > proven) & (ms > sla_ms)].min(initial=math.inf))
    # However few its samples, the highest load bounds the latency of every lower one.
    return Fit(loads, curves, np.sort(rps[enough | (rps == rps.max())]), proven, missed)


def _correction(loads: Floats, fitted: Floats, rps: Floats, ms: Floats, error: Floats) -> Floats:
    """A factor for each load, from what the family misses in the bins nearby. No real server is quite in the family."""
    misses = np.clip(np.log(ms) - np.interp(rps, loads, np.log(fitted)), -0.2, 0.2)
    distance = np.log(np.clip(loads, rps.min(), rps.max())[:, None] / rps) / (1.5 * BIN_WIDTH)
    weights = np.exp(-0.5 * distance**2) / error**2
    factors: Floats = np.exp(weights @ misses / (weights.sum(axis=1) + 0.1**-2))
    return factors


def _stretch(weight: Floats, exponent: Floats, busy: Floats) -> Floats:
    """Latency over the idle one."""
    stretch: Floats = 1 + weight * (busy**exponent / np.maximum(1 - busy, 1e-6))
    return stretch
