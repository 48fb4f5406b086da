"""Prices each spot pool with its risk, and says how many spare servers each datacenter's clients need for it.

Both are worked out for a neighbourhood: a datacenter and those that could take its clients.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from vsps.control.estimate.demand.groups import stand_ins
from vsps.control.estimate.pools.reclaims import Reclaims
from vsps.control.estimate.pools.risk import LAST_RESORT, Market, hedge
from vsps.control.observe.observation import Observation
from vsps.control.track.fleet import Fleet
from vsps.control.track.limits import as_offered, as_overridden
from vsps.model.arrays import Floats
from vsps.model.problem import MOST_SERVERS, Datacenter, Problem, datacenter_of
from vsps.model.units import Premiums
from vsps.model.weights import Routing, all_to, loads_of

# A neighbourhood is worked out again when its terms change, its load changes by this factor, or after so many
# recoveries.
_REVIEW_LOAD, _REVIEW_RECOVERIES = 1.2, 2.0
# Neighbourhoods that one cycle works out again. The others keep their prices for another cycle.
_MOST_REVIEWS = 4
# Share of the need. Each change of the spare resizes every datacenter, so a smaller one is not made.
_LEAST_CHANGE = 0.04


class Outlook(NamedTuple):
    """What a review goes by, besides the fleet."""

    # The last cycle's problem in units, and the demand that the fleet is sized for.
    problem: Problem
    planned_rps: Mapping[str, float]
    headroom: float
    routing: Routing
    # From a loss until other servers take its traffic.
    recovery_seconds: float
    # Whether routes are quick enough for spare servers in another datacenter to count.
    can_share: bool
    error_budget: float


class _Review(NamedTuple):
    at: float = -math.inf
    # Which pools were in stock, and the error budget.
    terms: object = None
    load_rps: float = 0.0
    spare: float = 0.0


class SpotPrices:
    def __init__(self, config: Problem, reclaims: Reclaims) -> None:
        self._config, self._reclaims = config, reclaims
        self._places: dict[str, list[int]] = {}
        for place, key in enumerate(reclaims.keys):
            self._places.setdefault(datacenter_of(key), []).append(place)
        self.last_resort = {key: last_resort(config, key) for key in reclaims.keys}
        self.premiums = dict(self.last_resort)
        # By datacenter.
        self.reviews: dict[str, _Review] = {}
        # Each neighbourhood that has spot, with the datacenters that it belongs to and the places of its pools.
        self._neighbourhoods: dict[frozenset[str], tuple[list[str], list[int]]] = {}
        self._grouped_at = -math.inf

    def update(self, seen: Observation, fleet: Fleet, outlook: Outlook) -> None:
        problem, stale_at = outlook.problem, seen.now - _REVIEW_RECOVERIES * outlook.recovery_seconds
        if self._grouped_at <= stale_at:
            self._group(seen.now, outlook)
        unrouted = problem.usable.keys() - outlook.routing.keys()
        nearest = {client: all_to(next(iter(dcs))) for client in sorted(unrouted) if (dcs := problem.usable[client])}
        loads = loads_of(problem, nearest | outlook.routing, outlook.planned_rps)
        in_stock = [_is_open(key, seen) and not fleet.datacenters[key].supply.lacking for key in self._reclaims.keys]
        due = []
        for around, (names, places) in self._neighbourhoods.items():
            last, rps = self.reviews.get(names[0], _Review()), sum(loads.load_rps.get(dc, 0.0) for dc in sorted(around))
            review = _Review(seen.now, ([in_stock[place] for place in places], outlook.error_budget), rps)
            same_load = last.load_rps / _REVIEW_LOAD <= rps <= last.load_rps * _REVIEW_LOAD
            if last.at <= stale_at or last.terms != review.terms or not same_load:
                due.append((last.at, names, around, review))

        def offered(key: str) -> Datacenter:
            stated = self._config.all_pools[key]
            pool = as_offered(key, as_overridden(key, stated, seen), stated, seen, fleet)
            return pool if _is_open(key, seen) else Datacenter(pool.cost_per_hour, pool.capacity, 0, 0)

        for turn, (last_at, _, around, review) in enumerate(sorted(due)):
            # One that has no prices yet cannot wait, or its spot would be replaced meanwhile.
            if turn < _MOST_REVIEWS or last_at == -math.inf:
                need = max(sum(min(loads.servers(name), MOST_SERVERS) for name in around), 1)
                self._review(around, review, _Supply(self._config, fleet, around, offered, need), outlook)

    def _group(self, now: float, outlook: Outlook) -> None:
        self._grouped_at, self._neighbourhoods = now, {}
        for name, around in stand_ins(outlook.problem, outlook.routing, outlook.can_share).items():
            if places := sorted(place for other in around for place in self._places.get(other, ())):
                self._neighbourhoods.setdefault(around, ([], places))[0].append(name)
            else:
                self.reviews.pop(name, None)

    def _review(self, around: frozenset[str], review: _Review, supply: "_Supply", outlook: Outlook) -> None:
        reclaims, (names, places) = self._reclaims, self._neighbourhoods[around]
        places = [place for place in places if supply.pools[reclaims.keys[place]].limit]
        keys = [reclaims.keys[place] for place in places]
        prices, most = supply.of(keys)
        down = -np.expm1(-reclaims.per_hour[places] * outlook.recovery_seconds / 3600)
        # At any count, a loss wastes the boot of the servers that stand in, and that of the pool's own on their return.
        waste = down * (1 + prices)
        together = np.maximum(reclaims.together[np.ix_(places, places)], down)
        headroom = outlook.headroom / (1 + outlook.headroom)
        found = hedge(Market(prices + waste, most, down, together, *supply.safe(), headroom, outlook.error_budget))
        for key, steps, wasted in zip(keys, found.premiums, waste.tolist(), strict=True):
            if datacenter_of(key) in names:
                counts = (round(share * supply.need / supply.sizes[key]) for share, _ in steps)
                rises = np.diff([premium + wasted for _, premium in steps], prepend=0.0)
                amounts = (rises * supply.on_demand * supply.sizes[key]).tolist()
                self.premiums[key] = tuple(zip(counts, amounts, strict=True))
        for name in names:
            last = self.reviews.get(name, _Review()).spare
            spare = last if found.spare and abs(found.spare - last) < _LEAST_CHANGE else found.spare
            self.reviews[name] = review._replace(spare=spare)


class _Supply:
    """What a neighbourhood can get. Amounts are in shares of its `need`, and prices in `on_demand` prices of a unit."""

    def __init__(
        self, config: Problem, fleet: Fleet, names: frozenset[str], offered: Callable[[str], Datacenter], need: int
    ) -> None:
        self.sizes = {key: size for dc in sorted(names) for key, size in fleet.sizes.get(dc, {dc: 1.0}).items()}
        self.pools, self.need = {key: offered(key) for key in self.sizes}, need
        self._safe = [key for key in self.sizes if key not in config.pools or not config.pools[key].spot]
        self.on_demand = min(filter(None, (self.pools[name].cost_per_hour for name in names)), default=1.0)

    def of(self, keys: list[str]) -> tuple[Floats, Floats]:
        """The prices of these pools, and the most that each has."""
        prices = np.array([self.pools[key].cost_per_hour / self.sizes[key] for key in keys])
        most = np.array([self.pools[key].limit * self.sizes[key] for key in keys])
        return prices / self.on_demand, most / self.need

    def safe(self) -> tuple[Floats, Floats]:
        """The same for all that cannot be lost. Minimums and reservations are paid in any case."""
        prices, most = self.of(self._safe)
        paid_for = np.array([self.pools[key].paid_for * self.sizes[key] for key in self._safe]) / self.need
        return np.append(prices, 0.0), np.append(np.maximum(most - paid_for, 0.0), paid_for.sum())


def _is_open(key: str, seen: Observation) -> bool:
    state = seen.current_state(key)
    return state is not None and state.healthy and datacenter_of(key) not in seen.out_of_service


def last_resort(config: Problem, key: str) -> Premiums:
    """Makes a pool dearer than any other of its datacenter."""
    dearest = max(
        config.all_pools[other].cost_per_hour / size for other, size in config.sizes[datacenter_of(key)].items()
    )
    return ((0, LAST_RESORT * (dearest or 1.0) * config.pools[key].size),)
