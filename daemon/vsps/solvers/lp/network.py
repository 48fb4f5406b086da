"""The problem as arrays, seen from each datacenter: its clients by distance, and its possible reaches."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.model.bill import least_cost
from vsps.model.capacity import has_economies_of_scale
from vsps.model.plan import Flows, Plan, load_and_reach
from vsps.model.problem import LOAD_TOLERANCE, Problem
from vsps.model.units import require_units
from vsps.solvers.lp.curve import Curve

# The level of a datacenter that takes no traffic.
CLOSED = -1


@dataclass
class Facility:
    """A datacenter as in facility location, with the clients that it can serve, nearest first.

    A level is one of its possible reaches. Level k serves the clients within `reach_ms[k]`: the first `ends[k]`.
    Reserved servers count as a minimum: a plan that runs fewer costs the same.
    With a tariff, its "servers" are units, `cost` is that of the cheapest, and `curve` has what they really cost.
    """

    problem: Problem
    name: str
    clients: Ints
    ends: Ints
    reach_ms: list[float]
    demand_within: list[float]
    _knots: dict[tuple[int, int, int, float], tuple[list[int], list[float]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        dc = self.problem.datacenters[self.name]
        self.cost, self.fewest, self.limit = dc.cost_per_hour, dc.paid_for, dc.limit
        self.fewest_open = max(1, self.fewest)
        self.levels = len(self.reach_ms)
        self._convex, self._tariff = has_economies_of_scale(dc.capacity), dc.tariff

    @cached_property
    def curve(self) -> Curve | None:
        if self._tariff is None:
            return None
        return Curve(self._tariff, self.fewest, self.limit, self.most_useful(self.levels - 1))

    def rung_from(self, servers: int) -> int:
        """The largest useful count that costs no more than this one."""
        if self.curve is None or servers >= self.curve.rungs[-1]:
            return servers
        return int(self.curve.rungs[np.searchsorted(self.curve.rungs, servers)])

    def rung_below(self, servers: int) -> int:
        """The largest count up to this one after which the cost steps up, if there is any."""
        if self.curve is None or servers >= self.curve.rungs[-1]:
            return servers
        return int(self.curve.rungs[max(int(np.searchsorted(self.curve.rungs, servers, side="right")) - 1, 0)])

    def capacity(self, level: int, servers: int) -> float:
        return 0.0 if level == CLOSED else self.problem.capacity_rps(self.name, servers, self.reach_ms[level])

    def servers_for(self, level: int, load_rps: float) -> int:
        """A count that carries a load at this level without relying on the load tolerance, or the facility's limit."""
        needed = self.problem.servers_for(self.name, load_rps * (1 + 2 * LOAD_TOLERANCE), self.reach_ms[level])
        return min(max(needed, self.fewest_open), self.limit)

    def most_useful(self, level: int) -> int:
        return self.servers_for(level, self.demand_within[level])

    def servers_per_rps(self) -> Floats:
        """For each client, roughly what a req/s takes if the facility reaches no farther than that client."""
        levels = sorted({round(share * (self.levels - 1)) for share in (0, 0.3, 0.6, 0.8, 0.9, 1)})
        counts = {level: self.most_useful(level) for level in levels}
        rates = [min(self.capacity(k, m), 2 * self.demand_within[-1]) / m for k, m in counts.items()]
        rate: Floats = np.interp(np.arange(len(self.clients)), self.ends[levels] - 1, rates)
        return 1 / np.maximum(rate, 1e-12)

    def level_at(self, reach_ms: float) -> int:
        return int(np.searchsorted(self.reach_ms, reach_ms, side="right")) - 1

    def knots(self, level: int, low: int, high: int, tolerance: float) -> tuple[list[int], list[float]]:
        """Server counts and capacities whose chords follow the curve to within `tolerance` servers.

        The chords are never below the curve at a whole count, so bounds built on them hold.
        """
        key = (level, low, high, tolerance)
        if key not in self._knots:
            points = {count: self.capacity(level, count) for count in (low, high)}
            if self._convex:
                self._subdivide(level, low, high, tolerance, points)
            else:
                points.update((count, self.capacity(level, count)) for count in range(low + 1, high))
            counts = _corners(points)
            self._knots[key] = counts, [points[count] for count in counts]
        return self._knots[key]

    def _subdivide(self, level: int, low: int, high: int, tolerance: float, points: dict[int, float]) -> None:
        if high - low < 2:
            return
        middle = (low + high) // 2
        rps = self.capacity(level, middle)
        slope = (points[high] - points[low]) / (high - low)
        # A convex curve's largest distance below its chord is at most three times that near the middle.
        if 3 * (points[low] + slope * (middle - low) - rps) > tolerance * slope + 1e-12 * points[high]:
            points[middle] = rps
            self._subdivide(level, low, middle, tolerance, points)
            self._subdivide(level, middle, high, tolerance, points)


def _corners(points: dict[int, float]) -> list[int]:
    """The counts at which the curve bends."""
    kept: list[int] = []
    for count in sorted(points):
        if len(kept) >= 2:
            first, middle = kept[-2:]
            chord = points[first] + (points[count] - points[first]) * (middle - first) / (count - first)
            if abs(chord - points[middle]) <= 1e-13 * points[count]:
                kept.pop()
        kept.append(count)
    return kept


class Network:
    """Holds only the clients that have demand and a usable datacenter.

    A plan that serves them costs `offset`, plus each facility's `cost` times its count, plus `pair_cost` times flows.
    A facility with a curve pays `cost` only for its fewest servers, and the curve's for the rest.
    """

    def __init__(self, problem: Problem) -> None:
        require_units(problem)
        self.problem = problem
        self.clients = [c for c, rps in problem.demand_rps.items() if rps > 0 and problem.usable[c]]
        self.demand: Floats = np.array([problem.demand_rps[c] for c in self.clients], dtype=float)
        tables, names = [problem.usable[client] for client in self.clients], list(problem.datacenters)
        numbers = {name: number for number, name in enumerate(names)}
        client = np.repeat(np.arange(len(tables)), [len(table) for table in tables]).astype(np.int64)
        dc = np.fromiter(map(numbers.__getitem__, chain.from_iterable(tables)), np.int64, len(client))
        rtt_ms = np.fromiter(chain.from_iterable(table.values() for table in tables), float, len(client))
        # One pair for each usable (facility, client), facility by facility and nearest first.
        order = np.lexsort((rtt_ms, dc))
        used, sizes = np.unique(dc, return_counts=True)
        self.first_pair: Ints = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
        self.pair_facility: Ints = np.repeat(np.arange(len(sizes)), sizes)
        self.pair_client: Ints = client[order]
        self.pair_rtt_ms: Floats = rtt_ms[order]
        self.pair_cost: Floats = self._extra_traffic_costs(client)[order]
        self.facilities = [self._facility(names[number], self.pairs_of(n)) for n, number in enumerate(used.tolist())]
        self.floor = least_cost(problem)
        self.offset = self.floor - sum(facility.cost * facility.fewest for facility in self.facilities)

    @cached_property
    def pair_level(self) -> Ints:
        """The nearest level of its facility that reaches each pair."""
        return np.concatenate([np.repeat(np.arange(f.levels), np.diff(f.ends, prepend=0)) for f in self.facilities])

    @cached_property
    def typical_sizes(self) -> Floats:
        """By facility, the count that one real server stands for. Searches take their scale from it."""
        return np.array([max(each.curve.server.size, 1.0) if each.curve else 1.0 for each in self.facilities])

    @cached_property
    def typical_costs(self) -> Floats:
        each_unit = [f.curve.server.price / f.curve.server.size if f.curve else f.cost for f in self.facilities]
        return self.typical_sizes * each_unit

    def server_cost(self, servers: Ints) -> float:
        """Of an average real server of this fleet."""
        real = servers / self.typical_sizes
        return float(self.typical_costs @ real / real.sum())

    def mean_servers(self, servers: Ints) -> float:
        """The real servers of an average facility that has any."""
        return float((servers / self.typical_sizes).sum() / max(1, (servers > 0).sum()))

    def pairs_of(self, index: int) -> slice:
        return slice(self.first_pair[index], self.first_pair[index + 1])

    def _extra_traffic_costs(self, pair_client: Ints) -> Floats:
        """Client by client: what a req/s costs on each pair, above that client's cheapest."""
        problem = self.problem
        if not problem.kb_per_request or not self.clients:
            return np.zeros(len(pair_client))
        costs = np.array([problem.traffic_cost(client, dc) for client in self.clients for dc in problem.usable[client]])
        least = np.minimum.reduceat(costs, np.searchsorted(pair_client, np.arange(len(self.clients))))
        extra: Floats = costs - least[pair_client]
        return extra

    def _facility(self, name: str, pairs: slice) -> Facility:
        clients, rtt_ms = self.pair_client[pairs], self.pair_rtt_ms[pairs]
        last = np.append(np.flatnonzero(rtt_ms[1:] > rtt_ms[:-1]), len(rtt_ms) - 1)
        within = np.cumsum(self.demand[clients])[last].tolist()
        return Facility(self.problem, name, clients, last + 1, rtt_ms[last].tolist(), within)

    def levels_of(self, routes: Flows) -> Ints:
        _, reach = load_and_reach(self.problem, routes)
        return np.array([each.level_at(reach[each.name]) if each.name in reach else CLOSED for each in self.facilities])

    def servers_of(self, plan: Plan) -> Ints:
        return np.array([max(plan.servers[facility.name], facility.fewest) for facility in self.facilities])

    def routes_of(self, flows: Floats) -> Flows:
        """Routes from the req/s on each pair, with a solver's rounding taken out."""
        wanted = self.demand[self.pair_client]
        flows = np.where(flows > 1e-8 * wanted, flows, 0.0)
        routed = np.bincount(self.pair_client, flows, len(self.clients))[self.pair_client]
        whole = routed >= wanted * (1 - 1e-7)
        flows[whole] *= wanted[whole] / routed[whole]
        routes: Flows = {}
        for pair in np.flatnonzero(flows).tolist():
            client, facility = self.clients[self.pair_client[pair]], self.facilities[self.pair_facility[pair]]
            routes.setdefault(client, {})[facility.name] = float(flows[pair])
        return routes
