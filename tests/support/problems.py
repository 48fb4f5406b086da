"""Small problems, and their optimum by exhaustion."""

import itertools
import math
import random
from dataclasses import dataclass

import numpy as np

from vsps import Datacenter, ErlangC, Pooled, Problem, Profile

# 100 req/s a server for any client within 80 ms, under an SLA of 100 ms.
FLAT = Profile(((10, 5), (100, 20)))


@dataclass(frozen=True)
class Contended:
    """A user's own model, with the opposite of economies of scale: servers get in each other's way."""

    def capacity_rps(self, servers, budget_ms):
        return max(0.0, 120 * servers**0.7 - 1000 / budget_ms) if budget_ms > 0 else 0.0

    def delay_ms(self, servers, load_rps):
        spare = 120 * servers**0.7 - load_rps
        return 1000 / spare if spare > 0 else math.inf


def flat_problem(costs, demand, rtts=None, limits=None, **more):
    datacenters = {dc: Datacenter(cost, FLAT, max_servers=(limits or {}).get(dc)) for dc, cost in costs.items()}
    return Problem(100, datacenters, demand, rtts or {c: dict.fromkeys(costs, 10) for c in demand}, **more)


def tiny_problem(seed, redundancy=0):
    dice = random.Random(seed)
    percentile = dice.choice([None, None, 90])
    models = [Pooled(100, percentile), ErlangC(100, percentile), Profile(((20, 8), (60, 25), (95, 70))), Contended()]
    datacenters = {}
    for name in "abc":
        most = dice.randint(1, 5)
        cost = dice.choice([1, 2, round(dice.uniform(0.5, 2), 2), dice.uniform(0.5, 2), dice.choice([0, 1])])
        datacenters[name] = Datacenter(cost, dice.choice(models), dice.choice([0, 0, 0, 1]), most)
    clients = [f"c{n}" for n in range(dice.randint(1, 4))]
    demand = {c: dice.choice([0, 1, 100, *(round(dice.uniform(10, 160), 1) for _ in range(4))]) for c in clients}
    rtts = {c: {dc: dice.choice([20, dice.uniform(5, 95)]) for dc in "abc" if dice.random() < 0.9} for c in clients}
    only = {c: dice.sample("abc", 2) for c in clients if dice.random() < 0.15}
    return Problem(100, datacenters, demand, rtts, only, redundancy)


def _shortfalls(problem, demand, lost=None):
    """For every combination of counts, the least req/s left unserved over all reaches (max-flow by its cuts)."""
    clients = list(demand)
    subsets = np.array(list(itertools.product([0, 1], repeat=len(clients)))) * [demand[c] for c in clients]
    given = np.zeros(len(subsets))
    for name, dc in problem.datacenters.items():
        rtts = np.array([problem.allowed[c].get(name, math.inf) if name != lost else math.inf for c in clients])
        reaches = [ms for ms in rtts if ms < problem.sla_ms] or [-1.0]
        table = [
            [np.minimum(problem.capacity_rps(name, count, ms), subsets @ (rtts <= ms)) for ms in reaches]
            for count in range(dc.min_servers, dc.max_servers + 1)
        ]
        given = given[..., None, None, :] + np.array(table)
    short = (subsets.sum(axis=1) - given).max(axis=-1)
    return short.min(axis=tuple(range(1, short.ndim, 2)))


def least_unserved(problem):
    return float(_shortfalls(problem, problem.demand_rps).min())


def cheapest(problem, plan):
    """The least cost of serving each client what the plan serves it, in each failure too."""

    def served(part):
        return {client: sum(part.routes[client].values()) for client in problem.demand_rps}

    feasible = _shortfalls(problem, served(plan)) <= 1e-5
    for lost in problem.datacenters if problem.redundancy else ():
        feasible &= _shortfalls(problem, served(plan.failover.get(lost, plan)), lost) <= 1e-5
    costs = [dc.cost_per_hour * np.arange(dc.min_servers, dc.max_servers + 1) for dc in problem.datacenters.values()]
    return float(sum(np.ix_(*costs))[feasible].min())
