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
_NEAREST, _FARTHEST = 1.07, 1.6
# Percent of utilisation for each percent of load. It is below 1 because idle servers are not at zero. Above the first
# figure the further requests were served, and below the second they were not.
_RISING, _FLAT = 0.45, 0.25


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
        if reading.utilization is None or reading.warmth < 1 or reading.high_rps > _NEAREST**2 * reading.low_rps:
            return None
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
        elasticity = (here.log_utilization - below.log_utilization) / (here.log_rps - below.log_rps)
        return True if elasticity > _RISING else False if elasticity < _FLAT else None
