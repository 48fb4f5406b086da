"""Samples the capacity models for the kernel, which interpolates. Any model will do, at a bounded number of calls."""

import heapq
import math
from collections.abc import Callable, Sequence

import numpy as np

from vsps.model.arrays import Floats
from vsps.model.capacity import CapacityModel
from vsps.solvers import tuning
from vsps.solvers.lp.network import Facility, Network


def capacity_table(network: Network) -> tuple[Floats, Floats]:
    """Server counts for each facility, rising from 0; and for each level of each facility, its capacities at them."""
    models: list[CapacityModel] = []
    groups: list[list[int]] = []
    for index, facility in enumerate(network.facilities):
        model = network.problem.datacenters[facility.name].capacity
        if model not in models:
            models.append(model)
            groups.append([])
        groups[models.index(model)].append(index)
    most_reaches = max(tuning.TABLE_LEAST_REACHES, tuning.TABLE_REACHES // len(groups))
    samples = [_sample([network.facilities[index] for index in group], most_reaches) for group in groups]
    width = max(len(counts) for counts, _, _ in samples)
    knots = np.zeros((len(network.facilities), width))
    tables: dict[int, Floats] = {}
    for group, (counts, reaches_ms, rps) in zip(groups, samples, strict=True):
        padded = np.minimum(np.arange(width), len(counts) - 1)
        knots[group] = np.array(counts)[padded]
        wanted = [network.facilities[index].reach_ms for index in group]
        every_ms = np.concatenate(wanted)
        table = np.column_stack([np.interp(every_ms, reaches_ms, column) for column in rps.T])[:, padded]
        tables.update(zip(group, np.split(table, np.cumsum([len(levels) for levels in wanted])[:-1]), strict=True))
    return knots, np.concatenate([tables[index] for index in range(len(tables))])


def _sample(facilities: list[Facility], most_reaches: int) -> tuple[list[int], Floats, Floats]:
    """For facilities that share a model: counts, reaches, and the capacity at each reach and count."""
    first = facilities[0]
    reaches_ms = np.unique(np.concatenate([facility.reach_ms for facility in facilities]))
    most = max(facility.most_useful(facility.levels - 1) for facility in facilities)

    def capacities(counts: Sequence[int], reaches: Sequence[int]) -> list[float]:
        return [first.problem.capacity_rps(first.name, m, float(reaches_ms[k])) for k in reaches for m in counts]

    last = len(reaches_ms) - 1
    server_rps = max(capacities([most], [0])[0] / most, 1e-12)
    probes = sorted({0, last // 2, last * 9 // 10, last * 49 // 50})
    by_count = _refine(
        range(most + 1),
        1,
        lambda count: capacities([count], probes),
        lambda low, high: max(low + 1, math.isqrt(low * high)),
        server_rps,
        tuning.TABLE_COUNTS,
    )
    counts = sorted({0, most // 2, *by_count})
    by_reach = _refine(
        reaches_ms, 0, lambda k: capacities(counts, [k]), lambda low, high: (low + high) // 2, server_rps, most_reaches
    )
    return counts, reaches_ms[list(by_reach)], np.array([_below_zero(counts, rps) for rps in by_reach.values()])


def _below_zero(counts: list[int], rps: list[float]) -> list[float]:
    """Where the first servers carry nothing, continue the curve downwards: a line from zero would overstate it."""
    first = next((k for k, value in enumerate(rps) if value > 0), len(rps))
    if first + 1 >= len(rps) or counts[first] == 1:
        return rps
    slope = (rps[first + 1] - rps[first]) / (counts[first + 1] - counts[first])
    return [min(0.0, rps[first] - slope * (counts[first] - count)) for count in counts[:first]] + rps[first:]


def _refine(
    xs: Sequence[float] | Floats,
    first: int,
    values_at: Callable[[int], list[float]],
    between: Callable[[int, int], int],
    server_rps: float,
    most: int,
) -> dict[int, list[float]]:
    """Values at indexes of `xs` from `first` to the last, added where straight lines between them miss the most."""
    points = {index: values_at(index) for index in (first, len(xs) - 1)}
    misses: list[tuple[float, int, int, int, list[float]]] = []

    def probe(low: int, high: int) -> None:
        if high - low > 1:
            middle = between(low, high)
            values, share = values_at(middle), (xs[middle] - xs[low]) / (xs[high] - xs[low])
            ends = zip(points[low], values, points[high], strict=True)
            miss = max(abs(a + (b - a) * share - value) / (server_rps + value / 200) for a, value, b in ends)
            if miss > tuning.TABLE_TOLERANCE_SERVERS:
                heapq.heappush(misses, (-miss, low, middle, high, values))

    probe(first, len(xs) - 1)
    while misses and len(points) < most:
        _, low, middle, high, points[middle] = heapq.heappop(misses)
        probe(low, middle)
        probe(middle, high)
    return dict(sorted(points.items()))
