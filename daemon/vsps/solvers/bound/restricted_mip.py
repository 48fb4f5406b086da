"""The restricted MIP: each facility picks from a few candidate reaches and server ranges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.solvers import tuning
from vsps.solvers.budget import Budget
from vsps.solvers.lp.highs import Program, run_mip
from vsps.solvers.lp.network import Facility, Network


class Option(NamedTuple):
    """A level and a range of server counts over which capacity is taken as a straight line."""

    level: int
    low: int
    high: int
    low_rps: float
    each_rps: float


def options_for(facility: Facility, level: int, low: int, high: int, tolerance: float) -> list[Option]:
    """Options for the counts `low` to `high`. They overstate capacity by `tolerance` servers at most."""
    counts, rates = facility.knots(level, low, high, tolerance)
    if len(counts) == 1:
        return [Option(level, low, low, rates[0], 0.0)] if rates[0] > 0 else []
    return [
        Option(level, first, last, first_rps, (last_rps - first_rps) / (last - first))
        for (first, first_rps), (last, last_rps) in pairwise(zip(counts, rates, strict=True))
        if last_rps > 0
    ]


@dataclass(frozen=True)
class MipResult:
    """`flows` is None if nothing beat the cutoff. `bound` holds for every plan made of the candidates."""

    flows: Floats | None
    bound: float


def solve_restricted_mip(
    network: Network,
    candidates: Mapping[int, Sequence[Option]],
    cutoff: float,
    budget: Budget,
    penalty: float | None = None,
) -> MipResult:
    """Serve all demand, or pay the `penalty` on each req/s short, for less than `cutoff`."""
    model = _Model(network, candidates)
    floor = network.floor
    if cutoff <= floor:
        return MipResult(None, floor)
    scale = 1000 / (cutoff - network.offset)
    for index, options in candidates.items():
        model.add_facility(index, options, scale)
    # The objective counts what the offers cost at the fewest units, as the floor does.
    floor -= sum(curve.paid for index in candidates if (curve := network.facilities[index].curve))
    if penalty is not None:
        model.allow_shortage(penalty * scale)
    if not model.program.column_count:
        return MipResult(None, cutoff)
    highs = model.program.load(
        objective_bound=(cutoff - floor) * scale,
        mip_rel_gap=0.0,
        mip_abs_gap=1e-7,
        mip_feasibility_tolerance=1e-8,
        random_seed=budget.seed % 2**31,
    )
    if highs.getNumNz() > tuning.MIP_NONZEROS + tuning.MIP_NONZEROS_A_SECOND * budget.seconds_left:
        return MipResult(None, network.floor)
    values, bound = run_mip(highs, budget)
    return MipResult(None if values is None else model.flows(values), min(cutoff, bound / scale + floor))


class _Model:
    """Clients that the same options reach, at no traffic cost, are merged into a group. Flows are shares of one."""

    def __init__(self, network: Network, candidates: Mapping[int, Sequence[Option]]) -> None:
        self.network, self.program, demand = network, Program(), network.demand
        priced = np.bincount(network.pair_client, network.pair_cost, len(demand)) > 0
        signature = np.where(priced, np.arange(len(demand)) + 1, 0)
        for index, options in candidates.items():
            facility, rings = network.facilities[index], np.zeros(len(demand), np.int64)
            for level in {option.level for option in options}:
                rings[facility.clients[: facility.ends[level]]] += 1
            signature = np.unique(signature * (len(options) + 1) + rings, return_inverse=True)[1]
        self.group: Ints = np.unique(signature, return_inverse=True)[1]
        self.group_rps = np.bincount(self.group, demand)
        self.served = self.program.rows(len(self.group_rps), 1.0)
        self._shares: list[tuple[int, Ints, Ints]] = []

    def add_facility(self, index: int, options: Sequence[Option], scale: float) -> None:
        program, facility = self.program, self.network.facilities[index]
        level, low, high, low_rps, each_rps = map(np.array, zip(*options, strict=True))
        cost = 0.0 if facility.curve else scale * facility.cost
        picked = program.columns(len(options), cost * (low - facility.fewest), high=1.0, whole=True)
        program.put(program.rows(1, high=1.0), picked, 1)
        if facility.curve:
            count, _ = facility.curve.buy(program, int(high.max()), scale, whole=True)
            # The fewest units are bought even if no option is picked.
            program.put(count, program.columns(1, low=1.0, high=1.0), facility.fewest)
            program.put(count, picked, low - facility.fewest)
        clients = facility.clients[: facility.ends[level.max()]]
        groups, first = np.unique(self.group[clients], return_index=True)
        reaches = first[:, None] < facility.ends[level][None, :]
        group_at, option_at = np.nonzero(reaches)
        traffic_costs = self.network.pair_cost[self.network.first_pair[index] + first] * self.group_rps[groups]
        if not traffic_costs.any() and (low_rps >= self.group_rps[groups] @ reaches).all():
            # Capacity never binds, so picking an option serves all in its reach: plain set cover.
            program.put(self.served[groups[group_at]], picked[option_at], 1)
            self._shares.append((index, groups[group_at], picked[option_at]))
            return
        shares = program.columns(len(groups), scale * traffic_costs, high=1.0)
        program.put(self.served[groups], shares, 1)
        self._shares.append((index, groups, shares))
        in_reach = program.rows(len(groups), high=0.0)
        program.put(in_reach, shares, 1)
        program.put(in_reach[group_at], picked[option_at], -1)
        extra = program.columns(len(options), cost, high=high - low, whole=True)
        if facility.curve:
            program.put(count, extra, 1)
        in_range = program.rows(len(options), high=0.0)
        program.put(in_range, extra, 1)
        program.put(in_range, picked, low - high)
        # Clients beyond one level can only use the capacity of the farther ones.
        unit_rps = max(float((low_rps + each_rps * (high - low)).max() / high.max()), 1e-12)
        inner = 0
        for step in np.unique(level).tolist():
            row, outer, able = program.rows(1, high=0.0), first >= inner, level >= step
            program.put(row, shares[outer], self.group_rps[groups[outer]] / unit_rps)
            program.put(row, picked[able], -low_rps[able] / unit_rps)
            program.put(row, extra[able], -each_rps[able] / unit_rps)
            inner = facility.ends[step]

    def allow_shortage(self, penalty: float) -> None:
        self.program.put(self.served, self.program.columns(len(self.served), penalty * self.group_rps), 1)

    def flows(self, values: Floats) -> Floats:
        network = self.network
        flows = np.zeros(len(network.pair_facility))
        for index, groups, columns in self._shares:
            share = np.bincount(groups, np.where(values[columns] > 1e-7, values[columns], 0.0), len(self.served))
            pairs = network.pairs_of(index)
            flows[pairs] = share[self.group[network.pair_client[pairs]]]
        total = np.bincount(network.pair_client, flows, len(network.demand))
        return flows * (network.demand / np.maximum(total, 1.0))[network.pair_client]
