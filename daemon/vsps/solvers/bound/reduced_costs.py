"""Reduced-cost fixing: drop the choices that cannot beat the incumbent, and solve a MIP over the rest."""

import math

import numpy as np

from vsps.model.problem import Problem
from vsps.solvers import tuning, work
from vsps.solvers.bound.restricted_mip import MipResult, Option, options_for, solve_restricted_mip
from vsps.solvers.bound.volume import VolumeAlgorithm
from vsps.solvers.budget import Budget


def fix_and_solve(dual: VolumeAlgorithm, cutoff: float, budget: Budget, penalty: float | None = None) -> MipResult:
    """Look for a plan below `cutoff`. If the search completes without one, `cutoff` is a lower bound.

    A choice's reduced cost is its subproblem value minus that of the facility's best choice. A plan costs
    at least the Lagrangian bound plus the reduced costs of its choices. So a choice can be dropped if its
    reduced cost alone lifts the bound above the cutoff.
    """
    network, relaxation, solution = dual.network, dual.relaxation, dual.solution
    nothing = MipResult(None, solution.bound)
    if len(network.pair_facility) > tuning.MIP_MAX_PAIRS:
        return nothing
    reduced_cost = solution.point_values - solution.facility_values[relaxation.band_facility[relaxation.point_band]]
    kept = reduced_cost <= cutoff - solution.bound + 1e-9 * cutoff
    candidates: dict[int, list[Option]] = {}
    size = 0
    for number in np.unique(relaxation.point_band[kept]).tolist():
        band, first = relaxation.bands[number], relaxation.band_point[number]
        facility, points = network.facilities[band.facility], np.flatnonzero(kept[first : first + len(band.servers)])
        after = band.servers[points[-1] + 1 : points[-1] + 2]
        low, top = int(band.servers[points[0]]), int(after[0]) - 1 if len(after) else facility.limit
        for level in range(band.near, band.far + 1):
            high = max(low, min(top, facility.most_useful(level)))
            options = options_for(facility, level, low, high, tuning.MIP_KNOT_TOLERANCE_SERVERS)
            if options:
                candidates.setdefault(band.facility, []).extend(options)
            size += len(options)
            budget.charge(work.bands(1))
            if size > tuning.MIP_MAX_OPTIONS or budget.spent:
                return nothing
    return solve_restricted_mip(network, candidates, cutoff, budget, penalty)


def cost_step(problem: Problem) -> float:
    """The amount of which every plan's cost is a whole multiple, or 0 if there is none of 1e-6 or more."""
    if problem.kb_per_request:
        return 0.0
    dcs = problem.datacenters.values()
    costs = [dc.reserved.cost_per_hour * dc.reserved.servers * 1e6 for dc in dcs]
    for dc in dcs:
        prices = [offer.price for offer in (*dc.tariff.running, *dc.tariff.offers)] if dc.tariff else [dc.cost_per_hour]
        costs += [price * 1e6 for price in prices]
    exact = all(math.isclose(round(cost), cost, rel_tol=1e-12) for cost in costs)
    return math.gcd(*map(round, costs)) / 1e6 if exact else 0.0


def rounded_up(bound: float, step: float) -> float:
    """No plan costs less than the next whole multiple of the step."""
    return math.ceil(bound * (1 - 1e-9) / step - 1e-6) * step if step and bound > 0 else max(bound, 0.0)
