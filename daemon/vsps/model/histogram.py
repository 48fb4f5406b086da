"""A latency histogram of the requests that succeeded."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

# A bound that no request exceeded has no logarithm, so this share of the bucket below it is taken to lie beyond.
_UNSEEN_TAIL = 1e-4


@dataclass(frozen=True)
class LatencyBuckets:
    """`rps[n]` requests a second succeeded within `bounds_ms[n]`. Both rise, and the last bound is infinite.

    The count at a bound is exact. Between two bounds, the logarithm of the share above is taken to be a straight
    line, as it nearly is in the tail of any queue. Prometheus's `histogram_quantile` spreads a bucket evenly instead,
    which can put a 99th percentile half again too high.
    """

    bounds_ms: tuple[float, ...]
    rps: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.bounds_ms) != len(self.rps) or self.bounds_ms[-1:] != (math.inf,):
            raise ValueError("the last bound must be +Inf")
        if any(low >= high for low, high in pairwise(self.bounds_ms)) or not self.bounds_ms[0] >= 0:
            raise ValueError("each bound must be there once, and none below zero")
        if not all(0 <= low <= high < math.inf for low, high in pairwise((0.0, *self.rps))):
            raise ValueError("the counts must be cumulative, so none may be below that of a lower bound")

    @property
    def succeeded_rps(self) -> float:
        return self.rps[-1]

    @cached_property
    def _tail(self) -> list[tuple[float, float]]:
        """Each finite bound with the share of requests above it, from zero up to the first that none exceeded."""
        tail = [(0.0, 1.0)]
        for ms, rps in zip(self.bounds_ms[:-1], self.rps, strict=False):
            above = 1 - rps / self.succeeded_rps
            tail.append((ms, above or _UNSEEN_TAIL * tail[-1][1]))
            if not above:
                break
        return tail

    def share_within(self, ms: float) -> float:
        """Of the requests that succeeded. Beyond the last finite bound, none is known to be within."""
        if ms <= 0 or not self.succeeded_rps:
            return 0.0
        place = bisect_left(self.bounds_ms, ms)
        if self.bounds_ms[place] == ms or (place and self.rps[place - 1] == self.succeeded_rps):
            return self.rps[place] / self.succeeded_rps
        for (low_ms, low), (high_ms, high) in pairwise(self._tail):
            if ms <= high_ms:
                return 1 - low * math.pow(high / low, (ms - low_ms) / (high_ms - low_ms))
        return 1 - self._tail[-1][1]

    def quantile_ms(self, share: float) -> float | None:
        """None with no requests, and infinite if it lies beyond the last finite bound."""
        if not self.succeeded_rps:
            return None
        for (low_ms, low), (high_ms, high) in pairwise(self._tail):
            if high <= 1 - share:
                return low_ms + (high_ms - low_ms) * math.log(low / (1 - share)) / math.log(low / high)
        last_ms = self._tail[-1][0]
        return last_ms if last_ms and self.share_within(last_ms) == 1 else math.inf

    def mean_ms(self) -> float | None:
        """Rough, for a histogram does not keep it: each bucket counts at its middle, and the last at its lower end."""
        if not self.succeeded_rps:
            return None
        middles = (low if high == math.inf else (low + high) / 2 for low, high in pairwise((0.0, *self.bounds_ms)))
        counts = (high - low for low, high in pairwise((0.0, *self.rps)))
        return sum(ms * rps for ms, rps in zip(middles, counts, strict=True)) / self.succeeded_rps

    def around(self, ms: float) -> tuple[float, float]:
        """The bounds of the bucket that a request of this latency falls into."""
        place = bisect_left(self.bounds_ms, ms)
        return self.bounds_ms[place - 1] if place else 0.0, self.bounds_ms[place]
