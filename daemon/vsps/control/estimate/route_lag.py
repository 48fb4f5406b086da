"""How long traffic takes to follow a route that is applied, as with DNS. It is read from the measured loads."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from vsps.control.settings import REPORT_WINDOW_CYCLES
from vsps.model.arrays import Floats
from vsps.model.weights import UNKNOWN, Routing

# In cycles. Each is tried as the time over which traffic goes from the old route to the new.
_LAGS = np.concatenate([[1e-6], np.geomspace(1, 120, 22)])
# Reports that are remembered.
LAG_SAMPLES = 300


class RouteLag:
    def __init__(self) -> None:
        # For each lag, the fading sum of its squared errors.
        self.errors = np.zeros(len(_LAGS))
        # The longest that a notable change has been followed in the reports.
        self._watched_seconds = 0.0
        self._applied: Routing = {}
        # By datacenter: when routes changed, the req/s that this brought, and the measured over the routed load before.
        self._changes: dict[str, deque[tuple[float, float]]] = {}
        self._bias: dict[str, float] = {}

    def restore(self, errors: Floats) -> None:
        self.errors, self._watched_seconds = errors, math.inf if errors.any() else 0.0

    def update(
        self,
        now: float,
        applied: Routing,
        demand_rps: Mapping[str, float],
        routed_rps: Mapping[str, float],
        measured_rps: Mapping[str, float],
        cycle_seconds: float,
    ) -> None:
        brought: dict[str, float] = {}
        for client, weights in applied.items():
            if (old := self._applied.get(client, UNKNOWN)) and old is not weights:
                for dc in {**old, **weights}:
                    brought[dc] = brought.get(dc, 0.0) + (weights.get(dc, 0.0) - old.get(dc, 0.0)) * demand_rps[client]
        self._applied = applied
        for dc, rps in brought.items():
            if dc in measured_rps:
                self._changes.setdefault(dc, deque(maxlen=64)).append((now, rps))
        for dc, measured in measured_rps.items():
            changes, routed = self._changes.get(dc), routed_rps.get(dc, 0.0)
            while changes and changes[0][0] < now - _LAGS[-1] * cycle_seconds:
                changes.popleft()
            if changes:
                times, rps = np.array(changes).T
                to_come = np.maximum(1 - (now - times) / (_LAGS[:, None] * cycle_seconds), 0.0) @ rps
                expected = (routed - to_come) * self._bias.get(dc, 1.0)
                size = max(measured, routed, float(np.abs(to_come).max()), 1e-9)
                # Only a change that stands out from the noise says anything, and no one report says much.
                if np.ptp(to_come) > 0.1 * size:
                    errors = np.minimum(((measured - expected) / size) ** 2, 0.1)
                    self.errors = self.errors * (1 - 1 / LAG_SAMPLES) + errors
                    notable = np.abs(rps) >= 0.1 * np.abs(rps).max()
                    self._watched_seconds = max(self._watched_seconds, now - float(times[notable].min()))
            elif routed > 0 and measured > 0:
                self._bias[dc] = min(max(measured / routed, 0.5), 2.0)

    def seconds(self, cycle_seconds: float) -> float:
        """Zero unless a lag explains the loads clearly better than the reports' own lateness does."""
        best, prompt = int(self.errors.argmin()), self.errors[_LAGS <= REPORT_WINDOW_CYCLES + 1].min()
        if self.errors[best] + 0.1 >= 0.6 * prompt:
            return 0.0
        # While a load has not moved yet, the longest lag fits best. So a lag is bounded by the time watched.
        return min(float(_LAGS[best]) * cycle_seconds, 3 * self._watched_seconds)
