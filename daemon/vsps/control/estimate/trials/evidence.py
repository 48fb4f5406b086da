"""Whether utilisation rises with the load. Without `error_rps`, nothing else shows that requests are not refused."""

import math
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.estimate.readings import Reading, Times

# Readings at about one load: how many it takes to know the utilisation there, and how many are averaged.
_LEAST_READINGS, _MOST_READINGS = 3, 10
# Periods for which that is comparable. After a release, the same load has another utilisation.
_MEMORY_PERIODS = 60
# The lower load that is compared is between these factors away. Nearer, noise decides; farther, a plateau hides.
_NEAREST, _FARTHEST = 1.06, 1.6
# Percent of utilisation for each percent of load that shows the further requests to be served. Where all are, it is
# still below 1, because idle servers are not at zero.
_RISING = 0.55
# Relative error of one report, with a margin.
_NOISE = 0.03
# Utilisation at which there is no room to rise, so that further requests may well be refused.
_PEGGED = 0.97 * tuning.FULL_UTILIZATION


class _Level(NamedTuple):
    readings: int
    at: float
    log_rps: float
    log_utilization: float


class UtilizationEvidence:
    def __init__(self) -> None:
        self._levels: dict[int, _Level] = {}

    def rises(self, reading: Reading, times: Times) -> bool | None:
        """Takes a reading, and says whether utilisation is higher there than at a lower load. None if unknown."""
        if (
            reading.utilization is None
            or reading.warmth < 1
            or reading.high_rps > (1 + 2 * tuning.STEADY_LOAD) * reading.low_rps
        ):
            return None
        if reading.utilization >= _PEGGED:
            return False
        since = times.now - _MEMORY_PERIODS * times.period
        self._levels = levels = {key: level for key, level in self._levels.items() if level.at > since}
        log_rps, log_busy = math.log(reading.rps), math.log(reading.utilization)
        key = math.floor(log_rps / tuning.BIN_WIDTH)
        old = levels.get(key, _Level(0, times.now, log_rps, log_busy))
        count = min(old.readings + 1, _MOST_READINGS)
        levels[key] = here = _Level(
            count,
            times.now,
            old.log_rps + (log_rps - old.log_rps) / count,
            old.log_utilization + (log_busy - old.log_utilization) / count,
        )
        known = (level for level in levels.values() if level.readings >= _LEAST_READINGS)
        lower = [level for level in known if _NEAREST <= math.exp(here.log_rps - level.log_rps) <= _FARTHEST]
        if count < _LEAST_READINGS or not lower:
            return None
        below = max(lower, key=lambda level: level.log_rps)
        rise = here.log_utilization - below.log_utilization - _RISING * (here.log_rps - below.log_rps)
        error = _NOISE * math.sqrt(1 / here.readings + 1 / below.readings)
        return True if rise > error / 2 else False if rise < -error else None
