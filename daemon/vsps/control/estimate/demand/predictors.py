"""Several ways to say what each client's demand will be one horizon from now. `headroom` picks among them."""

import numpy as np

from vsps.model.arrays import Floats, Mask

# Horizons that each trend remembers: a quick one for clean data, and slower ones under noise.
_MEMORIES = np.array([[0.3], [1.5], [6.0]])
# Spans that each peak looks back over, for demand that dips or bursts.
_PEAK_SPANS = (2, 6, 24)
# Share of the level that a trend may add. A step looks like a steep trend for a moment, so only demand that has risen
# in every cycle for a whole horizon may be expected to double.
_MOST_RISE = 0.15
COUNT = len(_MEMORIES) + len(_PEAK_SPANS)


class Predictors:
    """The trends are Brown's double exponential smoothing. None of the predictors anticipates a fall."""

    def __init__(self, clients: int) -> None:
        self._once, self._twice = np.zeros((2, len(_MEMORIES), clients))
        # The peak in each of the last spans, the newest first.
        self._peaks = np.zeros((max(_PEAK_SPANS) + 1, clients))
        self._peak_from = self._last = -np.inf
        self._demand, self._rising_for = np.zeros((2, clients))
        self.steady_rise = np.zeros(clients)

    @property
    def usual(self) -> Floats:
        """The mean over the slowest trend's memory."""
        mean: Floats = self._once[-1]
        return mean

    def follow(self, now: float, demand: Floats, restart: Mask, horizon: Floats, span: float) -> Floats:
        """A row for each predictor. Where `restart` is set, the change from the last value is not a trend."""
        elapsed = min(max(now - self._last, 1e-6 * span), span)
        gain = -np.expm1(-elapsed / (_MEMORIES * horizon))
        self._once += gain * (demand - self._once)
        self._twice += gain * (self._once - self._twice)
        if restart.any():
            self._once[:, restart] = self._twice[:, restart] = demand[restart]
        self._rising_for = (self._rising_for + elapsed) * (demand > self._demand)
        self._last, self._demand = now, demand
        slopes = np.maximum(self._once - self._twice, 0.0) * (gain / ((1 - gain) * elapsed))
        levels = np.minimum(np.maximum(2 * self._once - self._twice, 0.0), np.maximum(demand, self._once))
        most = np.where(self._rising_for >= horizon, 1.0, _MOST_RISE)
        rises = np.minimum(slopes * horizon, most * levels)
        self.steady_rise = rises[-1] / horizon

        if now >= self._peak_from + span:
            self._peaks, self._peak_from = np.roll(self._peaks, 1, axis=0), now
            self._peaks[0] = 0.0
        self._peaks[0] = np.maximum(self._peaks[0], demand)
        peaks = [self._peaks[: count + 1].max(axis=0) for count in _PEAK_SPANS]
        return np.vstack([levels + rises, np.maximum(peaks, levels[-1] + rises[-1])])
