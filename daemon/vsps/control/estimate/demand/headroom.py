"""Which predictor to use for each client, and how much to add to it, for a goal on the share of requests served.

For each predictor it keeps a histogram of how far real demand came out above the prediction. From that follows the
share of requests that any headroom would have left late. It picks the pair for which cost plus a charge for late
requests is least. So headroom goes where it buys attainment, and none is held for a leap too rare to pay for.
"""

import numpy as np

from vsps.control.estimate.demand.predictors import COUNT
from vsps.model.arrays import Floats, Ints

# Share of present demand that is always spare.
LEAST_HEADROOM = 0.03
# Share of the cost that it is worth to avoid as many late requests as the goal allows in all.
_BUDGET_WORTH = 0.02
# Where the usual error of a prediction is above this, that worth grows with it, which keeps noisy demand at the goal.
_CALM_ERROR = 0.05
# Spans over which errors fade: 33 hours by default.
_MEMORY_SPANS = 800
# Spans over which the usual error is averaged: two hours by default.
RECENT_SPANS = 48
# Share of requests that are assumed to meet a surprise of a kind that has not been seen yet.
_UNSEEN_SHARE = 0.045
# Such a surprise is twice the usual error, up to this one. A larger one is noise, which the histograms see themselves.
_MOST_USUAL_ERROR = 0.035
# Share of the cost by which another predictor has to win, because a switch moves the fleet.
_LEAD = 0.005

# Natural logarithms of demand over prediction, the finest near zero.
LEVELS = 0.1 * np.sinh(np.linspace(-1.5, 3.7, 72))
_EDGES = (LEVELS[1:] + LEVELS[:-1]) / 2


def _late_shares() -> Floats:
    """By error and headroom, the chance of being late. An error that was seen makes somewhat larger ones likely too."""
    width = 0.3 * np.abs(LEVELS)[:, None] + 0.003
    shares: Floats = 0.5 - 0.5 * np.tanh((LEVELS[None, :] - LEVELS[:, None]) / width)
    return shares


_LATE = _late_shares()


class Headroom:
    # All that it has learned. Each has a row for each client.
    TABLES = ("errors", "asked", "seconds", "usual_error", "noise", "predictor", "factor")

    def __init__(self, clients: int) -> None:
        # Requests by client, predictor and error, and the capacity that each predictor asked for. Both fade.
        self.errors, self.asked = np.zeros((clients, COUNT, len(LEVELS))), np.zeros((clients, COUNT))
        self.seconds, self.usual_error, self.noise = np.zeros((3, clients))
        self.predictor: Ints = np.zeros(clients, np.int64)
        self.factor = np.full(clients, 1 + LEAST_HEADROOM)
        self._index = np.arange(clients)[None, :], np.arange(COUNT)[:, None]

    def score(self, ratios: Floats, predicted: Floats, requests: Floats, seconds: Floats, span: float) -> None:
        """`ratios` and `predicted` have a row for each predictor. A client with zero `seconds` is not scored."""
        self.errors[(*self._index, np.searchsorted(_EDGES, np.log(ratios + 1e-9)))] += requests * seconds
        self.asked += (predicted * seconds).T
        self.seconds += seconds
        misses = np.abs(np.log(ratios + 1e-9))
        gain = seconds / np.minimum(self.seconds + 1e-9, RECENT_SPANS * span)
        # Bursts are not noise: between them the middle trend is right, and during them a recent peak.
        for mean, miss in ((self.usual_error, misses[1]), (self.noise, np.minimum(misses[1], misses[-2]))):
            mean += (np.minimum(miss, 0.02 + 3 * mean) - mean) * gain

    def choose(self, goal: float, elapsed: float, span: float) -> None:
        kept = np.exp(-elapsed / (_MEMORY_SPANS * span))
        self.errors, self.asked, self.seconds = self.errors * kept, self.asked * kept, self.seconds * kept
        requests = self.errors[:, :1].sum(axis=2, keepdims=True) + 1e-9
        # Noise shows its range quickly, and its errors are too common to accept. Calm demand has only rare ones.
        noisiness = np.maximum(self.noise / _CALM_ERROR, 1.0)[:, None, None]
        spans = self.seconds[:, None, None] / span
        # A short history is read as part of a longer, calm one, so that one early surprise does not rule it.
        coverage = np.minimum(spans * noisiness**2 / _MEMORY_SPANS, 1.0)
        late = self.errors @ _LATE * (coverage / requests)
        asked = np.log((self.asked[:, :, None] + 1e-9) / requests)
        # Demand that has not leapt yet still may. The shorter its history, the larger the surprise that is assumed.
        youth = 1 + 2 * RECENT_SPANS / (RECENT_SPANS + 2 * spans)
        size = 2 * youth * np.minimum(self.usual_error, _MOST_USUAL_ERROR)[:, None, None] + 1e-4
        late += _UNSEEN_SHARE * np.exp(np.minimum(-(LEVELS + asked) / size, 5.0))
        cost = asked + LEVELS + _BUDGET_WORTH * noisiness * late / (1 - goal)
        cost[self._index[0][0], self.predictor] -= _LEAD
        self.predictor, level = np.divmod(cost.reshape(len(cost), -1).argmin(axis=1), len(LEVELS))
        self.factor = np.where(requests[:, 0, 0] > 1e-6, np.exp(LEVELS[level]), 1.0)
