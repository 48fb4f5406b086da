"""The clairvoyant floor: the lower bound at each moment, with no boot time and no headroom.

It takes all the spot that can be had at that moment, and keeps nothing spare for its loss.
"""

from dataclasses import replace

import numpy as np

from vsps.inputs.traces.trace import Trace
from vsps.model.arrays import Floats
from vsps.model.problem import Problem
from vsps.model.units import in_units
from vsps.sim.replay.servers import AS_STATED, Servers
from vsps.sim.stock import Stock, without_pools
from vsps.solvers import jobs
from vsps.solvers.budget import Budget

_FEWEST_SAMPLES, _MOST_SAMPLES = 48, 400
_ROUNDS = 6


def floor_cost(problem: Problem, trace: Trace, servers: Servers = AS_STATED) -> float:
    """An estimate: the bound is sampled hourly, or more often on a short trace."""
    samples = min(max(round(trace.seconds / 3600), _FEWEST_SAMPLES), _MOST_SAMPLES)
    total = 0.0
    for start, end, truth in servers.spans(replace(problem, redundancy=0)):
        if start < trace.seconds and (seconds := min(end, trace.seconds) - start) > 0:
            count = max(1, round(samples * seconds / trace.seconds))
            offsets = start + (np.arange(count) + 0.5) * seconds / count
            total += _mean_bound(truth, trace, servers.stock, offsets) * seconds / 3600
    return total


def _mean_bound(problem: Problem, trace: Trace, stock: Stock, offsets: Floats) -> float:
    total = 0.0
    prices: dict[str, float] = {}
    for seconds, demand in zip(offsets.tolist(), trace.at(offsets), strict=True):
        in_stock = in_units(without_pools(problem, stock.lacking(seconds)), exact=True)
        moment = in_stock.with_demand(dict(zip(trace.clients, demand.tolist(), strict=True)))
        budget = Budget.of_work(10, gap=0.002, rounds=_ROUNDS if prices else 5 * _ROUNDS)
        bound, prices = jobs.bound_under(moment, jobs.fast(moment, 10, Budget.of_work), prices, budget)
        total += bound
    return total / len(offsets)
