"""Local search over the facilities' reaches. With those fixed, the rest is one LP."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import cycle
from random import Random
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution, Supply
from vsps.solvers.lp.network import CLOSED, Facility

_STRIDES = (1, 2, 3, 5, 8, *(2**power for power in range(4, 20)))


def nearby_levels(facility: Facility, level: int) -> set[int]:
    steps = (level + sign * stride for stride in _STRIDES for sign in (-1, 1))
    return {min(max(step, CLOSED), facility.levels - 1) for step in steps} - {level}


class Choice(NamedTuple):
    """A facility's level, and its count if that is fixed. Otherwise the LP buys fractions of a server."""

    level: int
    servers: int | None = None


class _Neighbourhood(NamedTuple):
    """One choice, followed by those next to it, as arrays to evaluate at once."""

    choices: list[Choice]
    in_reach_rps: Floats
    supplies: Floats


class ReachSearch:
    """`hints` are levels values trying at each facility besides its neighbouring ones."""

    def __init__(self, lp: Distribution, hints: Sequence[Collection[int]] | None = None) -> None:
        self._lp, network = lp, lp.network
        self.network, self._hints = network, hints or [()] * len(network.facilities)
        self.choices = [Choice(CLOSED)] * len(network.facilities)
        self.value = math.inf
        self.prices, self._server_prices = np.zeros(len(network.clients)), np.zeros(len(network.facilities))
        self._supply = lru_cache(maxsize=1 << 16)(self._new_supply)
        self._neighbourhood = lru_cache(maxsize=8 * len(network.facilities) + 64)(self._new_neighbourhood)
        # The choice and prices at which each facility was last found to have no better level.
        self._settled: dict[int, tuple[Choice, bytes]] = {}

    def move_to(self, choices: Sequence[Choice], budget: Budget) -> None:
        for index, choice in enumerate(choices):
            self._set(index, choice)
        self.value = self._solve(budget)
        if self.value < math.inf:
            self.prices, self._server_prices = self._lp.prices(), self._lp.server_prices()

    def flows(self, budget: Budget) -> Floats | None:
        return None if self._solve(budget) == math.inf else self._lp.flows()

    def descend(self, random: Random, budget: Budget) -> None:
        """Change one facility's level at a time while that lowers the LP's value."""
        facilities = random.sample(range(len(self.choices)), len(self.choices))
        self._settled.clear()
        unchanged = 0
        for index in cycle(facilities):
            if unchanged == len(facilities) or budget.spent or not 0 < self.value < math.inf:
                return
            unchanged = 0 if self._improve(index, budget) else unchanged + 1

    def _improve(self, index: int, budget: Budget) -> bool:
        now, prices = self.choices[index], self.prices[self.network.facilities[index].clients]
        if now.servers == 0 or self._settled.get(index) == (now, prices.tobytes()):
            return False
        neighbourhood = self._neighbourhood(index, now)
        values = _subproblem_values(neighbourhood, prices, self._server_prices[index])
        budget.charge(work.reach_move(len(prices)))
        # By LP duality, a level can only help if its reduced cost at the present prices is negative.
        promising = np.flatnonzero(values < values[0] - 1e-6 * self.value).tolist()
        nearer, farther, best = -math.inf, math.inf, int(values.argmin())
        for number in promising:
            trial = neighbourhood.choices[number]
            if not (nearer < trial.level < farther or number == best or trial.level in self._hints[index]):
                continue
            self._set(index, trial)
            value = self._solve(budget)
            if value < self.value * (1 - 1e-7):
                self.value = value
                self.prices, self._server_prices = self._lp.prices(), self._lp.server_prices()
                return True
            if abs(trial.level - now.level) > 1:
                nearer, farther = (trial.level, farther) if trial.level < now.level else (nearer, trial.level)
        self._set(index, now)
        self._settled[index] = now, prices.tobytes()
        return False

    def _new_neighbourhood(self, index: int, now: Choice) -> _Neighbourhood:
        facility = self.network.facilities[index]
        levels = nearby_levels(facility, now.level) | {now.level, *self._hints[index]}
        choices = [Choice(level, now.servers) for level in sorted(levels, key=lambda k: abs(k - now.level))]
        ends = np.array([0 if level == CLOSED else facility.ends[level] for level, _ in choices])
        in_reach = (np.arange(len(facility.clients)) < ends[:, None]) * self.network.demand[facility.clients]
        return _Neighbourhood(choices, in_reach, np.array([self._supply(index, choice) for choice in choices]))

    def _new_supply(self, index: int, choice: Choice) -> Supply:
        facility = self.network.facilities[index]
        if choice.servers is None:
            return Supply.flexible(facility, choice.level)
        return Supply(0, facility.capacity(choice.level, choice.servers))

    def _set(self, index: int, choice: Choice) -> None:
        if choice != self.choices[index]:
            self.choices[index] = choice
            self._lp.set_level(index, choice.level)
            self._lp.set_supply(index, self._supply(index, choice))

    def _solve(self, budget: Budget) -> float:
        value = None if budget.spent else self._lp.solve(budget)
        return math.inf if value is None else value


def _subproblem_values(neighbourhood: _Neighbourhood, prices: Floats, server_price: float) -> Floats:
    """Each choice's cost minus its income, when it serves the highest-priced clients in its reach."""
    order = np.argsort(-prices)
    prices, demand = np.maximum(prices[order], 0.0), neighbourhood.in_reach_rps[:, order]
    servers, base_rps, more_rps, servers_per_rps = neighbourhood.supplies.T[:, :, None]
    fixed_cost, cost_per_rps = server_price * servers, server_price * servers_per_rps
    left = base_rps - (demand.cumsum(axis=1) - demand)
    base = np.minimum(np.maximum(left, 0.0), demand)
    more = np.minimum(np.maximum(left + more_rps, 0.0), demand) - base
    values: Floats = fixed_cost[:, 0] - base @ prices - (more * np.maximum(prices - cost_per_rps, 0.0)).sum(axis=1)
    return values
