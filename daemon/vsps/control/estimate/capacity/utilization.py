"""Utilisation against the load on one server: a straight line, which need not start at zero."""

import math

import numpy as np

from vsps.control import tuning
from vsps.model.arrays import Floats

# Until loads vary enough to tell, an idle server is taken to show this, give or take as much again.
_IDLE = 0.07


class UtilizationLine:
    def __init__(self) -> None:
        # Fading sums of 1, x, x², u and xu.
        self.sums = [0.0] * 5
        self.highest = 0.0

    @property
    def known(self) -> bool:
        return self.sums[0] >= 3 and self.sums[1] > 0

    def add(self, rps: float, utilization: float, weight: float) -> None:
        kept = 1 - weight / tuning.UTILIZATION_SAMPLES
        terms = 1.0, rps, rps * rps, utilization, rps * utilization
        self.sums = [kept * old + weight * term for old, term in zip(self.sums, terms, strict=True)]
        self.highest = max(self.highest * kept, utilization)

    def _line(self) -> tuple[float, float]:
        n, x, xx, u, xu = self.sums
        prior = (tuning.UTILIZATION_ERROR / _IDLE) ** 2 * max(1.0, n / 50)
        n, u = n + prior, u + prior * _IDLE
        slope = max((n * xu - x * u) / (n * xx - x * x), 0.0)
        return (u - slope * x) / n, slope

    def at(self, rps: Floats) -> Floats:
        idle, slope = self._line()
        return np.minimum(idle + slope * rps, 1.0)

    def load_at(self, utilization: float) -> float:
        if not self.known:
            return math.inf
        idle, slope = self._line()
        return (utilization - idle) / slope if slope > 0 and idle < 0.8 * utilization else math.inf
