"""Lower bounds with redundancy, on plans that serve what the scenarios ask."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats
from vsps.model.bill import least_cost
from vsps.model.capacity import has_economies_of_scale
from vsps.model.problem import Datacenter, Problem
from vsps.solvers import tuning, work
from vsps.solvers.bound.volume import VolumeAlgorithm
from vsps.solvers.budget import Budget
from vsps.solvers.lp.highs import Program, run_lp
from vsps.solvers.lp.network import Network
from vsps.solvers.redundancy.master import Cut, Master
from vsps.solvers.redundancy.scenarios import Scenario, Scenarios


def floor_of(scenarios: Scenarios) -> float:
    """What is paid in any case."""
    network = scenarios.network
    served = dict(zip(network.clients, scenarios.all[0].demand.tolist(), strict=True))
    return least_cost(network.problem.with_demand(dict.fromkeys(network.problem.demand_rps, 0.0) | served))


class LinearBound(NamedTuple):
    cost: float
    fleet: Floats
    cuts: list[Cut]


def linear_bound(scenarios: Scenarios, enough: Floats, budget: Budget) -> LinearBound | None:
    """Lets every server run at its facility's best rate, whatever its reach. `enough` is a fleet that serves.

    The cuts are then valid for every plan, so the master's value is a bound at any iteration. It is quick at any size,
    and tight where reach costs little capacity, as in the queueing models.
    """
    facilities, dcs = scenarios.network.facilities, scenarios.network.problem.datacenters
    if not all(has_economies_of_scale(dcs[facility.name].capacity) for facility in facilities):
        return None
    most = np.array([facility.most_useful(facility.levels - 1) for facility in facilities])
    each_rps = np.array([each.capacity(0, count) for each, count in zip(facilities, most.tolist(), strict=True)]) / most
    master = Master(scenarios.linear(each_rps, budget))
    fleet = master.fractional_fleet(enough, budget)
    cost = floor_of(scenarios) + master.least_cost * (1 - 1e-9) - scenarios.fleet_offset
    return LinearBound(cost, fleet, master.cuts)


def split_bound(scenarios: Scenarios, fleet: Floats, traffic_cost: float, budget: Budget) -> float:
    """However each server's cost is split among the scenarios, their separate optima add up to a bound.

    This one knows what reach and whole servers cost, but is only for problems of moderate size.
    `fleet` serves every scenario, at `traffic_cost` in the normal one.
    """
    network, bound = scenarios.network, floor_of(scenarios)
    if (prices := _own_rate_prices(scenarios, budget.share(0.7))) is None:
        return bound
    client_prices, server_prices = prices
    shares = server_prices / np.maximum(server_prices.sum(axis=0), 1e-300)
    most = (shares * scenarios.costs) @ (fleet - scenarios.fewest) + shares @ scenarios.surcharges(fleet)
    most[0] += traffic_cost
    waiting = [number for number in np.argsort(-most).tolist() if most[number] > 1e-6 * most.sum()]
    for place, number in enumerate(waiting):
        # Leaving out the clients that cost this scenario nothing keeps the bound valid, and the work local.
        priced = np.flatnonzero(client_prices[number] > 1e-4 * most[number] / network.demand.sum())
        if len(priced) and not budget.spent:
            share = budget.share(most[number] / most[waiting[place:]].sum())
            part = Network(_alone(network, scenarios.all[number], shares[number], priced.tolist()))
            dual = VolumeAlgorithm(part, client_prices[number, priced])
            budget.charge(work.setup(part.problem) + work.bands(len(dual.relaxation.bands)))
            dual.ascend(part.floor + most[number], replace(share, rounds=budget.rounds or tuning.SPLIT_BOUND_ROUNDS))
            bound += max(0.0, dual.bound - part.floor)
    return bound


def _own_rate_prices(scenarios: Scenarios, budget: Budget) -> tuple[Floats, Floats] | None:
    """By scenario, the dual prices of a client's req/s and of a facility's server.

    They come from one LP over all scenarios, in which a client uses servers at the best rate that its own RTT allows.
    """
    network, program = scenarios.network, Program()
    if len(network.pair_client) * len(scenarios.all) > tuning.SPLIT_BOUND_MOST_TRIPLES:
        return None
    unit_cost, rates = float(scenarios.costs.mean()) or 1.0, scenarios.best_rates_rps()
    # The rates are interpolated, so a scenario that fills the limits needs a little leeway.
    fleet, _ = scenarios.add_fleet(program, unit_cost, leeway=1.001)
    served, links = [], []
    for scenario in scenarios.all:
        rps = scenario.demand[network.pair_client]
        pairs = np.flatnonzero((network.pair_facility != scenario.lost) & (rps > 0) & (rps < 1e8 * rates))
        traffic = network.pair_cost[pairs] * rps[pairs] / unit_cost
        shares = program.columns(len(pairs), traffic if scenario.lost is None else 0.0)
        wanted = np.bincount(network.pair_client[pairs], minlength=len(network.clients)) > 0
        served.append(program.rows(len(wanted), wanted, wanted))
        links.append(program.rows(len(fleet), low=0.0))
        program.put(served[-1][network.pair_client[pairs]], shares, 1)
        program.put(links[-1], fleet, 1)
        program.put(links[-1][network.pair_facility[pairs]], shares, -rps[pairs] / rates[pairs])
    # An interior solution spreads a cost over all the scenarios that are tight, not onto one of them.
    highs = program.load(solver="ipm", run_crossover="off", ipm_optimality_tolerance=1e-6)
    if not run_lp(highs, budget):
        return None
    duals = np.maximum(highs.getSolution().row_dual, 0.0) * unit_cost
    demand = np.array([scenario.demand for scenario in scenarios.all])
    return duals[np.array(served)] / np.where(demand > 0, demand, np.inf), duals[np.array(links)]


def _alone(network: Network, scenario: Scenario, shares: Floats, clients: list[int]) -> Problem:
    """One scenario as a problem of its own, at its share of the costs."""
    problem = network.problem
    datacenters = {
        each.name: Datacenter(
            share * each.cost,
            dc.capacity,
            each.fewest,
            each.limit,
            cost_per_gb=dc.cost_per_gb,
            tariff=dc.tariff and dc.tariff.scaled(share),
        )
        for index, (each, share) in enumerate(zip(network.facilities, shares.tolist(), strict=True))
        if index != scenario.lost and (dc := problem.datacenters[each.name])
    }
    demand = {network.clients[client]: float(scenario.demand[client]) for client in clients}
    traffic = problem.kb_per_request if scenario.lost is None else {}
    return replace(problem, datacenters=datacenters, demand_rps=demand, redundancy=0, kb_per_request=traffic)
