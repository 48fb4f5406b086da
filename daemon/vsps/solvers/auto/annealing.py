"""Simulated annealing over whole servers and reaches for a cluster of facilities, many chains at once.

A move perturbs one or two facilities at random, then repairs others: each takes the least reach and fewest
servers that satisfy every known cut. The LP, which is slow, only checks fleets that would be a new incumbent.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.solvers import tuning, work
from vsps.solvers.auto.cuts import CutPool
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import CLOSED, Facility

_LEVEL_STEPS = np.array([0, 0, 0, 0, 0, 0, 1, -1, 1, -1, 2, -2, 3, -3, 5, -5, 9, -9, 4, 7, 14, -14])
_COUNT_STEPS = np.array(
    [
        0,
        0,
        0,
        1,
        -1,
        1,
        -1,
        1,
        -1,
        -1,
        2,
        -2,
        3,
        -3,
        4,
        -4,
        7,
        -7,
        12,
        -12,
        tuning.ANNEAL_COUNTS,
        tuning.ANNEAL_COUNTS,
        -tuning.ANNEAL_COUNTS,
    ]
)
_SLACK = 1e-9


def _candidate_levels(facility: Facility, level: int, hints: Collection[int], random: np.random.Generator) -> Ints:
    """Levels to choose from, rising: the present one, the hinted ones, and others, mostly near those."""
    anchors = np.array([level, *hints])
    distance = np.abs(np.arange(facility.levels)[:, None] - anchors).min(axis=1) * random.uniform(
        0.05, 1, facility.levels
    )
    if level != CLOSED:
        distance[level] = -1
    candidates = np.sort(np.argsort(distance)[: tuning.ANNEAL_LEVELS])
    return np.pad(candidates, (0, tuning.ANNEAL_LEVELS - len(candidates)), mode="edge")


class Annealing:
    """A chain holds, for each free facility, an index into its candidate levels and one into its candidate counts."""

    def __init__(
        self,
        cuts: CutPool,
        levels: Sequence[int],
        servers: Sequence[int],
        hints: Mapping[int, Collection[int]],
        random: np.random.Generator,
    ) -> None:
        """`levels` and `servers` are a fleet that serves everyone. The facilities in `hints` may change."""
        self._cuts, self._random = cuts, random
        self._fleet, self._free = (np.array(levels), np.array(servers)), list(hints)
        facilities = [cuts.network.facilities[index] for index in self._free]
        self._facilities = facilities
        self._levels = np.array(
            [_candidate_levels(s, levels[n], hints[n], random) for n, s in zip(hints, facilities, strict=True)]
        )
        lowest = np.array(
            [max(s.fewest, servers[n] - tuning.ANNEAL_COUNTS // 2) for n, s in zip(hints, facilities, strict=True)]
        )
        self._counts = np.minimum(
            lowest[:, None] + np.arange(tuning.ANNEAL_COUNTS), [[facility.limit] for facility in facilities]
        )
        self._cost = self._counts * np.array([[facility.cost] for facility in facilities])
        self._capacity = np.array(
            [
                [
                    np.interp(
                        counts, *facility.knots(level, int(counts[0]), int(counts[-1]), tuning.KNOT_TOLERANCE_SERVERS)
                    )
                    for level in candidates.tolist()
                ]
                for facility, candidates, counts in zip(facilities, self._levels, self._counts, strict=True)
            ]
        )
        self._each = np.arange(len(facilities))
        level_at = (self._levels >= self._fleet[0][self._free, None]).argmax(axis=1)
        self._best = level_at, self._fleet[1][self._free] - lowest
        self._level_at, self._count_at = (np.tile(at, (tuning.ANNEAL_CHAINS, 1)) for at in self._best)
        self._best_cost = self._cost[self._each, self._best[1]].sum()
        self._correct(*self._best)
        self._refresh()

    def run(self, budget: Budget) -> Floats | None:
        """The flows of the cheapest fleet found, if any beats the first."""
        flows = None
        budget.charge(work.annealing_setup(len(self._facilities)))
        server_cost = float(np.mean([facility.cost for facility in self._facilities]))
        for temperature in server_cost * np.geomspace(
            tuning.ANNEAL_START_TEMPERATURE, tuning.ANNEAL_END_TEMPERATURE, tuning.ANNEAL_STEPS
        ):
            if budget.spent:
                break
            self._step(temperature)
            budget.charge(work.annealing_step(self._lack.shape[1]))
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
        flows = self._cuts.route(levels.tolist(), servers.tolist(), budget)
        if flows is None:
            self._correct(level_at, count_at)
            self._level_at[chain], self._count_at[chain] = self._best
            self._refresh()
        else:
            self._best, self._best_cost = (level_at, count_at), self._costs[chain]
        return flows

    def _correct(self, level_at: Ints, count_at: Ints) -> None:
        """Replace interpolated capacities by exact ones."""
        for n, facility in enumerate(self._facilities):
            level, count = self._levels[n, level_at[n]], self._counts[n, count_at[n]]
            same = np.ix_(self._levels[n] == level, self._counts[n] == count)
            self._capacity[n][same] = facility.capacity(int(level), int(count))

    def _refresh(self) -> None:
        """Load the pool's present cuts. Chains that violate one start again from the best fleet."""
        known, (levels, servers) = self._cuts, self._fleet
        needed = known.demand * (1 - _SLACK)
        for index, facility in enumerate(known.network.facilities):
            if index not in self._free and servers[index]:
                capacity = facility.capacity(int(levels[index]), int(servers[index]))
                needed -= np.minimum(capacity, known.within(index)[levels[index]])
        binding = needed > 0
        self._within = np.array(
            [known.within(n)[candidates][:, binding] for n, candidates in zip(self._free, self._levels, strict=True)]
        )
        self._lack = needed[binding] - self._given(self._each, self._level_at, self._count_at).sum(axis=1)
        broken = (self._lack > 0).any(axis=1)
        self._level_at[broken], self._count_at[broken] = self._best
        self._lack[broken] = needed[binding] - self._given(self._each, *self._best).sum(axis=0)
        self._costs = self._cost[self._each, self._count_at].sum(axis=1)

    def _given(self, facility: Ints, level_at: Ints, count_at: Ints) -> Floats:
        given: Floats = np.minimum(
            self._capacity[facility, level_at, count_at][..., None], self._within[facility, level_at]
        )
        return given

    def _step(self, temperature: float) -> None:
        random, chains = self._random, np.arange(tuning.ANNEAL_CHAINS)
        level_at, count_at, lack = self._level_at.copy(), self._count_at.copy(), self._lack.copy()
        perturbed = random.integers(len(self._facilities), size=(random.integers(1, 3), tuning.ANNEAL_CHAINS))
        for facility in perturbed:
            lack += self._given(facility, level_at[chains, facility], count_at[chains, facility])
            level = np.clip(
                level_at[chains, facility] + random.choice(_LEVEL_STEPS, tuning.ANNEAL_CHAINS),
                0,
                tuning.ANNEAL_LEVELS - 1,
            )
            count = np.clip(
                count_at[chains, facility] + random.choice(_COUNT_STEPS, tuning.ANNEAL_CHAINS),
                0,
                tuning.ANNEAL_COUNTS - 1,
            )
            level_at[chains, facility], count_at[chains, facility] = level, count
            lack -= self._given(facility, level, count)
        repairing = random.integers(len(self._facilities), size=(random.integers(1, 3), tuning.ANNEAL_CHAINS))
        for facility in (*repairing, perturbed[0]):
            lack += self._given(facility, level_at[chains, facility], count_at[chains, facility])
            level = (self._within[facility] >= lack[:, None, :]).all(axis=2).argmax(axis=1)
            count = (self._capacity[facility, level] >= lack.max(axis=1, initial=0.0)[:, None]).argmax(axis=1)
            given = self._given(facility, level, count)
            ok = (lack <= given).all(axis=1)
            level, count = (
                np.where(ok, level, level_at[chains, facility]),
                np.where(ok, count, count_at[chains, facility]),
            )
            level_at[chains, facility], count_at[chains, facility] = level, count
            lack -= self._given(facility, level, count)
        costs = self._cost[self._each, count_at].sum(axis=1)
        moved = (lack <= 0).all(axis=1) & (
            costs - self._costs <= temperature * random.exponential(size=tuning.ANNEAL_CHAINS)
        )
        self._level_at[moved], self._count_at[moved] = level_at[moved], count_at[moved]
        self._lack[moved], self._costs[moved] = lack[moved], costs[moved]
