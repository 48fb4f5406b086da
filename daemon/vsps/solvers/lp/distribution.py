"""The request-distribution LP, kept warm: route demand to facilities of given reach, capacity and cost."""

from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats
from vsps.solvers.budget import Budget
from vsps.solvers.lp.highs import INFINITY, Program, run_lp, set_upper_bounds, values_of
from vsps.solvers.lp.network import CLOSED, Facility, Network

# A re-solve after one change takes a quarter of the pivots without cost perturbation, and with Devex pricing.
_WARM_OPTIONS = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class Supply(NamedTuple):
    """A facility's capacity in the LP: `servers` are always paid for and carry `base_rps`; `more_rps` costs extra."""

    servers: float
    base_rps: float
    more_rps: float = 0.0
    servers_per_rps: float = 0.0

    @classmethod
    def flexible(cls, facility: Facility, level: int) -> "Supply":
        """A facility at one level, with fractional servers and its capacity taken as a straight line."""
        if level == CLOSED:
            return cls(facility.fewest, 0.0)
        most = facility.most_useful(level)
        most_rps, some = facility.capacity(level, most), max(facility.fewest_open, most // 2)
        if some == most or most_rps <= facility.capacity(level, some):
            return cls(some, most_rps)
        each_rps = (most_rps - facility.capacity(level, some)) / (most - some)
        fewest = max(facility.fewest_open, most - most_rps / each_rps)
        more_rps = each_rps * (most - fewest)
        return cls(fewest, max(0.0, most_rps - more_rps), more_rps, 1 / each_rps)


class Distribution:
    """With a `penalty`, demand may go unserved at that cost per req/s; dual prices then show who is short."""

    def __init__(self, network: Network, typical_cost_per_rps: float, penalty: float | None = None) -> None:
        self.network = network
        self.levels = [CLOSED] * len(network.facilities)
        self._costs = np.array([facility.cost for facility in network.facilities], dtype=float)
        self._servers = np.array([facility.fewest for facility in network.facilities], dtype=float)
        # HiGHS's tolerances are absolute, so flows and costs are scaled to suit them.
        self._unit_rps = float(network.demand.mean()) / 1000
        self._unit_cost = typical_cost_per_rps or 1.0
        demand, facility_count = network.demand / self._unit_rps, len(network.facilities)
        program = Program()
        self._flows = program.columns(len(network.pair_facility), high=0.0)
        self._base = program.columns(facility_count, high=0.0)
        self._bought = program.columns(facility_count, high=0.0)
        short = program.columns(
            len(demand), (penalty or 0.0) / self._unit_cost, high=0.0 if penalty is None else INFINITY
        )
        clients, facilities = program.rows(len(demand), demand, demand), program.rows(facility_count, 0.0, 0.0)
        program.put(clients[network.pair_client], self._flows, 1)
        program.put(clients, short, 1)
        program.put(facilities[network.pair_facility], self._flows, 1)
        program.put(facilities, self._base, -1)
        program.put(facilities, self._bought, -1)
        self._extend(program)
        self._highs = program.load(**_WARM_OPTIONS)

    def _extend(self, program: Program) -> None:
        """A subclass adds its own columns and rows here."""

    def set_level(self, index: int, level: int) -> None:
        facility, first = self.network.facilities[index], self.network.first_pair[index]
        old, new = (0 if at == CLOSED else facility.ends[at] for at in (self.levels[index], level))
        if old != new:
            changed = self._flows[first + min(old, new) : first + max(old, new)]
            set_upper_bounds(self._highs, changed, INFINITY if new > old else 0.0)
        self.levels[index] = level

    def set_supply(self, index: int, supply: Supply) -> None:
        self._servers[index], bought = supply.servers, int(self._bought[index])
        self._highs.changeColBounds(int(self._base[index]), 0.0, supply.base_rps / self._unit_rps)
        self._highs.changeColBounds(bought, 0.0, supply.more_rps / self._unit_rps)
        self._highs.changeColCost(bought, self._costs[index] * supply.servers_per_rps / self._unit_cost)

    def solve(self, budget: Budget) -> float | None:
        """The cost of the servers plus the penalties; None if there is no answer in time."""
        if not run_lp(self._highs, budget):
            return None
        variable = float(self._highs.getObjectiveValue()) * self._unit_rps * self._unit_cost
        return variable + float(self._costs @ self._servers)

    def flows(self) -> Floats:
        return values_of(self._highs)[self._flows] * self._unit_rps

    def loads(self, flows: Floats) -> Floats:
        return np.add.reduceat(flows, self.network.first_pair[:-1])

    def prices(self) -> Floats:
        """What one more req/s from each client would cost."""
        duals: Floats = np.array(self._highs.getSolution().row_dual[: len(self.network.clients)])
        return duals * self._unit_cost

    def server_prices(self) -> Floats:
        """What one more server at each facility would cost."""
        return self._costs
