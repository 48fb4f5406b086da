"""The clairvoyant floor: the lower bound at each moment, with no boot time and no headroom."""

from dataclasses import replace

import numpy as np

from vsps.inputs.traces.trace import Trace
from vsps.model.arrays import Floats
from vsps.model.problem import Problem
from vsps.sim.replay.servers import AS_STATED, Servers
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
            total += _mean_bound(truth, trace, start + (np.arange(count) + 0.5) * seconds / count) * seconds / 3600
    return total


def _mean_bound(problem: Problem, trace: Trace, offsets: Floats) -> float:
    total = 0.0
    prices: dict[str, float] = {}
    for demand in trace.at(offsets):
        moment = problem.with_demand(dict(zip(trace.clients, demand.tolist(), strict=True)))
        budget = Budget.of_work(10, gap=0.002, rounds=_ROUNDS if prices else 5 * _ROUNDS)
        bound, prices = jobs.bound_under(moment, jobs.fast(moment, 10, Budget.of_work), prices, budget)
        total += bound
    return total / len(offsets)
