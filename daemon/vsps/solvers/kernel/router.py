"""The kernel, loaded with one network: routes demand over a fleet, and searches for a cheaper fleet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats, Ints, Mask
from vsps.model.plan import Flows
from vsps.solvers import tuning, work
from vsps.solvers.budget import Budget
from vsps.solvers.kernel.runtime import Instance
from vsps.solvers.kernel.table import capacity_table
from vsps.solvers.lp.network import CLOSED, Network

# In place of a count: servers are bought in fractions, between `paid_for` and `limit`.
FLEXIBLE = -1
# In place of a limit. A facility with a limit of 0 keeps its reach, and shows in the bottlenecks that it could relieve.
LOST = -1
# A run is made in slices, each at one temperature. Between them the budget is checked.
_SLICES, _LEAST_STEPS, _MOST_STEPS = 24, 1e4, 4e6


class Cooling(NamedTuple):
    """One run of annealing. Each pair holds the value at its start and at its end; temperatures are costs."""

    steps: float
    temperature: tuple[float, float]
    # How much the search minds that servers come whole; see anneal.c. With None they never do.
    rounding_weight: tuple[float, float] | None = None


class Fleet(NamedTuple):
    """`cost` is beyond what is paid for in any case, and includes the penalties."""

    levels: Ints
    servers: Ints
    cost: float


class Bottlenecks(NamedTuple):
    """By facility; see bottlenecks.c. `names` gives its bottleneck, or -1, and `shortage_rps` is by that name."""

    names: Ints
    shortage_rps: Floats
    marginal_rps: Floats
    needed_servers: Floats


def unserved_penalty(network: Network, known_cost: float) -> float:
    """A cost for each unserved req/s that no saving makes up for, given the cost of some plan."""
    typical = (known_cost - network.offset) / float(network.demand.sum()) + float(network.pair_cost.max())
    return tuning.UNSERVED_PENALTY_FACTOR * (typical or 1.0)


class Router:
    """`demand`, `paid_for`, `limit` and `reference` may be changed between solves, which stay warm."""

    def __init__(self, network: Network, penalty: float, budget: Budget) -> None:
        """Demand that goes unserved costs `penalty` for each req/s."""
        self.network, self.penalty, self._kernel = network, penalty, Instance()
        facilities, array = network.facilities, self._kernel.array
        count, clients, pairs = len(facilities), len(network.clients), len(network.pair_client)
        self._knots, table = capacity_table(network)
        self._first_level = np.cumsum([0, *(facility.levels for facility in facilities)])
        self._kernel.call("allocate_problem", count, clients, pairs, *table.shape)
        curves = [facility.curve for facility in facilities]
        kinks = [(curve.starts[1:], curve.prices[:-1]) if curve else ((), ()) for curve in curves]
        stairs = [curve.staircase if curve else () for curve in curves]
        first_kink = np.cumsum([0, *(len(counts) for counts, _ in kinks), 0])
        first_stair = np.cumsum([0, *map(len, stairs)])
        self._kernel.call("allocate_costs", int(first_kink[-1]), int(first_stair[-1]))
        level_ends = [first + facility.ends for first, facility in zip(network.first_pair, facilities, strict=False)]

        def filled(name: str, values: Sequence[float] | Floats | Ints, dtype: type = np.float64) -> Floats:
            view = array(name, np.size(values), dtype)
            view[:] = np.ravel(values)
            return view

        filled("first_pair", network.first_pair, np.int32)
        filled("first_level", self._first_level, np.int32)
        filled("level_end", np.concatenate(level_ends), np.int32)
        filled("pair_client", network.pair_client, np.int32)
        filled("pairs_by_rtt", np.argsort(network.pair_rtt_ms, kind="stable"), np.int32)
        filled("knots", self._knots)
        self._table = filled("capacities", table).reshape(table.shape)
        self.demand = filled("demand", network.demand)
        filled("first_kink", first_kink, np.int32)
        filled("kink_servers", np.concatenate([counts for counts, _ in kinks]))
        filled("kink_cost", np.concatenate([prices for _, prices in kinks]))
        filled("first_stair", first_stair, np.int32)
        filled("stair_cost", np.concatenate(stairs))
        filled("typical_size", network.typical_sizes)
        filled("typical_cost", network.typical_costs)
        filled("smallest_count", [facility.rung_from(1) for facility in facilities])
        self.server_cost = filled("server_cost", [f.curve.prices[-1] if f.curve else f.cost for f in facilities])
        self.paid_for = filled("paid_for", [facility.fewest for facility in facilities])
        self.limit = filled("limit", [facility.limit for facility in facilities])
        self._levels, self._servers = array("fleet_level", count, np.int32), array("fleet_servers", count, np.int32)
        self._flows, self._pair_cost = array("flow", pairs + clients), array("pair_cost", pairs)
        self.reference = array("reference", count)
        self._bottlenecks = Bottlenecks(
            array("bottleneck", count, np.int32), *(array(name, count) for name in Bottlenecks._fields[1:])
        )
        self._price_pairs(network.pair_cost)
        budget.charge(work.setup(network.problem))

    def _price_pairs(self, costs: Floats) -> None:
        """What a req/s costs on each pair from now on. The next solve starts cold."""
        self._pair_cost[:] = costs
        self._kernel.call("reset", self.penalty)

    def ignore_traffic(self) -> None:
        """From now on all pairs are free, as they are after a failure. The flows stay."""
        self._kernel.call("ignore_pair_costs")

    @contextmanager
    def traffic_priced(self, priced: bool, prefer_near: bool = False) -> Iterator[None]:
        """For a router that otherwise ignores traffic. `prefer_near` breaks ties by RTT."""
        costs = self._near_costs() if prefer_near else self.network.pair_cost
        if priced := priced and bool(costs.any()):
            self._price_pairs(costs)
        yield
        if priced:
            self.ignore_traffic()

    def _near_costs(self) -> Floats:
        network = self.network
        return network.pair_cost + 1e-9 * self.penalty * network.pair_rtt_ms / network.problem.sla_ms

    def remember(self) -> None:
        self._kernel.call("remember")

    def undo(self) -> None:
        """Back to the flows at the last `remember`, provided that there was no annealing since."""
        self._kernel.call("undo")

    def start(self, levels: Ints, servers: Ints | int, budget: Budget) -> None:
        """Solve from nothing, with traffic priced."""
        self._price_pairs(self.network.pair_cost)
        self.solve(levels, servers, budget)

    def solve(self, levels: Ints, servers: Ints | int, budget: Budget) -> None:
        """Find the cheapest flows over this fleet."""
        self._levels[:], self._servers[:] = levels, servers
        budget.charge(work.kernel(self._kernel.call("solve")))

    def flows(self) -> Floats:
        return self._flows[: len(self._pair_cost)].copy()

    def unserved_rps(self) -> Floats:
        return self._flows[len(self._pair_cost) :].copy()

    def bottlenecks(self) -> Bottlenecks:
        self._kernel.call("find_bottlenecks")
        return Bottlenecks._make(view.copy() for view in self._bottlenecks)

    def trapped(self) -> Mask:
        """The clients that are unserved, or could only be moved within a bottleneck."""
        network, trapped = self.network, self.unserved_rps() > 0
        full = self.bottlenecks().names >= 0
        trapped[network.pair_client[full[network.pair_facility] & (self.flows() > 0)]] = True
        return trapped

    def anneal(self, cooling: Cooling, seed: int, budget: Budget) -> Fleet:
        """The cheapest fleet found, starting from the last solve's.

        It cools faster if the budget would end first.
        """
        (hot, cold), (first, last) = cooling.temperature, cooling.rounding_weight or (0.0, 0.0)
        cost = self._kernel.call("begin", seed % 2**31, int(cooling.rounding_weight is not None))
        seconds, done = budget.seconds_left, 0.0
        steps = min(cooling.steps, seconds / work.kernel(1)) / _SLICES
        steps = min(max(steps, _LEAST_STEPS), _MOST_STEPS)
        while cost > 0 and done < cooling.steps and not budget.spent:
            progress = max(done / cooling.steps, 1 - budget.seconds_left / seconds if seconds < np.inf else 0.0)
            temperature = hot * (cold / hot) ** progress
            weight = first + (last - first) * progress
            cost = self._kernel.call("anneal", steps, temperature, weight)
            budget.charge(work.kernel(steps))
            done += steps
        return Fleet(self._levels.astype(np.int64), self._servers.astype(np.int64), cost)

    def routes(self, levels: Ints, servers: Ints, budget: Budget) -> Flows:
        """The cheapest routes over a fleet of whole servers. Of equally cheap ones, those with the least RTT."""
        network = self.network
        self.make_exact(levels, servers)
        self._price_pairs(self._near_costs())
        self.solve(levels, servers, budget)
        return network.routes_of(self.flows())

    def make_exact(self, levels: Ints, servers: Ints) -> None:
        """Remove the error of interpolation at this fleet, so that a plan filled to the brim still fits."""
        for index in np.flatnonzero((levels != CLOSED) & (servers > 0)).tolist():
            level, count, knots = int(levels[index]), int(servers[index]), self._knots[index]
            row = self._table[self._first_level[index] + level]
            if count <= knots[-1] and (interpolated := np.interp(count, knots, row)) > 0:
                row *= self.network.facilities[index].capacity(level, count) / interpolated

    def set_linear(self, each_rps: Floats) -> None:
        """Replace the capacity models: every server of a facility carries this much, at any reach."""
        self._table[:] = np.repeat(self._knots * each_rps[:, None], np.diff(self._first_level), axis=0)

    def best_rates_rps(self) -> Floats:
        """For each pair, the most that a server carries if it reaches no farther than that client."""
        network = self.network
        counts = np.repeat(self._knots[:, 1:], np.diff(self._first_level), axis=0)
        by_level = np.maximum((self._table[:, 1:] / counts).max(axis=1), 0.0)
        rates: Floats = by_level[self._first_level[network.pair_facility] + network.pair_level]
        return rates

    def efficient_levels(self, servers: float) -> Ints:
        """For each facility, a level that reaches much demand and costs this many servers little of their capacity."""
        levels, tables = [], np.split(self._table, self._first_level[1:-1])
        sizes = self.network.typical_sizes
        for facility, size, knots, table in zip(self.network.facilities, sizes, self._knots, tables, strict=True):
            count = min(max(servers, 1) * size, knots[-1])
            above = int(np.searchsorted(knots, count))
            share = (count - knots[above - 1]) / (knots[above] - knots[above - 1])
            rps = (1 - share) * table[:, above - 1] + share * table[:, above]
            levels.append((rps * np.power(facility.demand_within, tuning.START_REACH_ELASTICITY)).argmax())
        return np.array(levels)
