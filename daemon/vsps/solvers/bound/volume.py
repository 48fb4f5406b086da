"""Finds the dual prices that give the highest lower bound, by Barahona and Anbil's volume algorithm."""

import math
from collections.abc import Mapping

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.model.bill import fixed_cost
from vsps.solvers import tuning, work
from vsps.solvers.bound.lagrangian import Band, Relaxation
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import CLOSED, Network


def initial_prices(network: Network) -> Floats:
    """For each client, about the least cost per req/s of a facility whose reach ends at that client."""
    servers_per_rps = np.concatenate([each.servers_per_rps() for each in network.facilities])
    return _cheapest(network, _marginal_costs(network, servers_per_rps)[network.pair_facility] * servers_per_rps)


def _marginal_costs(network: Network, servers_per_rps: Floats) -> Floats:
    """By facility, about what its last server costs, which under a tariff depends on the load that it draws.

    Clients go where it is cheapest and prices follow the loads, in turns that count for less and less.
    """
    costs, at = np.array([each.cost for each in network.facilities], dtype=float), network.pair_facility
    curves = {index: each.curve for index, each in enumerate(network.facilities) if each.curve}
    if not curves:
        return costs
    width = max(len(curve.starts) for curve in curves.values())
    starts, prices = np.full((len(costs), width), np.inf), np.repeat(costs[:, None], width, axis=1)
    for index, curve in curves.items():
        starts[index, : len(curve.starts)], prices[index, : len(curve.starts)] = curve.starts, curve.prices
    prices, servers = np.maximum(prices, costs[:, None]), np.zeros(len(costs))
    needs = network.demand[network.pair_client] * servers_per_rps
    for turn in range(tuning.MARGINAL_COST_TURNS):
        each = costs[at] * servers_per_rps
        taken = each + network.pair_cost <= _cheapest(network, each)[network.pair_client]
        shares = taken / np.bincount(network.pair_client, taken)[network.pair_client]
        weight = 2 / (turn + 2)
        servers += weight * (np.bincount(at, shares * needs) - servers)
        pieces = (starts[:, 1:] < servers[:, None]).sum(axis=1)
        costs += weight * (prices[np.arange(len(costs)), pieces] - costs)
    return costs


def quick_bound(network: Network) -> float:
    """A lower bound for when there is no time for a better one: servers run flat out, and cost only what they serve."""
    dcs = network.problem.datacenters
    costs = np.array([dcs[facility.name].least_cost_per_rps for facility in network.facilities])
    # A tariff may throw in part of a server with the fewest.
    free = sum(each.cost * (each.curve.free - each.fewest) for each in network.facilities if each.curve)
    served = float(network.demand @ _cheapest(network, costs[network.pair_facility]))
    return max(network.floor, network.offset - free + served)


def _cheapest(network: Network, server_cost_per_rps: Floats) -> Floats:
    prices = np.full(len(network.clients), np.inf)
    np.minimum.at(prices, network.pair_client, server_cost_per_rps + network.pair_cost)
    return prices


class VolumeAlgorithm:
    """Subgradient ascent with averaged directions. `ceiling` caps prices at the penalty for unserved demand."""

    def __init__(self, network: Network, prices: Floats, ceiling: float = math.inf) -> None:
        self.network, self._ceiling, self._fixed = network, ceiling, fixed_cost(network.problem)
        bands = []
        for index, facility in enumerate(network.facilities):
            edges = sorted({facility.levels * part // tuning.INITIAL_BANDS for part in range(tuning.INITIAL_BANDS + 1)})
            bands += [Band.of(network, index, edges[n], edges[n + 1] - 1) for n in range(len(edges) - 1)]
        self.relaxation = Relaxation(network, bands)
        self.prices = np.minimum(prices, ceiling)
        self.solution = self.relaxation.solve(self.prices)
        self._direction = network.demand - self.solution.supplied
        # A moving average of how often each band was chosen, which estimates the primal solution.
        self._usage = np.zeros(len(bands))
        self._usage[self.relaxation.point_band[self.solution.chosen]] = 1.0
        self._step_size, self._max_weight, self._target = 0.1, 0.1, math.inf

    @classmethod
    def warm(cls, network: Network, earlier: Mapping[str, float], budget: Budget) -> "VolumeAlgorithm":
        """Start from earlier prices by client, where there are any."""
        if not all(client in earlier for client in network.clients):
            initial = zip(network.clients, initial_prices(network).tolist(), strict=True)
            return cls(network, np.array([earlier.get(client, price) for client, price in initial]))
        search = cls(network, np.array([earlier[client] for client in network.clients]))
        # Wide bands give a weak bound even at good prices, so split the chosen ones first.
        for _ in range(tuning.WARM_START_SPLITS):
            if budget.spent or not search._split_bands(search.solution.chosen.tolist(), budget):
                break
        return search

    def by_client(self) -> dict[str, float]:
        return dict(zip(self.network.clients, self.prices.tolist(), strict=True))

    @property
    def bound(self) -> float:
        return self.solution.bound

    def ascend(self, target: float, budget: Budget) -> None:
        """Raise the bound towards `target`, the objective of a known plan, until it stops rising."""
        if target < self._target:
            # Steps scale with the distance to the target. Shorter ones may succeed where long ones overshot.
            self._target, self._step_size = target, max(self._step_size, 0.02)
        for _ in range(tuning.ASCENT_MAX_ROUNDS if budget.rounds is None else budget.rounds):
            if self._step_size < tuning.ASCENT_MIN_STEP_SIZE or budget.done(target, self.bound, self._fixed):
                return
            self._round(target, budget)

    def _round(self, target: float, budget: Budget) -> None:
        before, demand, misses = self.bound, self.network.demand, 0
        # What the prices add up to: the servers, reserved ones too, and the traffic that could be avoided.
        chosen, scale = [self.solution.chosen], target - self.network.offset
        for _ in range(tuning.ASCENT_STEPS_PER_ROUND):
            if budget.done(target, self.bound, self._fixed):
                break
            # Dividing by demand moves large and small clients' prices at the same pace.
            scaled_direction = self._direction / demand
            scaled_direction[
                ((self.prices >= self._ceiling) & (scaled_direction > 0))
                | ((self.prices <= 0) & (scaled_direction < 0))
            ] = 0.0
            length = max(float(scaled_direction @ self._direction), 1e-6 * float(demand.sum()))
            distance = min(target - self.bound, 0.05 * scale) + 0.001 * scale
            prices = np.clip(self.prices + self._step_size * distance / length * scaled_direction, 0.0, self._ceiling)
            solution = self.relaxation.solve(prices)
            budget.charge(work.lagrangian_step(self.relaxation.size))
            gradient = demand - solution.supplied
            change = gradient - self._direction
            shortest = -float(change @ scaled_direction) / max(float(change @ (change / demand)), 1e-300)
            weight = min(self._max_weight, max(self._max_weight / 10, shortest))
            self._direction += weight * change
            self._usage *= 1 - weight
            self._usage[self.relaxation.point_band[solution.chosen]] += weight
            chosen.append(solution.chosen)
            if solution.bound > self.bound:
                self.prices, self.solution, misses = prices, solution, 0
                if gradient @ scaled_direction >= 0:
                    self._step_size = min(2.0, self._step_size * 1.2)
            elif (misses := misses + 1) % 10 == 0:
                self._step_size *= 0.66
        self._split_bands(np.unique(np.concatenate(chosen)).tolist(), budget)
        if self.bound - before < 1e-4 * scale:
            self._max_weight = max(0.01, self._max_weight * 0.85)

    def _split_bands(self, points: list[int], budget: Budget) -> bool:
        relaxation, facilities = self.relaxation, self.network.facilities
        counts = {int(relaxation.point_band[point]): int(relaxation.point_tops[point]) for point in points}
        bands, usage = [], []
        for number, band in enumerate(relaxation.bands):
            parts = [band]
            used = number in counts and band.near < band.far
            if used and band.overestimate(facilities[band.facility], counts[number]) > tuning.BAND_SPLIT_OVERESTIMATE:
                middle = (band.near + band.far) // 2
                halves = (band.near, middle), (middle + 1, band.far)
                parts = [Band.of(self.network, band.facility, near, far) for near, far in halves]
            bands += parts
            usage += [self._usage[number] / len(parts)] * len(parts)
        if len(bands) > len(relaxation.bands):
            budget.charge(
                work.bands(2 * (len(bands) - len(relaxation.bands))) + 3 * work.lagrangian_step(relaxation.size)
            )
            self.relaxation, self._usage = Relaxation(self.network, bands), np.array(usage)
            self.solution = self.relaxation.solve(self.prices)
        return self.relaxation is not relaxation

    def levels_at(self, quantile: float) -> Ints:
        """For each facility, the level at this quantile of its `level_shares`."""
        levels = []
        for shares in self.level_shares():
            rising = sorted(shares)
            covered = np.cumsum([shares[level] for level in rising])
            levels.append(rising[int(np.searchsorted(covered, quantile * covered[-1]))])
        return np.array(levels)

    def level_shares(self) -> list[dict[int, float]]:
        """For each facility, how often recent subproblem solutions chose each level, as shares of 1."""
        shares: list[dict[int, float]] = [{} for _ in self.network.facilities]
        for number in np.flatnonzero(self._usage > 1e-3).tolist():
            band = self.relaxation.bands[number]
            shares[band.facility][band.far] = float(self._usage[number])
        for levels in shares:
            levels[CLOSED] = max(0.0, 1 - sum(levels.values()))
        return shares
