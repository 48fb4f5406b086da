"""The Lagrangian relaxation: a dual price on each client's demand replaces the constraint to serve it.

That leaves one subproblem for each facility: pick a reach and a server count, and fill that capacity
with the best-paying clients in reach, which is a fractional knapsack. A client pays its price less its traffic cost
there. The subproblem's value is server cost minus that income. The priced demand plus the subproblems' values
is a lower bound, for any prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.solvers import tuning
from vsps.solvers.lp.curve import Curve
from vsps.solvers.lp.network import Facility, Network


@dataclass(frozen=True, eq=False)
class Band:
    """Levels `near` to `far` of a facility, evaluated as one to save work.

    A band has the clients of its farthest level and the capacity of its nearest. It is thus at least
    as good as each of its levels, which keeps the lower bound valid. A band of one level is exact.
    """

    facility: int
    near: int
    far: int
    # One entry per point: `servers` at `cost` carry `capacity`, and up to `more_rps` can be added at `cost_per_rps`.
    servers: Ints
    cost: Floats
    capacity: Floats
    more_rps: Floats
    cost_per_rps: Floats

    @classmethod
    def of(cls, network: Network, index: int, near: int, far: int) -> "Band":
        facility = network.facilities[index]
        low, high = facility.fewest_open, facility.servers_for(near, facility.demand_within[far])
        counts, rates = facility.knots(near, low, high, tuning.KNOT_TOLERANCE_SERVERS)
        few_pairs = len(network.pair_facility) < tuning.WHOLE_SERVER_MAX_PAIRS
        if facility.curve:
            servers, cost, first_run = _points(facility.curve, counts, tuning.WHOLE_SERVER_RUNGS if few_pairs else 0)
            cost += facility.cost * facility.fewest
        else:
            last_whole = min(high, low + (tuning.WHOLE_SERVER_COUNTS if few_pairs else 0))
            servers = np.array([*range(low, last_whole + 1), *(count for count in counts if count > last_whole)])
            cost, first_run = facility.cost * servers.astype(np.float64), 0
        capacity = np.interp(servers, counts, rates)
        steps, rises = _to_next(servers), _to_next(capacity)
        more_rps = np.where(steps > 1, rises, 0.0)
        more_rps[:first_run] = 0.0
        added_cost = _to_next(cost) if facility.curve else facility.cost * steps
        cost_per_rps = added_cost / np.where(more_rps > 0, more_rps, np.inf)
        most_rps = facility.demand_within[far]
        capacity = np.minimum(capacity, most_rps)
        return cls(index, near, far, servers, cost, capacity, np.minimum(more_rps, most_rps - capacity), cost_per_rps)

    def overestimate(self, facility: Facility, servers: int) -> float:
        """The share of this band's capacity that its far level does not have."""
        near = facility.capacity(self.near, servers)
        return 1 - facility.capacity(self.far, servers) / near if near else 0.0


def _points(curve: Curve, knots: list[int], most_rungs: int) -> tuple[Ints, Floats, int]:
    """Counts from the first knot to the last, and their costs: first some rungs, and from the index given on, runs."""
    low, high = knots[0], knots[-1]
    rungs = []
    if most_rungs:
        useful = curve.rungs[np.searchsorted(curve.rungs, low) : np.searchsorted(curve.rungs, high) + 1]
        rungs = np.minimum(useful[:most_rungs], high).tolist()
    first = rungs[-1] + 1 if rungs else low
    counts = np.array(rungs + sorted({count for count in (first, *knots, *curve.kinks) if first <= count <= high}))
    costs = curve.fractional(counts)
    if rungs:
        costs[: len(rungs)] = curve.whole(counts[: len(rungs)])
    return counts, costs, len(rungs)


def _to_next(values: Floats | Ints) -> Floats:
    """From each to the next, and 0 from the last. `np.diff` takes several times as long on so few."""
    steps = np.zeros(len(values))
    steps[:-1] = values[1:] - values[:-1]
    return steps


@dataclass(frozen=True)
class SubproblemSolution:
    """The subproblems' optima at given prices. `chosen` holds one point for each facility that opens."""

    bound: float
    supplied: Floats
    chosen: Ints
    point_values: Floats
    facility_values: Floats


class Relaxation:
    """Solves all subproblems at once, vectorised over their bands.

    A point is one server count of one band, or the start of a run of counts over which capacity is linear.
    """

    def __init__(self, network: Network, bands: Sequence[Band]) -> None:
        """`bands` come facility by facility, with at least one for each."""
        self.network, self.bands = network, bands
        # The knapsacks' items are the pairs. Without traffic costs a client pays the same anywhere, and is one item.
        if network.pair_cost.any():
            self._item_client, self._item_cost = network.pair_client, network.pair_cost
            items = np.arange(len(network.pair_client))
        else:
            self._item_client, self._item_cost = np.arange(len(network.clients)), np.zeros(len(network.clients))
            items = network.pair_client
        members = [items[network.pairs_of(b.facility)][: network.facilities[b.facility].ends[b.far]] for b in bands]
        sizes, counts = np.array([len(m) for m in members]), np.array([len(b.servers) for b in bands])
        self._shift = len(self._item_client).bit_length()
        key_type = np.int32 if len(bands) << self._shift < 2**31 else np.int64
        self._entry_item = np.concatenate(members)
        self._entry_key = (np.repeat(np.arange(len(bands)), sizes) << self._shift).astype(key_type)
        self.size = int(sizes.sum() + counts.sum())
        self._band_size, self._band_entry = sizes, np.cumsum(sizes) - sizes
        self.band_point: Ints = np.cumsum(counts) - counts
        self.band_facility: Ints = np.array([b.facility for b in bands])
        self.point_band: Ints = np.repeat(np.arange(len(bands)), counts)
        servers = np.concatenate([b.servers for b in bands])
        self._point_facility = self.band_facility[self.point_band]
        self._facility_point = np.searchsorted(self._point_facility, np.arange(len(network.facilities)))
        self._point_capacity = np.concatenate([b.capacity for b in bands])
        self._point_cost = np.concatenate([b.cost for b in bands])
        more_rps = np.concatenate([b.more_rps for b in bands])
        self._runs = np.flatnonzero(more_rps)
        self._run_rps, self._run_cost_per_rps = (
            more_rps[self._runs],
            np.concatenate([b.cost_per_rps for b in bands])[self._runs],
        )
        # The largest count that each point stands for.
        self.point_tops: Ints = servers[np.arange(len(servers)) + (more_rps > 0)]
        self._run_key = (self.point_band[self._runs] << self._shift).astype(key_type)
        self.closed_values: Floats = np.array([s.cost * s.fewest for s in network.facilities], dtype=float)

    def solve(self, prices: Floats) -> SubproblemSolution:
        network = self.network
        pays = prices[self._item_client] - self._item_cost
        order = np.argsort(-pays)
        pays, client = pays[order], self._item_client[order]
        rank = np.empty(len(pays), self._entry_key.dtype)
        rank[order] = np.arange(len(pays))
        # One sort puts every band's clients in order of pay; running sums then give all the knapsacks.
        keys = np.sort(self._entry_key | rank[self._entry_item])
        ranks = keys & ((1 << self._shift) - 1)
        demand = network.demand[client]
        income = demand * np.maximum(pays, 0.0)
        demand_sum, income_sum = np.zeros(len(ranks) + 1), np.zeros(len(ranks) + 1)
        np.cumsum(demand.take(ranks), out=demand_sum[1:])
        np.cumsum(income.take(ranks), out=income_sum[1:])
        filled_to = demand_sum[self._band_entry][self.point_band] + self._point_capacity
        # Capacity is added along a run while the next client's pay exceeds its cost per req/s.
        paying = np.searchsorted(-pays, -self._run_cost_per_rps).astype(keys.dtype)
        bought = demand_sum[np.searchsorted(keys, self._run_key + paying)] - filled_to[self._runs]
        bought = np.minimum(np.maximum(bought, 0.0), self._run_rps)
        filled_to[self._runs] += bought
        earned = np.interp(filled_to, demand_sum, income_sum) - income_sum[self._band_entry][self.point_band]
        values = self._point_cost - earned
        values[self._runs] += bought * self._run_cost_per_rps

        best = np.minimum.reduceat(values, self._facility_point)
        ties = np.flatnonzero(values == best[self._point_facility])
        chosen = ties[np.searchsorted(ties, self._facility_point)][best < self.closed_values]
        bands = self.point_band[chosen]
        sizes = self._band_size[bands]
        entries = np.arange(sizes.sum()) + np.repeat(self._band_entry[bands] - np.cumsum(sizes) + sizes, sizes)
        left = np.repeat(filled_to[chosen], sizes) - demand_sum[entries]
        taken = np.minimum(np.maximum(left, 0.0), demand[ranks[entries]]) * (pays[ranks[entries]] >= 0)
        supplied = np.bincount(client[ranks[entries]], taken, len(prices)).astype(float)
        facility_values = np.minimum(best, self.closed_values)
        # The last term covers the rounding in the running sums.
        bound = network.demand @ prices + facility_values.sum() + network.offset - 1e-13 * income_sum[-1]
        return SubproblemSolution(float(bound), supplied, chosen, values, facility_values)
