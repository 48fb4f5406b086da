"""Simulated annealing over whole servers and reaches for a cluster of sites, many chains at once.

A move changes one or two sites at random and lets others answer with the least reach and fewest
servers that satisfy every known bottleneck. The LP only sees fleets that would be a new best.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.solvers.auto.cuts import Bottlenecks
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import CLOSED, Site

_CHAINS = 96
_STEPS = 60
# Temperatures, in costs of one server.
_HOT, _COLD = 0.4, 0.07
_LEVELS = 20
_COUNTS = 48
_LEVEL_STEPS = np.array([0, 0, 0, 0, 0, 0, 1, -1, 1, -1, 2, -2, 3, -3, 5, -5, 9, -9, 4, 7, 14, -14])
_COUNT_STEPS = np.array(
    [0, 0, 0, 1, -1, 1, -1, 1, -1, -1, 2, -2, 3, -3, 4, -4, 7, -7, 12, -12, _COUNTS, _COUNTS, -_COUNTS]
)
_SLACK = 1e-9


def _level_menu(site: Site, level: int, hints: Collection[int], random: np.random.Generator) -> Ints:
    """Levels to choose from, rising: the present one, the hinted ones, and others, mostly near those."""
    anchors = np.array([level, *hints])
    distance = np.abs(np.arange(site.levels)[:, None] - anchors).min(axis=1) * random.uniform(0.05, 1, site.levels)
    if level != CLOSED:
        distance[level] = -1
    menu = np.sort(np.argsort(distance)[:_LEVELS])
    return np.pad(menu, (0, _LEVELS - len(menu)), mode="edge")


class Annealing:
    """A chain holds, for each free site, a place in its menu of levels and in its menu of counts."""

    def __init__(
        self,
        bottlenecks: Bottlenecks,
        levels: Sequence[int],
        servers: Sequence[int],
        hints: Mapping[int, Collection[int]],
        random: np.random.Generator,
    ) -> None:
        """`levels` and `servers` are a fleet that serves everyone. The sites in `hints` may change."""
        self._bottlenecks, self._random = bottlenecks, random
        self._fleet, self._free = (np.array(levels), np.array(servers)), list(hints)
        sites = [bottlenecks.network.sites[index] for index in self._free]
        self._sites = sites
        self._levels = np.array(
            [_level_menu(s, levels[n], hints[n], random) for n, s in zip(hints, sites, strict=True)]
        )
        lowest = np.array([max(s.fewest, servers[n] - _COUNTS // 2) for n, s in zip(hints, sites, strict=True)])
        self._counts = np.minimum(lowest[:, None] + np.arange(_COUNTS), [[site.limit] for site in sites])
        self._cost = self._counts * np.array([[site.cost] for site in sites])
        self._capacity = np.array(
            [
                [
                    np.interp(counts, *site.knots(level, int(counts[0]), int(counts[-1]), 0.02))
                    for level in menu.tolist()
                ]
                for site, menu, counts in zip(sites, self._levels, self._counts, strict=True)
            ]
        )
        self._each = np.arange(len(sites))
        level_at = (self._levels >= self._fleet[0][self._free, None]).argmax(axis=1)
        self._best = level_at, self._fleet[1][self._free] - lowest
        self._level_at, self._count_at = (np.tile(at, (_CHAINS, 1)) for at in self._best)
        self._best_cost = self._cost[self._each, self._best[1]].sum()
        self._correct(*self._best)
        self._refresh()

    def run(self, budget: Budget) -> Floats | None:
        """The flows of the cheapest fleet found, if any beats the first."""
        flows = None
        server_cost = float(np.mean([site.cost for site in self._sites]))
        for temperature in server_cost * np.geomspace(_HOT, _COLD, _STEPS):
            if budget.spent:
                break
            self._step(temperature)
            leader = int(self._costs.argmin())
            if self._costs[leader] < self._best_cost * (1 - _SLACK):
                found = self._verify(leader, budget)
                flows = flows if found is None else found
        return flows

    def _verify(self, chain: int, budget: Budget) -> Floats | None:
        level_at, count_at = self._level_at[chain].copy(), self._count_at[chain].copy()
        levels, servers = self._fleet[0].copy(), self._fleet[1].copy()
        levels[self._free], servers[self._free] = (
            self._levels[self._each, level_at],
            self._counts[self._each, count_at],
        )
        flows = self._bottlenecks.route(levels.tolist(), servers.tolist(), budget)
        if flows is None:
            self._correct(level_at, count_at)
            self._level_at[chain], self._count_at[chain] = self._best
            self._refresh()
        else:
            self._best, self._best_cost = (level_at, count_at), self._costs[chain]
        return flows

    def _correct(self, level_at: Ints, count_at: Ints) -> None:
        """Replace interpolated capacities by exact ones."""
        for n, site in enumerate(self._sites):
            level, count = self._levels[n, level_at[n]], self._counts[n, count_at[n]]
            same = np.ix_(self._levels[n] == level, self._counts[n] == count)
            self._capacity[n][same] = site.capacity(int(level), int(count))

    def _refresh(self) -> None:
        """Take in the bottlenecks known now. Chains that break one start again from the best fleet."""
        known, (levels, servers) = self._bottlenecks, self._fleet
        needed = known.demand * (1 - _SLACK)
        for index, site in enumerate(known.network.sites):
            if index not in self._free and servers[index]:
                capacity = site.capacity(int(levels[index]), int(servers[index]))
                needed -= np.minimum(capacity, known.within(index)[levels[index]])
        binding = needed > 0
        self._within = np.array(
            [known.within(n)[menu][:, binding] for n, menu in zip(self._free, self._levels, strict=True)]
        )
        self._lack = needed[binding] - self._given(self._each, self._level_at, self._count_at).sum(axis=1)
        broken = (self._lack > 0).any(axis=1)
        self._level_at[broken], self._count_at[broken] = self._best
        self._lack[broken] = needed[binding] - self._given(self._each, *self._best).sum(axis=0)
        self._costs = self._cost[self._each, self._count_at].sum(axis=1)

    def _given(self, site: Ints, level_at: Ints, count_at: Ints) -> Floats:
        given: Floats = np.minimum(self._capacity[site, level_at, count_at][..., None], self._within[site, level_at])
        return given

    def _step(self, temperature: float) -> None:
        random, chains = self._random, np.arange(_CHAINS)
        level_at, count_at, lack = self._level_at.copy(), self._count_at.copy(), self._lack.copy()
        shaken = random.integers(len(self._sites), size=(random.integers(1, 3), _CHAINS))
        for site in shaken:
            lack += self._given(site, level_at[chains, site], count_at[chains, site])
            level = np.clip(level_at[chains, site] + random.choice(_LEVEL_STEPS, _CHAINS), 0, _LEVELS - 1)
            count = np.clip(count_at[chains, site] + random.choice(_COUNT_STEPS, _CHAINS), 0, _COUNTS - 1)
            level_at[chains, site], count_at[chains, site] = level, count
            lack -= self._given(site, level, count)
        answering = random.integers(len(self._sites), size=(random.integers(1, 3), _CHAINS))
        for site in (*answering, shaken[0]):
            lack += self._given(site, level_at[chains, site], count_at[chains, site])
            level = (self._within[site] >= lack[:, None, :]).all(axis=2).argmax(axis=1)
            count = (self._capacity[site, level] >= lack.max(axis=1, initial=0.0)[:, None]).argmax(axis=1)
            given = self._given(site, level, count)
            ok = (lack <= given).all(axis=1)
            level, count = (
                np.where(ok, level, level_at[chains, site]),
                np.where(ok, count, count_at[chains, site]),
            )
            level_at[chains, site], count_at[chains, site] = level, count
            lack -= self._given(site, level, count)
        costs = self._cost[self._each, count_at].sum(axis=1)
        moved = (lack <= 0).all(axis=1) & (costs - self._costs <= temperature * random.exponential(size=_CHAINS))
        self._level_at[moved], self._count_at[moved] = level_at[moved], count_at[moved]
        self._lack[moved], self._costs[moved] = lack[moved], costs[moved]
