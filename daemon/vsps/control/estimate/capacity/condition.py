"""One datacenter's speed against the shared curve, and the delay that it adds at any load.

Slower servers and a slower dependency both raise latency, and only the first is cured by more servers. So this is a
hidden Markov filter over both at once. Utilisation tells them apart at once. Without it they tie, and a tie counts as
slower servers; whether the added servers help then settles it. A third axis allows for utilisation that has stopped
following the speed, as when requests wait on a lock.
"""

from typing import NamedTuple

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.capacity.curve import Fit
from vsps.control.estimate.capacity.utilization import UtilizationLine
from vsps.model.arrays import Floats

_STEPS = round(np.log(tuning.MOST_SPEED_CHANGE) / tuning.SPEED_STEP)
SPEEDS = np.exp(tuning.SPEED_STEP * np.arange(-_STEPS, _STEPS + 1))
NORMAL = _STEPS
# In SLAs. The last stands for any delay that reaches the timeout.
DELAYS = np.concatenate([[0.0], np.geomspace(0.1, tuning.TIMEOUT_SLAS, 24)])


def _transitions(changes: Floats) -> Floats:
    np.fill_diagonal(changes, 0.0)
    moves: Floats = changes + np.diag(1 - changes.sum(axis=1))
    return moves


def _speed_moves() -> Floats:
    sizes = np.abs(np.log(SPEEDS[:, None] / SPEEDS))
    changes = tuning.SPEED_STEP * (3.5 * np.exp(-sizes / 0.1) + 0.12)
    # A speed that has begun to change often goes on, as in a rollout, and is usually rolled back in the end.
    drifting = np.abs(sizes - tuning.SPEED_STEP) < 1e-9
    drifting[NORMAL] = False
    changes += 10 * drifting
    changes[:, NORMAL] += 0.3
    return _transitions(tuning.CHANGE_CHANCE * changes)


def _delay_moves() -> Floats:
    places = np.arange(len(DELAYS))
    changes = np.full((len(DELAYS), len(DELAYS)), 0.5 / len(DELAYS))
    # Slower servers explain a small delay, or a timeout, at least as well.
    changes[0, (DELAYS < 0.4) | (places == places[-1])] /= 10
    changes[1:] += 4 * (np.abs(places[1:, None] - places) == 1)
    changes[1:, 0] = 10
    return _transitions(tuning.CHANGE_CHANCE * changes)


_SPEED_MOVES, _DELAY_MOVES = _speed_moves(), _delay_moves()


class Sample(NamedTuple):
    """A report covers a window of unknown length, so it goes with a range of loads on one server."""

    low_rps: float
    rps: float
    high_rps: float
    latency_ms: float | None
    utilization: float | None
    # The relative error of the latency.
    noise: float


class Verdict(NamedTuple):
    # Places in `SPEEDS` and `DELAYS`.
    speed: int = NORMAL
    delay: int = 0
    utilization_follows: bool = True


class ConditionFilter:
    def __init__(self, start: Verdict) -> None:
        self.verdict = start
        self._belief = np.zeros((2, len(SPEEDS), len(DELAYS)))
        self._belief[int(not start.utilization_follows), start.speed, start.delay] = 1.0

    def update(self, sample: Sample, curve: Fit | None, line: UtilizationLine, sla_ms: float) -> None:
        belief = _SPEED_MOVES.T @ self._belief @ _DELAY_MOVES
        belief += np.array([-1.0, 1.0])[:, None, None] * tuning.CHANGE_CHANCE * (belief[0] - 20 * belief[1])
        timed = curve is not None and sample.latency_ms is not None
        if curve and sample.latency_ms is not None:
            belief *= _latency_likelihood(sample, sample.latency_ms, curve, self.verdict.speed, sla_ms)
        if sample.utilization is not None and line.known:
            belief[0] *= _utilization_likelihood(sample, sample.utilization, curve, line)[:, None]
            # Ignoring utilisation explains any value, but less well than a match. With no latency it is no option.
            belief[1] *= 0.4 if curve else 0.0
        # Of states that explain the samples about equally well, the plainest wins in the end.
        belief[:, NORMAL] *= 1.06
        belief[:, :, 0] *= 1.08
        self._belief = belief = belief / belief.sum()

        both = belief.sum(axis=0)
        delayed = both[:, 1:].sum() > (1 - tuning.DELAY_CERTAINTY if self.verdict.delay else tuning.DELAY_CERTAINTY)
        delayed = delayed if timed else bool(self.verdict.delay)
        speeds = both[:, 1:].sum(axis=1) if delayed else both[:, 0]
        delay = 1 + _quantile(both[:, 1:].sum(axis=0), 0.5) if delayed else 0
        self.verdict = Verdict(_quantile(speeds, 0.4), delay, bool(belief[0].sum() > 0.5))


def _quantile(masses: Floats, share: float) -> int:
    sums = np.cumsum(masses)
    return int(np.searchsorted(sums, share * sums[-1]))


def _likelihood(value: float, low: Floats, high: Floats, error: Floats | float) -> Floats:
    """Any value near the predicted range fits in full, so a vague prediction gains little by it.

    It is never below a floor, so that one sample alone cannot outweigh the chance of no change.
    """
    misses = np.clip(np.maximum(low - value, value - high) / error - 1.5, 0.0, 10.0)
    likelihood: Floats = np.exp(-misses * (1 + 0.5 * misses)) + tuning.OUTLIER_CHANCE * (1 - 0.05 * misses)
    return likelihood


def _latency_likelihood(sample: Sample, ms: float, curve: Fit, speed: int, sla_ms: float) -> Floats:
    timeout_ms, delays = tuning.TIMEOUT_SLAS * sla_ms, DELAYS * sla_ms
    margin = np.exp(tuning.SPEED_STEP / 2)

    def predicted(rps: float, row: Floats) -> Floats:
        idle_to_busy = np.interp(rps / SPEEDS, curve.rps, row)
        own = np.where(idle_to_busy < timeout_ms, idle_to_busy / SPEEDS, timeout_ms)
        log_ms: Floats = np.log(np.minimum(own[:, None] + delays, timeout_ms))
        return log_ms

    low, high = (
        predicted(sample.low_rps / margin, curve.quantile(0.1)),
        predicted(sample.high_rps * margin, curve.quantile(0.9)),
    )
    if gap := curve.around(sample.rps / SPEEDS[speed]):
        # At a load that has no samples, a surprise is more likely the curve's fault than a change. All that is certain
        # is that latency rises with load.
        least, most = np.log(np.interp(gap, curve.rps, curve.quantile(0.5)) / SPEEDS[speed])
        low[speed, 0] = min(low[speed, 0], least if gap[0] else -np.inf)
        high[speed, 0] = max(high[speed, 0], most if gap[1] < np.inf else np.inf)
    error = np.hypot(sample.noise, 0.04 * (delays > 0))
    return _likelihood(np.log(min(ms, timeout_ms)), low, high, error)


def _utilization_likelihood(sample: Sample, utilization: float, curve: Fit | None, line: UtilizationLine) -> Floats:
    # In overload it stops rising, and not always at 1.
    slow = curve.quantile(0.9) if curve else None
    peak = curve.rps[min(int(np.searchsorted(slow, slow[-1])), len(slow) - 1)] if curve and slow is not None else np.inf
    low, high = line.at(np.minimum(sample.low_rps / SPEEDS, peak)), line.at(sample.high_rps / SPEEDS)
    return _likelihood(utilization, low, high, tuning.UTILIZATION_ERROR * (0.3 + utilization))
