"""A pool of feasibility cuts, which rejects most infeasible fleets without solving the LP.

Every set of clients needs enough capacity within its reach (Hall's condition). When the LP finds a fleet
infeasible, its dual prices identify a set that lacks it. That set's condition is kept as a cut.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from vsps.model.arrays import Floats, Ints
from vsps.solvers import tuning
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution, Supply
from vsps.solvers.lp.network import CLOSED, Network


class CutPool:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._lp = Distribution(network, 1.0, penalty=1.0)
        self._found = 0
        self._demand = np.zeros(tuning.MAX_CUTS)
        # For each facility, level and set: the set's demand within reach. The last level is CLOSED.
        self._within = [np.zeros((facility.levels + 1, tuning.MAX_CUTS)) for facility in network.facilities]

    @property
    def demand(self) -> Floats:
        return self._demand[: self._found]

    def within(self, index: int) -> Floats:
        return self._within[index][:, : self._found]

    def route(self, levels: Sequence[int], servers: Sequence[int], budget: Budget) -> Floats | None:
        """Flows that serve everyone with this fleet; if there are none, the violated cuts join the pool."""
        lp = self._lp
        for index, facility in enumerate(self.network.facilities):
            lp.set_level(index, levels[index] if servers[index] else CLOSED)
            lp.set_supply(index, Supply(0, facility.capacity(levels[index], servers[index])))
        if lp.solve(budget) is None:
            return None
        flows, demand = lp.flows(), self.network.demand
        short = np.bincount(self.network.pair_client, flows, len(demand)) < demand * (1 - 1e-8)
        if not short.any():
            return flows
        part = self._components(lp.prices() > 0.5)
        for label in np.unique(part[short]):
            self._add_cut(np.where(part == label, demand, 0.0))
        return None

    def _components(self, undersupplied: NDArray[np.bool_]) -> Ints:
        """Labels that split the undersupplied clients into groups with no facility in common."""
        network = self.network
        sizes = [
            0 if k == CLOSED else facility.ends[k]
            for facility, k in zip(network.facilities, self._lp.levels, strict=True)
        ]
        in_reach = np.arange(len(network.pair_facility)) < (network.first_pair[:-1] + sizes)[network.pair_facility]
        linked, nodes = in_reach & undersupplied[network.pair_client], len(undersupplied) + len(sizes)
        ends = network.pair_client[linked], len(undersupplied) + network.pair_facility[linked]
        graph = coo_array((np.ones(len(ends[0])), ends), shape=(nodes, nodes))
        labels: Ints = connected_components(graph, directed=False)[1]
        return labels[: len(undersupplied)]

    def _add_cut(self, demand: Floats) -> None:
        slot = self._found % tuning.MAX_CUTS
        self._found += 1
        self._demand[slot] = demand.sum()
        for facility, within in zip(self.network.facilities, self._within, strict=True):
            within[:-1, slot] = demand[facility.clients].cumsum()[facility.ends - 1]
