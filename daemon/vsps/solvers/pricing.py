"""With a price on each client's demand, every site can be solved alone: the Lagrangian relaxation.

A site picks a reach and a server count, and fills that capacity with the best-paying clients in
reach. The demand's total price plus each site's best (cost − income) is a lower bound, for any prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsps.solvers.network import Floats, Ints, Network, Site

_KNOT_TOLERANCE = 0.02
# Above this, counts are priced in brackets of 1 part in this many, each at its most hopeful.
_EXACT_COUNTS = 1000


@dataclass(frozen=True, eq=False)
class Band:
    """Levels `near` to `far` of a site, priced as one: the far one's clients with the near one's capacity.

    That flatters each of them, which keeps the bound valid. A band of one level is exact.
    """

    site: int
    near: int
    far: int
    servers: Ints
    capacity: Floats

    @classmethod
    def of(cls, network: Network, index: int, near: int, far: int) -> "Band":
        site = network.sites[index]
        low, high = site.fewest_open, site.servers_for(near, site.demand_within[far])
        servers = _counts(low, high)
        bracket_tops = np.append(servers[1:] - 1, high)
        capacity = np.interp(bracket_tops, *site.knots(near, low, high, _KNOT_TOLERANCE))
        return cls(index, near, far, servers, np.minimum(capacity, site.demand_within[far]))

    def flattery(self, site: Site, servers: int) -> float:
        """The share of this band's capacity that its far level does not have."""
        near = site.capacity(self.near, servers)
        return 1 - site.capacity(self.far, servers) / near if near else 0.0


def _counts(low: int, high: int) -> Ints:
    exact = np.arange(low, max(low, min(high, _EXACT_COUNTS)) + 1)
    if high == exact[-1]:
        return exact
    steps = int(np.log(high / exact[-1]) * _EXACT_COUNTS) + 2
    return np.union1d(exact, np.geomspace(exact[-1], high, steps).round().astype(np.int64))


@dataclass(frozen=True)
class Response:
    """What the sites do at some prices. `chosen` holds one point for each site that opens."""

    bound: float
    supplied: Floats
    chosen: Ints
    point_values: Floats
    site_values: Floats


class Market:
    """Prices many bands at once. A point is one server count of one band."""

    def __init__(self, network: Network, bands: Sequence[Band]) -> None:
        """`bands` come site by site, with at least one for each."""
        self.network, self.bands = network, bands
        members = [network.sites[b.site].clients[: network.sites[b.site].ends[b.far]] for b in bands]
        sizes, counts = np.array([len(m) for m in members]), np.array([len(b.servers) for b in bands])
        self._shift = len(network.clients).bit_length()
        key_type = np.int32 if len(bands) << self._shift < 2**31 else np.int64
        self._entry_client = np.concatenate(members)
        self._entry_key = (np.repeat(np.arange(len(bands)), sizes) << self._shift).astype(key_type)
        self._band_size, self._band_entry = sizes, np.cumsum(sizes) - sizes
        self.band_point: Ints = np.cumsum(counts) - counts
        self.band_site: Ints = np.array([b.site for b in bands])
        self.point_band: Ints = np.repeat(np.arange(len(bands)), counts)
        self.point_servers: Ints = np.concatenate([b.servers for b in bands])
        self._point_site = self.band_site[self.point_band]
        self._site_point = np.searchsorted(self._point_site, np.arange(len(network.sites)))
        self._point_capacity = np.concatenate([b.capacity for b in bands])
        self._point_cost = np.array([s.cost for s in network.sites])[self._point_site] * self.point_servers
        self.closed_values: Floats = np.array([s.cost * s.fewest for s in network.sites], dtype=float)

    def respond(self, prices: Floats) -> Response:
        network = self.network
        by_price = np.argsort(-prices)
        rank = np.empty(len(prices), self._entry_key.dtype)
        rank[by_price] = np.arange(len(prices))
        # One sort puts every band's clients in order of price; running sums then give all the knapsacks.
        ranks = np.sort(self._entry_key | rank[self._entry_client]) & ((1 << self._shift) - 1)
        demand, income = network.demand[by_price], (network.demand * prices)[by_price]
        demand_sum, income_sum = np.zeros(len(ranks) + 1), np.zeros(len(ranks) + 1)
        np.cumsum(demand.take(ranks), out=demand_sum[1:])
        np.cumsum(income.take(ranks), out=income_sum[1:])
        filled_to = demand_sum[self._band_entry][self.point_band] + self._point_capacity
        earned = np.interp(filled_to, demand_sum, income_sum) - income_sum[self._band_entry][self.point_band]
        values = self._point_cost - earned

        best = np.minimum.reduceat(values, self._site_point)
        ties = np.flatnonzero(values == best[self._point_site])
        chosen = ties[np.searchsorted(ties, self._site_point)][best < self.closed_values]
        bands = self.point_band[chosen]
        sizes = self._band_size[bands]
        entries = np.arange(sizes.sum()) + np.repeat(self._band_entry[bands] - np.cumsum(sizes) + sizes, sizes)
        left = np.repeat(filled_to[chosen], sizes) - demand_sum[entries]
        taken = np.minimum(np.maximum(left, 0.0), demand[ranks[entries]])
        supplied = np.bincount(by_price[ranks[entries]], taken, len(prices)).astype(float)
        site_values = np.minimum(best, self.closed_values)
        # The last term covers the rounding in the running sums.
        bound = income.sum() + site_values.sum() + network.idle_cost - 1e-13 * income_sum[-1]
        return Response(float(bound), supplied, chosen, values, site_values)
