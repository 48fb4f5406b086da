"""Finds a signal that is wrong, so that it can be set aside."""

import math

# Reports in a row with the very same value, and the factor by which the load on a server must have varied meanwhile.
# A real measurement has noise, and follows the load.
_FROZEN_REPORTS, _FROZEN_LOAD = 20, 1.25
# Factor. No release makes servers this much faster than idle ones were, but a change of unit does.
_IMPOSSIBLY_FAST = 50.0
# The same, where the config and earlier measurements agree on how fast an idle server is.
_UNLIKELY_FAST = 4.0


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


def least_latency_ms(trusted_idle_ms: float, stated_idle_ms: float, measured: bool) -> float:
    """A lower latency is not believed. Setting it aside costs only savings, for no request is late at that."""
    agreed_ms = min(trusted_idle_ms, stated_idle_ms) if measured else 0.0
    return max(trusted_idle_ms / _IMPOSSIBLY_FAST, agreed_ms / _UNLIKELY_FAST)
