"""What a facility with a tariff pays beyond its fewest units: with fractions of servers, and with whole ones."""

import math
from functools import cached_property, lru_cache

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.model.tariff import UNIT_TOLERANCE, Offer, Tariff
from vsps.model.units import parts_of
from vsps.solvers import tuning
from vsps.solvers.lp.highs import Program


class Curve:
    """With fractions of servers the cost is convex: a unit costs `prices[k]` from `starts[k]` on.

    With whole servers it is a staircase on or above that. A rung is the last count of one of its steps.
    Neither cost is ever above the true one, so bounds built on them hold.
    """

    def __init__(self, tariff: Tariff, fewest: int, limit: int, most_useful: int) -> None:
        if limit > tariff.most_units + UNIT_TOLERANCE:
            # A count beyond the tariff costs all that there is.
            whole = Offer("", limit - tariff.least_units, sum(o.price * o.most for o in tariff.offers), 1)
            tariff = Tariff((*tariff.offers, whole), tariff.running)
        self.tariff, self._most = tariff, most_useful
        # What the offers cost at the fewest units.
        self.paid = tariff.mix(fewest).cost - tariff.fractional_cost(0)
        starts, prices, costs = [float(fewest)], [0.0], [0.0]
        start, cost = tariff.least_units, -self.paid
        for end, price in tariff.pieces:
            after = cost + price * (end - start)
            if after > 0 and price:
                starts.append(max(start - min(cost, 0.0) / price, fewest))
                prices.append(price)
                costs.append(max(cost, 0.0))
            if end >= most_useful and len(prices) > 1:
                break
            start, cost = end, after
        # The count up to which nothing more is paid.
        self.free = starts[1] if len(starts) > 1 else float(limit)
        skipped = int(len(starts) > 1 and starts[1] <= fewest)
        self.starts, self.prices, self._costs = (np.array(each[skipped:]) for each in (starts, prices, costs))

    def fractional(self, counts: Floats | Ints) -> Floats:
        """Beyond the limit, the last price goes on."""
        beyond = np.maximum(counts - self.starts[-1], 0.0)
        costs: Floats = np.interp(counts, self.starts, self._costs) + self.prices[-1] * beyond
        return costs

    def whole(self, counts: Ints) -> Floats:
        staircase = self.staircase
        return np.where(counts < len(staircase), staircase.take(counts, mode="clip"), self.fractional(counts))

    @cached_property
    def staircase(self) -> Floats:
        """By count, from 0. It ends early in a fleet so large that whole servers hardly matter."""
        # Rounding up lets one table serve while demand moves.
        costs = _staircase(self.tariff, min(1 << self._most.bit_length(), tuning.STAIRCASE_CELLS))[: self._most + 1]
        least = self.fractional(np.arange(len(costs)))
        return np.maximum(np.where(costs > self.paid * (1 + 1e-12), costs - self.paid, 0.0), least * (1 - 1e-11))

    @cached_property
    def rungs(self) -> Ints:
        return np.flatnonzero(np.diff(self.staircase, append=np.inf) > 1e-11 * self.staircase)

    @cached_property
    def kinks(self) -> set[int]:
        """Between two neighbours of these whole counts, the fractional cost of a whole count is on a straight line."""
        return {whole(start) for start in self.starts.tolist() for whole in (math.floor, math.ceil)}

    def offers(self, most: int) -> list[Offer]:
        """Without the servers that no count up to `most` needs."""
        return [o._replace(most=min(o.most, math.ceil(most / o.size))) for o in self.tariff.offers if o.most]

    def buy(self, program: Program, most: int, scale: float, whole: bool = False) -> tuple[Ints, Ints]:
        """Adds a column for each offer, at `scale` times its price. They cost `paid` at the fewest units.

        Returns a row, in which the caller puts a count of up to `most`, and the columns.
        """
        sizes, prices, counts = np.array([offer[1:] for offer in self.offers(most)]).reshape(-1, 3).T
        bought = program.columns(len(sizes), scale * prices, high=counts, whole=whole)
        row = program.rows(1, high=self.tariff.least_units + UNIT_TOLERANCE)
        program.put(row, bought, -sizes)
        return row, bought

    @cached_property
    def server(self) -> Offer:
        """A typical one: that with the cheapest units, among those that are not free and not larger than of use."""
        priced = [offer for offer in self.tariff.offers if offer.price and offer.most]
        return min(priced, key=lambda o: o.price / min(o.size, self._most), default=Offer("", 1.0, 0.0, 0))


@lru_cache(maxsize=256)
def _staircase(tariff: Tariff, most: int) -> Floats:
    """What the offers of the cheapest mix cost, for each count up to `most`: a knapsack, by dynamic programming.

    It is exact where all sizes lie on its grid, and rounds them up where they do not.
    """
    grid = min(parts_of(offer.size for offer in (*tariff.running, *tariff.offers)), tuning.STAIRCASE_CELLS // most)
    costs = np.full(most * grid + 1, np.inf)
    costs[0] = 0.0
    for offer in tariff.offers:
        left, count = min(offer.most, math.ceil(most / offer.size)), 1
        # Lots of 1, 2, 4 and so on make up any count.
        while count := min(count, left):
            cells, price = min(math.ceil(count * offer.size * grid - 1e-7), len(costs)), count * offer.price
            costs[cells:] = np.minimum(costs[cells:], costs[:-cells] + price)
            np.minimum(costs[:cells], price, out=costs[:cells])
            left, count = left - count, 2 * count
    wanted = np.ceil((np.arange(most + 1) - tariff.least_units) * grid - 1e-4)
    return costs[np.maximum(wanted, 0).astype(np.int64)]
