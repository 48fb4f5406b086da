"""What the risk of spot is worth, among datacenters that can stand in for each other.

A loss harms users only by what it takes beyond the spare servers, and only until others have booted. A small linear
program weighs that harm, over sampled losses, against the price of spare and of on-demand servers. Its answer is the
spare, and for each pool what one more server would add to the harm. That is a premium on the pool's price, and it rises
with the count. So the solvers spread over pools, and fall back to on demand, without knowing of any risk.
"""

from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats, Mask
from vsps.solvers.budget import Budget
from vsps.solvers.lp.highs import Program, run_lp, values_of

# Share of the on-demand bill that is worth paying so as not to use up the whole error budget.
_BUDGET_WORTH = 0.3
# Share of the error budget that losses may be expected to use, whatever it costs.
_MOST_OF_BUDGET = 0.5
# Up to each shortfall, as a share of the need, how much it counts. Queues absorb much of a small one. A large one
# brings retries, and takes other services along.
_HARM = ((0.1, 0.3), (0.3, 1.0), (np.inf, 2.0))
# Losses that are sampled in all, and the fewest for one pool.
_SAMPLES, _LEAST_SAMPLES = 200, 4
# Share of the need by which spare servers waver, with demand and with rounding.
_WAVERING = 0.04
# Shares of the need at which a premium is worked out.
_LEVELS = np.linspace(0.0, 1.0, 26)
# Share of the on-demand price. Premiums that differ by less are one step, so that tariffs stay short.
_LEAST_STEP = 0.02
# On-demand prices. At this premium a pool is used only where nothing else can be had.
LAST_RESORT = 2.0
# The same for servers that cannot be had at all. They only keep the program solvable where too little is safe.
_UNOBTAINABLE = 4.0


class Market(NamedTuple):
    """Capacity is in shares of the need, and prices are in on-demand prices. The arrays are by spot pool."""

    prices: Floats
    most: Floats
    # The share of the time for which a loss of the pool has not been made good, and which pools go along with it.
    down: Floats
    together: Floats
    # Capacity that cannot be lost: its prices and amounts.
    safe_prices: Floats
    safe_most: Floats
    # What of the need is headroom, and so spare too.
    headroom: float
    # The share of requests that may be bad.
    error_budget: float


class Hedge(NamedTuple):
    # Beyond the need, as a share of it.
    spare: float
    # For each pool, rising: a share of the need, and the premium from there on.
    premiums: list[list[tuple[float, float]]]


def hedge(market: Market) -> Hedge:
    if not len(market.prices):
        return Hedge(0.0, [])
    lost, weights = _losses(market)
    worth, most_bad = _BUDGET_WORTH / market.error_budget, _MOST_OF_BUDGET * market.error_budget
    program = Program()
    spot, spare = program.columns(len(market.prices), market.prices, high=market.most), program.columns(1)
    prices, most = [*market.safe_prices, _UNOBTAINABLE], [*market.safe_most, np.inf]
    safe = program.columns(len(prices), prices, high=most)
    ends, harms = np.array(_HARM).T
    starts = np.append(0.0, ends[:-1])
    pieces = zip(harms, ends - starts, strict=True)
    short = np.array([program.columns(len(weights), worth * harm * weights, high=width) for harm, width in pieces])
    program.put(program.rows(1, 1.0, 1.0), [*spot, *safe, *spare], [1] * (len(spot) + len(safe)) + [-1])
    losses, (sample, pool) = program.rows(len(weights), high=market.headroom), np.nonzero(lost)
    program.put(losses[sample], spot[pool], 1)
    program.put(losses, short, -1)
    program.put(losses, spare, -1)
    program.put(program.rows(1, high=1.0), short, weights / most_bad)
    if not run_lp(highs := program.load(), Budget.of_work(1.0)):
        return Hedge(0.0, [[(0.0, LAST_RESORT)] for _ in spot])
    values = values_of(highs)
    held, bad_share = values[spot], float(values[short].sum(axis=0) @ weights)
    beyond = lost @ held - values[spare] - market.headroom
    premiums = []
    for place in range(len(spot)):
        these = lost[:, place]
        excess = (_LEVELS[1:, None] + _LEVELS[:-1, None]) / 2 - held[place] + beyond[these]
        reached = 0.5 + 0.5 * np.tanh((excess[..., None] - starts) / _WAVERING)
        curve = worth * (reached @ np.diff(harms, prepend=0.0)) @ weights[these]
        if bad_share > 0.999 * most_bad:
            curve[_LEVELS[1:] > held[place] + _LEVELS[1] / 2] = LAST_RESORT
        premiums.append(_steps(np.minimum(curve, LAST_RESORT)))
    return Hedge(max(float(values[spare[0]] - values[safe[-1]]), 0.0), premiums)


def _losses(market: Market) -> tuple[Mask, Floats]:
    """Sets of pools that are lost at one time, and the share of the time that each stands for."""
    count = len(market.down)
    each = max(_SAMPLES // count, _LEAST_SAMPLES)
    # Always the same numbers, evenly spread, so that the answer changes only with the market.
    ranks = np.random.default_rng(0).random((count, each, count)).argsort(axis=1)
    lost = ((ranks + 0.5) / each < market.together[:, None, :]).reshape(-1, count)
    # A set is drawn for each of its pools, so each draw stands for its part.
    return lost, np.repeat(market.down, each) / each / lost.sum(axis=1)


def _steps(curve: Floats) -> list[tuple[float, float]]:
    steps, first = [], 0
    for end in range(1, len(curve) + 1):
        if end == len(curve) or curve[end] - curve[first] > _LEAST_STEP + curve[first] / 2:
            steps.append((float(_LEVELS[first]), float(curve[first:end].mean())))
            first = end
    return steps
