"""The share of requests that fail, against the load on one server.

A server with a short queue refuses more and more as it fills, long before its latency looks bad. Errors that are the
same at every load say nothing about capacity, so only the rise counts.
"""

import math
from typing import NamedTuple

import numpy as np

from vsps.control import tuning

# A load counts once its requests would include this many failures at the tolerated share, and it averages that many.
_LEAST_FAILURES, _MOST_FAILURES = 100, 5000
# Share of the tolerated errors from which their rise is followed on, and the share of the load that it is taken over.
_TELLING, _SLOPE_SPAN = 0.2, 0.12
# Periods over which a load that is not seen again is forgotten.
_MEMORY_PERIODS = 240


class Level(NamedTuple):
    """The readings at about one load."""

    requests: float
    log_rps: float
    failed: float


class Refusals:
    def __init__(self) -> None:
        self.levels: dict[int, Level] = {}
        # The load at which the tolerated share is refused, and the power of the load by which that share rises there.
        self.limit_rps, self._power = math.inf, 0.0
        self.revised_at = -math.inf

    def add(self, rps: float, failed: float, requests: float, tolerated: float) -> None:
        log_rps = math.log(rps)
        key = math.floor(log_rps / tuning.BIN_WIDTH)
        old = self.levels.get(key, Level(0.0, log_rps, failed))
        # However large the fleet, one reading is only one of several.
        requests = min(requests, _LEAST_FAILURES / tolerated / 2)
        total = min(old.requests + requests, _MOST_FAILURES / tolerated)
        gain = requests / total
        self.levels[key] = Level(
            total, old.log_rps + gain * (log_rps - old.log_rps), old.failed + gain * (failed - old.failed)
        )

    def expected(self, rps: float, tolerated: float) -> float:
        """The share that is refused at this load."""
        return 0.0 if self.limit_rps == math.inf else tolerated * math.pow(min(rps / self.limit_rps, 1.2), self._power)

    def revise(self, now: float, period: float, tolerated: float) -> None:
        kept, self.revised_at = math.exp(-min((now - self.revised_at) / period, 2.0) / _MEMORY_PERIODS), now
        faded = ((key, level._replace(requests=level.requests * kept)) for key, level in sorted(self.levels.items()))
        self.levels = dict([pair for pair in faded if pair[1].requests > 1][-tuning.MOST_BINS :])
        self.refit(tolerated)

    def refit(self, tolerated: float) -> None:
        limit_rps, self._power = self._crossing(tolerated)
        # Small changes are not worth the scale actions that they cause.
        if not abs(math.log(limit_rps) - math.log(self.limit_rps)) < tuning.CAPACITY_STEP / 2:
            self.limit_rps = limit_rps

    def _crossing(self, tolerated: float) -> tuple[float, float]:
        known = [level for level in self.levels.values() if level.requests * tolerated >= _LEAST_FAILURES]
        if len(known) < 2:
            return math.inf, 0.0
        _, log_rps, failed = np.array(known).T
        # Errors cannot fall as the load rises, so a level with more than a higher one had some other trouble.
        failed = np.minimum.accumulate(failed[::-1])[::-1]
        high = min(int(np.searchsorted(failed, failed[0] + tolerated)), len(known) - 1)
        low = max(int(np.searchsorted(log_rps, log_rps[high] - _SLOPE_SPAN, side="right")) - 1, 0)
        more, fewer = failed[high] - failed[0], max(failed[low] - failed[0], _TELLING * tolerated / 4)
        if more < _TELLING * tolerated or more < 2 * fewer or failed[high] < 1.5 * failed[low]:
            return math.inf, 0.0
        power = math.log(more / fewer) / (log_rps[high] - log_rps[low])
        return math.exp(log_rps[high] + math.log(tolerated / more) / power), power
