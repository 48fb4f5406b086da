"""One LP for all failures at once: each has its own reaches and routes, and they share the servers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vsps.model.arrays import Floats
from vsps.model.plan import Flows
from vsps.model.problem import Problem
from vsps.solvers import tuning
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution, Supply
from vsps.solvers.lp.highs import Program, run_lp
from vsps.solvers.lp.network import Network


def _copy(number: int, name: str) -> str:
    return f"{number}/{name}"


def _original(name: str) -> tuple[int, str]:
    number, _, original = name.partition("/")
    return int(number), original


def extensive_form(scenarios: Mapping[str | None, Problem], costs: Mapping[str, float] | None = None) -> Problem:
    """One problem that holds a separate copy of every datacenter and client for each scenario."""
    datacenters, demand, rtts = {}, {}, {}
    for number, problem in enumerate(scenarios.values()):
        for name, dc in problem.datacenters.items():
            copy = _copy(number, name)
            datacenters[copy] = dc if costs is None else replace(dc, cost_per_hour=costs.get(copy, 0.0))
        for client, rps in problem.demand_rps.items():
            demand[_copy(number, client)] = rps
            rtts[_copy(number, client)] = {_copy(number, dc): ms for dc, ms in problem.usable[client].items()}
    return Problem(scenarios[None].sla_ms, datacenters, demand, rtts)


def merge_routes(routes: list[Flows]) -> Flows:
    return {
        _copy(number, client): {_copy(number, dc): rps for dc, rps in split.items()}
        for number, scenario in enumerate(routes)
        for client, split in scenario.items()
    }


def split_routes(routes: Flows, count: int) -> list[Flows]:
    scenarios: list[Flows] = [{} for _ in range(count)]
    for copy, split in routes.items():
        number, client = _original(copy)
        scenarios[number][client] = {_original(dc)[1]: rps for dc, rps in split.items()}
    return scenarios


class SharedFleet(Distribution):
    """Over an `extensive_form` network: a datacenter's count is the largest that any of its copies needs."""

    def __init__(self, network: Network, typical_cost_per_rps: float, penalty: float) -> None:
        self._owner = np.unique([_original(facility.name)[1] for facility in network.facilities], return_inverse=True)[
            1
        ]
        self._fleet_costs = np.zeros(self._owner.max() + 1)
        self._fleet_costs[self._owner] = [facility.cost for facility in network.facilities]
        super().__init__(network, typical_cost_per_rps, penalty)
        self._costs *= tuning.FAILURE_OWN_COST_SHARE

    def _extend(self, program: Program) -> None:
        # Counts are held in units that make their coefficients near 1.
        self._unit_servers = self._unit_rps * self._unit_cost / (float(self._fleet_costs.mean()) or 1.0)
        costs = self._fleet_costs * self._unit_servers / (self._unit_rps * self._unit_cost)
        fleet = program.columns(len(costs), costs)
        self._links = program.rows(len(self._owner), low=self._servers / self._unit_servers)
        program.put(self._links, fleet[self._owner], 1)
        program.put(self._links, self._bought, -1)

    def set_supply(self, index: int, supply: Supply) -> None:
        super().set_supply(index, supply)
        row, per_unit = int(self._links[index]), supply.servers_per_rps * self._unit_rps / self._unit_servers
        self._highs.changeCoeff(row, int(self._bought[index]), -per_unit)
        self._highs.changeRowBounds(row, supply.servers / self._unit_servers, np.inf)

    def server_prices(self) -> Floats:
        duals = np.array(self._highs.getSolution().row_dual)[self._links]
        prices: Floats = self._costs + np.maximum(duals, 0.0) * self._unit_rps * self._unit_cost / self._unit_servers
        return prices

    def cost_split(self, prices: Floats) -> dict[str, float]:
        """Each datacenter's cost, shared out among its copies in proportion to these prices."""
        shares = prices / np.maximum(np.bincount(self._owner, prices), 1e-300)[self._owner]
        costs = (shares * self._fleet_costs[self._owner]).tolist()
        return {facility.name: cost for facility, cost in zip(self.network.facilities, costs, strict=True)}

    def relaxed_prices(self, penalty: float, budget: Budget) -> tuple[Floats, Floats] | None:
        """Dual prices of clients and servers in a relaxation where each client uses servers at its own RTT's rate.

        The shared LP's own prices hold only for its present reaches. These do not depend on any.
        """
        network, program = self.network, Program()
        unit = float(self._fleet_costs.mean()) or 1.0
        servers = np.concatenate([facility.servers_per_rps() for facility in network.facilities])
        limits = np.zeros(len(self._fleet_costs))
        limits[self._owner] = [facility.limit for facility in network.facilities]
        shares = program.columns(len(servers))
        short = program.columns(len(network.clients), penalty * network.demand / unit)
        fleet = program.columns(len(limits), self._fleet_costs / unit, high=limits)
        clients, links = program.rows(len(network.clients), low=1.0), program.rows(len(self._owner), low=0.0)
        program.put(clients[network.pair_client], shares, 1)
        program.put(clients, short, 1)
        program.put(links, fleet[self._owner], 1)
        program.put(
            links[network.pair_facility], shares, -np.minimum(servers * network.demand[network.pair_client], 1e8)
        )
        # An interior solution spreads a cost over all the failures that are tight, not onto one of them.
        highs = program.load(solver="ipm", run_crossover="off")
        if not run_lp(highs, budget):
            return None
        duals = np.maximum(highs.getSolution().row_dual, 0.0) * unit
        return duals[clients] / network.demand, duals[links]
