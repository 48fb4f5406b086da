"""Finds a signal that is wrong, so that it can be set aside."""

import math

# Reports in a row with the very same value, and the factor by which the load on a server must have varied meanwhile.
# A real measurement has noise, and follows the load.
_FROZEN_REPORTS, _FROZEN_LOAD = 20, 1.25
# Factor. No release makes servers this much faster than idle ones were, but a change of unit does.
_IMPOSSIBLY_FAST = 50.0


class Freeze:
    """Watches one signal of one datacenter."""

    def __init__(self) -> None:
        self._value, self._reports, self._low_rps, self._high_rps = math.nan, 0, 0.0, 0.0

    def is_frozen(self, value: float, rps: float) -> bool:
        """Takes each report once, with the load on one server."""
        if value != self._value:
            self._value, self._reports, self._low_rps, self._high_rps = value, 0, rps, rps
        self._reports += 1
        self._low_rps, self._high_rps = min(self._low_rps, rps), max(self._high_rps, rps)
        return self._reports >= _FROZEN_REPORTS and self._high_rps > _FROZEN_LOAD * self._low_rps


def is_impossibly_fast(latency_ms: float, idle_ms: float) -> bool:
    return latency_ms * _IMPOSSIBLY_FAST < idle_ms
