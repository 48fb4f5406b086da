"""Utilisation against the load on one server: a straight line, which need not start at zero."""

import math

# With no latency to go by, servers are full at this utilisation.
FULL = 0.9
# Samples that the line remembers.
MEMORY_SAMPLES = 3000
# Until loads vary enough to tell, an idle server is taken to show this, with a fifth of the weight of one report.
_IDLE = 0.07
# A report whose utilisation is this far below the line counts half, and one farther below soon counts for nothing.
_DOUBTFUL_GAP = 0.25


class UtilizationLine:
    def __init__(self) -> None:
        # Fading sums of 1, x, x², u and xu.
        self.sums, self.highest = [0.0] * 5, 0.0

    @property
    def known(self) -> bool:
        return self.load_at(1.0) < math.inf

    def add(self, rps: float, utilization: float, weight: float) -> None:
        if self.known:
            # Servers that fail fast look nearly idle. A line that learned it would call their recovery a slowdown.
            idle, slope, _ = self._line()
            weight /= 1 + (max(idle + slope * rps - utilization, 0.0) / _DOUBTFUL_GAP) ** 4
        kept = 1 - weight / MEMORY_SAMPLES
        terms = 1.0, rps, rps * rps, utilization, rps * utilization
        self.sums = [kept * old + weight * term for old, term in zip(self.sums, terms, strict=True)]
        self.highest = max(self.highest * kept, utilization)

    def _line(self) -> tuple[float, float, float]:
        """The idle utilisation, the slope, and the variance of that slope against the variance of one report."""
        n, x, xx, u, xu = self.sums
        # Reports in a row are not independent, so no number of them counts as more than fifty.
        surplus = max(1.0, n / 50)
        prior = surplus / 5
        n, u = n + prior, u + prior * _IDLE
        slope = max((n * xu - x * u) / (n * xx - x * x), 0.0)
        return (u - slope * x) / n, slope, surplus * n / (n * xx - x * x)

    def load_at(self, utilization: float) -> float:
        """Infinite while the line is not known."""
        if self.sums[0] < 3 or not self.sums[1]:
            return math.inf
        idle, slope, _ = self._line()
        return (utilization - idle) / slope if slope > 0 and idle < FULL else math.inf

    def loads_that_fit(self, utilization: float, noise: float) -> tuple[float, float]:
        """The loads at which a report with this relative noise may show this. They spread away from those seen."""
        away = self.load_at(utilization) - self.sums[1] / self.sums[0]
        error = 1.5 * noise * (0.3 + utilization) * math.sqrt(1 + self._line()[2] * away**2)
        return self.load_at(utilization - error), self.load_at(utilization + error)
