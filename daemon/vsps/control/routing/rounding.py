"""Whole weights for routers. The controller rounds them itself, so that it sizes for the traffic that really flows."""

import math
from collections.abc import Mapping

from vsps.control.routing.draining import Burden
from vsps.model.plan import Routes
from vsps.model.problem import Problem

# The largest weight that both HAProxy and Route 53 take.
WEIGHT_STEPS = 255


def floored(weight: float) -> float:
    return math.floor(weight * WEIGHT_STEPS + 1e-6) / WEIGHT_STEPS


def rounded(problem: Problem, weights: Routes, servers: Mapping[str, int]) -> Routes:
    """Every share is rounded down, and each step left over goes to a datacenter that has room for it."""
    steps: Routes = {
        c: {dc: round(floored(w) * WEIGHT_STEPS) for dc, w in split.items()} for c, split in weights.items()
    }
    uneven = [client for client, split in steps.items() if sum(split.values()) < WEIGHT_STEPS]
    demand = problem.demand_rps
    burden = Burden(problem, steps, {client: rps / WEIGHT_STEPS for client, rps in demand.items()})
    result = dict(weights)
    for client in sorted(uneven, key=demand.__getitem__, reverse=True):
        split, usable, step_rps = steps[client], problem.usable[client], demand[client] / WEIGHT_STEPS
        for _ in range(WEIGHT_STEPS - int(sum(split.values()))):
            rooms = {dc: burden.room_rps(dc, servers.get(dc, 0), usable.get(dc, 0.0)) for dc in (*split, *usable)}
            fitting = [dc for dc, room in rooms.items() if room >= step_rps and servers.get(dc)]
            owed = {dc: weights[client].get(dc, -1.0) * WEIGHT_STEPS - split.get(dc, 0) for dc in fitting}
            dc = max(owed, key=owed.__getitem__) if owed else max(split, key=split.__getitem__)
            split[dc] = split.get(dc, 0) + 1
            burden.add(client, dc, step_rps)
        result[client] = {dc: count / WEIGHT_STEPS for dc, count in split.items() if count}
    return result
