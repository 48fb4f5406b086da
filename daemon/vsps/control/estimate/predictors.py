"""Several ways to say what each client's demand will be one horizon from now. `headroom` picks among them."""

import numpy as np

from vsps.control import tuning
from vsps.model.arrays import Floats, Mask

# A quick trend for clean data, a slow one under noise, and the recent peaks, for demand that dips or bursts.
COUNT = len(tuning.TREND_HORIZONS) + len(tuning.PEAK_SPANS)
_MEMORIES = np.array(tuning.TREND_HORIZONS)[:, None]


class Predictors:
    """The trends are Brown's double exponential smoothing. None of the predictors anticipates a fall."""

    def __init__(self, clients: int) -> None:
        self._once, self._twice = np.zeros((2, len(_MEMORIES), clients))
        # The peak in each of the last spans, the newest first.
        self._peaks = np.zeros((max(tuning.PEAK_SPANS) + 1, clients))
        self._peak_from = self._last = -np.inf
        self._demand, self._rising_for = np.zeros((2, clients))
        self.steady_rise = np.zeros(clients)

    @property
    def usual(self) -> Floats:
        """The mean over the slowest trend's memory."""
        mean: Floats = self._once[-1]
        return mean

    def follow(self, now: float, demand: Floats, restart: Mask, horizon: float, span: float) -> Floats:
        """A row for each predictor. Where `restart` is set, the change from the last value is not a trend."""
        elapsed = min(max(now - self._last, 1e-6 * horizon), horizon)
        gain = -np.expm1(-elapsed / (_MEMORIES * horizon))
        self._once += gain * (demand - self._once)
        self._twice += gain * (self._once - self._twice)
        if restart.any():
            self._once[:, restart] = self._twice[:, restart] = demand[restart]
        self._rising_for = (self._rising_for + elapsed) * (demand > self._demand)
        self._last, self._demand = now, demand
        slopes = np.maximum(self._once - self._twice, 0.0) * (gain / ((1 - gain) * elapsed))
        levels = np.minimum(np.maximum(2 * self._once - self._twice, 0.0), np.maximum(demand, self._once))
        most = np.where(self._rising_for >= horizon, tuning.MOST_LASTING_RISE, tuning.MOST_RISE)
        rises = np.minimum(slopes * horizon, most * levels)
        self.steady_rise = rises[-1] / horizon

        if now >= self._peak_from + span:
            self._peaks, self._peak_from = np.roll(self._peaks, 1, axis=0), now
            self._peaks[0] = 0.0
        self._peaks[0] = np.maximum(self._peaks[0], demand)
        peaks = [self._peaks[: count + 1].max(axis=0) for count in tuning.PEAK_SPANS]
        return np.vstack([levels + rises, np.maximum(peaks, levels[-1] + rises[-1])])
