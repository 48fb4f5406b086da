"""The short-term trend of each client's demand."""

import numpy as np
from numpy.typing import NDArray

from vsps.model.arrays import Floats

# Three followers run side by side, with these memories in horizons. Each client gets the one that
# has lately been closest: the quick one on clean data, a slow one under noise.
_MEMORIES = np.array([[0.2], [1.5], [8.0]])
# A step looks like a steep trend for a moment. So a trend may add only a little, until demand has
# risen in several cycles in a row.
_MOST_RISE, _MOST_LASTING_RISE, _LASTING_CYCLES = 0.3, 1.0, 3


class Trend:
    """Brown's double exponential smoothing."""

    def __init__(self, clients: int) -> None:
        shape = len(_MEMORIES), clients
        self._once, self._twice, self._misses = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        self._each, self._rises = np.arange(clients), np.zeros(clients)
        self._last: float | None = None
        self.demand, self.ahead = np.zeros(clients), np.zeros(shape)
        self.extrapolated = self.expected = self.steady_rise = np.zeros(clients)

    def follow(self, now: float, demand: Floats, restart: NDArray[np.bool_], horizon: float) -> None:
        """Sets `expected` for one horizon from now, which unlike `extrapolated` never anticipates a fall."""
        elapsed = horizon if self._last is None else min(max(now - self._last, 1e-6 * horizon), horizon)
        gain = -np.expm1(-elapsed / (_MEMORIES * horizon))
        self._once += gain * (demand - self._once)
        self._twice += gain * (self._once - self._twice)
        if restart.any():
            self._once[:, restart] = self._twice[:, restart] = demand[restart]
        self._rises = (self._rises + 1) * (demand > self.demand)
        self._last, self.demand = now, demand
        slopes = (self._once - self._twice) * (gain / ((1 - gain) * elapsed))
        levels = 2 * self._once - self._twice
        self.ahead = levels + slopes * horizon
        best = self._misses.argmin(axis=0), self._each
        level = np.minimum(np.maximum(levels[best], 0.0), np.maximum(demand, self._once[best]))
        most = np.where(self._rises >= _LASTING_CYCLES, 1 + _MOST_LASTING_RISE, 1 + _MOST_RISE)
        self.extrapolated = np.maximum(self.ahead[best], 0.0)
        self.expected = np.minimum(np.maximum(self.extrapolated, level), level * most)
        # Only a rise that the middle follower sees too counts as steady.
        self.steady_rise = np.minimum(np.maximum(slopes[1], 0.0), (self.expected - level) / horizon)

    def score(self, ahead: Floats, demand: Floats, weight: Floats) -> None:
        miss = (ahead - demand) / (np.abs(ahead) + demand + 1e-9)
        self._misses += weight * (miss * miss - self._misses)
