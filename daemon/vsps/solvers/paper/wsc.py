"""VSPS-WSC (Algorithm 2): choose each datacenter's clients by greedy weighted set cover."""

import numpy as np

from vsps.model.arrays import Floats
from vsps.model.plan import Flows, Plan
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import Network
from vsps.solvers.packing import refit


def wsc(problem: Problem, budget: Budget) -> Plan:
    budget.charge(4 * work.setup(problem))
    # The algorithm knows no `max_servers`; `refit` moves whatever exceeds them.
    return refit(problem, select(Network(problem)))


def select(network: Network) -> Flows:
    """Steps 1 to 3. A set is a facility with a prefix of its clients, so each pair stands for one set."""
    chosen = _greedy_cover(network)
    # Step 3 shortens the longest chosen prefix while it covers the same unassigned clients. Sizing for the farthest
    # client actually assigned, as every plan does, includes that. A client covered twice goes where traffic is cheaper.
    covered = np.flatnonzero(
        np.arange(len(network.pair_client)) < (network.first_pair[:-1] + chosen)[network.pair_facility]
    )
    routes: Flows = {}
    for pair in covered[np.argsort(network.pair_cost[covered], kind="stable")].tolist():
        client, facility = network.pair_client[pair], network.facilities[network.pair_facility[pair]]
        routes.setdefault(network.clients[client], {facility.name: float(network.demand[client])})
    return routes


def _prefix_weights(network: Network, index: int) -> Floats:
    """Step 1: what serving all of the first k clients adds to the bill, for every k."""
    facility, counts, servers = network.facilities[index], [], 1
    dc = network.problem.datacenters[facility.name]
    for client, load in zip(facility.clients, np.cumsum(network.demand[facility.clients]).tolist(), strict=True):
        reach = network.problem.usable[network.clients[client]][facility.name]
        servers = network.problem.servers_for(facility.name, load, reach, servers)
        counts.append(servers)
    traffic: Floats = np.cumsum(network.pair_cost[network.pairs_of(index)] * network.demand[facility.clients])
    if facility.curve:
        # The tariff itself ends at the limit, which would make the sets beyond it look cheap.
        return traffic + facility.curve.whole(np.array(counts)) + dc.on_demand_cost(facility.fewest)
    return traffic + [dc.on_demand_cost(count) for count in counts]


def _greedy_cover(network: Network) -> list[int]:
    """Step 2: the longest prefix chosen at each facility."""
    weights = [_prefix_weights(network, index) for index in range(len(network.facilities))]
    uncovered = np.ones(len(network.clients), dtype=bool)
    chosen = [0] * len(network.facilities)

    def best_set(index: int) -> tuple[float, int]:
        news = np.cumsum(uncovered[network.facilities[index].clients])
        ratios = np.where(news > 0, weights[index] / np.maximum(news, 1), np.inf)
        return float(ratios.min()), int(ratios.argmin()) + 1

    # Ratios only rise as clients get covered, so only the lowest one needs computing again.
    ratios = np.array([best_set(index)[0] for index in range(len(chosen))])
    while uncovered.any():
        index = int(ratios.argmin())
        ratio, length = best_set(index)
        if ratio == ratios[index]:
            uncovered[network.facilities[index].clients[:length]] = False
            chosen[index] = max(chosen[index], length)
        ratios[index] = ratio
    return chosen
