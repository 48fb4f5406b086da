"""An exact search over every choice that the prices cannot rule out."""

import math

import numpy as np

from vsps.model.problem import Problem
from vsps.solvers.bound.restricted_mip import Option, Outcome, options_for, solve_shortlist
from vsps.solvers.bound.volume import PriceSearch
from vsps.solvers.budget import Budget

# Past these sizes HiGHS neither finishes nor keeps to its time limit.
_MOST_OPTIONS = 4000
_MOST_PAIRS = 30_000
_CHORD_TOLERANCE = 0.002


def prove(prices: PriceSearch, cutoff: float, budget: Budget, penalty: float | None = None) -> Outcome:
    """Look for a plan below `cutoff`. Finding none raises the lower bound to it.

    A plan costs at least the bound plus each site's regret: what its choice loses against its best
    one at these prices. So no choice whose regret alone reaches the cutoff needs a look.
    """
    network, market, response = prices.network, prices.market, prices.response
    nothing = Outcome(None, response.bound)
    if len(network.pair_site) > _MOST_PAIRS:
        return nothing
    regret = response.point_values - response.site_values[market.band_site[market.point_band]]
    alive = regret <= cutoff - response.bound + 1e-9 * cutoff
    shortlist: dict[int, list[Option]] = {}
    size = 0
    for number in np.unique(market.point_band[alive]).tolist():
        band, first = market.bands[number], market.band_point[number]
        site, points = network.sites[band.site], np.flatnonzero(alive[first : first + len(band.servers)])
        after = band.servers[points[-1] + 1 : points[-1] + 2]
        low, top = int(band.servers[points[0]]), int(after[0]) - 1 if len(after) else site.limit
        for level in range(band.near, band.far + 1):
            high = max(low, min(top, site.most_useful(level)))
            options = options_for(site, level, low, high, _CHORD_TOLERANCE)
            if options:
                shortlist.setdefault(band.site, []).extend(options)
            size += len(options)
            if size > _MOST_OPTIONS or budget.spent:
                return nothing
    return solve_shortlist(network, shortlist, cutoff, budget, penalty)


def cost_step(problem: Problem) -> float:
    """The amount of which every plan's cost is a whole multiple, or 0 if there is none of any size."""
    costs = [dc.cost_per_hour * 1e6 for dc in problem.datacenters.values()]
    exact = all(math.isclose(round(cost), cost, rel_tol=1e-12) for cost in costs)
    return math.gcd(*map(round, costs)) / 1e6 if exact else 0.0


def rounded_up(bound: float, step: float) -> float:
    """No plan costs less than the next whole multiple of the step."""
    return math.ceil(bound * (1 - 1e-9) / step - 1e-6) * step if step and bound > 0 else max(bound, 0.0)
