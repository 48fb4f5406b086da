"""What capacity costs in a datacenter that has several pools, and the cheapest mix of them.

Capacity is counted in units. One of the datacenter's own servers is one unit, unless `model.units` has split it finer.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

# Units. Sizes such as 1.6 do not add up exactly.
UNIT_TOLERANCE = 1e-7
# Mixes that one search tries. Only many sizes at nearly the same price a unit need more, and then little is at stake.
_MOST_TRIES = 5000
# Answers that one tariff remembers.
_MOST_REMEMBERED = 4096


class Offer(NamedTuple):
    """Up to `most` servers of one pool, each of `size` units and at `price` an hour.

    A pool may have several offers, as its reserved servers and those on demand are. The cheaper ones are taken first.
    """

    pool: str
    size: float
    price: float
    most: int


class Mix(NamedTuple):
    """Servers by pool, and what they cost an hour."""

    servers: Mapping[str, int]
    cost: float


class _Curve:
    """The cost of some offers if servers came in fractions: the cheapest units first."""

    def __init__(self, offers: Iterable[Offer]) -> None:
        self.offers = sorted(offers, key=lambda offer: offer.price / offer.size)
        self.units = list(accumulate((offer.size * offer.most for offer in self.offers), initial=0.0))
        self._costs = list(accumulate((offer.price * offer.most for offer in self.offers), initial=0.0))

    def cost(self, units: float) -> float:
        """Infinite for more than there is."""
        if units <= UNIT_TOLERANCE:
            return 0.0
        if (above := bisect_left(self.units, units - UNIT_TOLERANCE)) == len(self.units):
            return math.inf
        last = self.offers[above - 1]
        return self._costs[above - 1] + (units - self.units[above - 1]) * last.price / last.size

    def servers(self, units: float) -> Iterable[tuple[Offer, float]]:
        for offer, before in zip(self.offers, self.units, strict=False):
            if units > before + UNIT_TOLERANCE:
                yield offer, min((units - before) / offer.size, offer.most)


@dataclass(frozen=True)
class Tariff:
    """`running` are taken whole, as a pool's minimum is. `offers` are taken as far as they are needed."""

    offers: tuple[Offer, ...]
    running: tuple[Offer, ...] = ()

    def __getstate__(self) -> dict[str, tuple[Offer, ...]]:
        """A worker process gets none of the remembered answers, which another thread may be adding to."""
        return {"offers": self.offers, "running": self.running}

    @cached_property
    def _mixes(self) -> dict[float, Mix]:
        return {}

    @cached_property
    def least_units(self) -> float:
        return sum(offer.size * offer.most for offer in self.running)

    @cached_property
    def free_units(self) -> float:
        """Those that cost nothing beyond what is paid in any case."""
        return self.least_units + sum(offer.size * offer.most for offer in self.offers if not offer.price)

    @cached_property
    def most_units(self) -> float:
        return self.least_units + self._curve.units[-1]

    @cached_property
    def pieces(self) -> tuple[tuple[float, float], ...]:
        """The cost curve beyond `least_units`, with fractions of servers: where each piece ends, and a unit's price.

        Prices rise from piece to piece, and no mix costs less than the curve says.
        """
        curve = self._curve
        ends = {o.price / o.size: self.least_units + end for o, end in zip(curve.offers, curve.units[1:], strict=True)}
        return tuple((end, price) for price, end in ends.items())

    @cached_property
    def _curve(self) -> _Curve:
        return _Curve(offer for offer in self.offers if offer.most)

    @cached_property
    def _running_cost(self) -> float:
        return sum(offer.price * offer.most for offer in self.running)

    def fractional_cost(self, units: float) -> float:
        """What `mix` would cost if servers came in fractions."""
        return self._running_cost + self._curve.cost(min(units - self.least_units, self._curve.units[-1]))

    def price_beyond(self, units: float) -> float:
        """Of the next unit after so many, on the curve. Nothing beyond the last."""
        curve = self._curve
        above = bisect_left(curve.units, units - self.least_units + UNIT_TOLERANCE)
        return curve.offers[above - 1].price / curve.offers[above - 1].size if 0 < above < len(curve.units) else 0.0

    def stops(self, low: int, high: int) -> Iterator[int]:
        """Rising counts between these two that leave no server part-used: where each offer ends, and the last one."""
        curve, least = self._curve, self.least_units
        for number in range(max(1, bisect_left(curve.units, low + 1 - least - UNIT_TOLERANCE)), len(curve.units)):
            offer, start = curve.offers[number - 1], least + curve.units[number - 1]
            fitting = math.ceil((high - start - UNIT_TOLERANCE) / offer.size) - 1
            if low < (count := math.floor(start + offer.size * min(fitting, offer.most) + UNIT_TOLERANCE)) < high:
                yield (low := count)
            if fitting < offer.most:
                return

    @cached_property
    def _sizes(self) -> dict[str, float]:
        return {offer.pool: offer.size for offer in (*self.running, *self.offers)}

    @cached_property
    def largest_size(self) -> float:
        return max(self._sizes.values(), default=1.0)

    def filled(self, units: int) -> int:
        """The whole units that the mix for so many really has, since its last server may be part-used."""
        total = sum(self._sizes[pool] * count for pool, count in self.mix(units).servers.items())
        return max(units, math.floor(total + UNIT_TOLERANCE))

    def within(self, least: Mapping[str, int] | None = None, most: Mapping[str, int] | None = None) -> "Tariff":
        """With at `least` and at `most` so many servers of each pool, as far as its own limits allow."""
        running, offers, taken = list(self.running), [], dict[str, int]()
        for offer in self.running:
            taken[offer.pool] = taken.get(offer.pool, 0) + offer.most
        for offer in self._curve.offers:
            before = taken.get(offer.pool, 0)
            taken[offer.pool] = before + offer.most
            high = offer.most if most is None else min(max(most.get(offer.pool, 0) - before, 0), offer.most)
            low = min(max((least or {}).get(offer.pool, 0) - before, 0), high)
            running += [offer._replace(most=low)] if low else []
            offers += [offer._replace(most=high - low)] if high > low else []
        return Tariff(tuple(offers), tuple(running))

    def scaled(self, factor: float) -> "Tariff":
        """With all prices multiplied."""
        parts = self.offers, self.running
        return Tariff(*(tuple(offer._replace(price=factor * offer.price) for offer in part) for part in parts))

    def mix(self, units: float) -> Mix:
        """The cheapest whole servers that make up at least so many units, or else all that there are."""
        if (mix := self._mixes.get(units)) is None:
            if len(self._mixes) >= _MOST_REMEMBERED:
                self._mixes.clear()
            wanted = min(units, self.most_units) - self.least_units
            taken = [*((offer, offer.most) for offer in self.running), *self._cheapest(wanted)]
            servers: dict[str, int] = {}
            for offer, count in taken:
                servers[offer.pool] = servers.get(offer.pool, 0) + count
            mix = self._mixes[units] = Mix(servers, sum(offer.price * count for offer, count in taken))
        return mix

    @cached_property
    def _by_size(self) -> list[tuple[float, _Curve, _Curve]]:
        """Each size, the largest first, with its own offers and those of all smaller sizes."""
        offers = self._curve.offers
        return [
            (size, _Curve(o for o in offers if o.size == size), _Curve(o for o in offers if o.size < size))
            for size in sorted({offer.size for offer in offers}, reverse=True)
        ]

    def _cheapest(self, units: float) -> list[tuple[Offer, int]]:
        """Branch and bound over the number of servers of each size.

        With fractions of the smaller sizes, the cost is convex in that number. So the search goes outwards from the
        fractional optimum, and ends on each side where that cost reaches the best one found.
        """
        sizes, tries = self._by_size, 0
        best: tuple[float, tuple[int, ...]] = math.inf, ()

        def search(left: float, spent: float, counts: tuple[int, ...]) -> None:
            nonlocal best, tries
            if left <= UNIT_TOLERANCE or len(counts) == len(sizes):
                best = spent, counts
                return
            size, own, smaller = sizes[len(counts)]
            these_and_smaller = sizes[len(counts) - 1][2] if counts else self._curve
            ideal = sum(count for offer, count in these_and_smaller.servers(left) if offer.size == size)
            enough, below = math.ceil((left - UNIT_TOLERANCE) / size), math.floor(ideal + UNIT_TOLERANCE)
            for side in (range(below, -1, -1), range(below + 1, enough + 1)):
                for count in side:
                    cost, rest = spent + own.cost(count * size), left - count * size
                    if cost + smaller.cost(rest) >= best[0] * (1 - 1e-12) or (tries > _MOST_TRIES and best[1]):
                        break
                    tries += 1
                    search(rest, cost, (*counts, count))

        search(units, 0.0, ())
        chosen = zip(sizes, best[1], strict=False)
        return [(offer, round(part)) for (size, own, _), count in chosen for offer, part in own.servers(count * size)]
