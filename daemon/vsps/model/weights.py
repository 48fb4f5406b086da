"""Weights: the shares in which a router splits a client's traffic. Plans hold req/s instead (`plan.Flows`)."""

from collections.abc import Mapping
from typing import NewType

from vsps.model.loads import Loads
from vsps.model.plan import Flows
from vsps.model.problem import Problem

# One client's shares, by datacenter.
Weights = NewType("Weights", dict[str, float])
# Weights by client.
Routing = dict[str, Weights]

# Weights closer than this are the same route.
SAME_WEIGHT = 1e-9
UNKNOWN = Weights({})


def all_to(dc: str) -> Weights:
    return Weights({dc: 1.0})


def routing_of(flows: Flows) -> Routing:
    """Leaves out the clients that have no traffic."""
    totals = ((client, split, sum(split.values())) for client, split in flows.items())
    return {c: Weights({dc: rps / total for dc, rps in split.items()}) for c, split, total in totals if total > 0}


def flows_of(routing: Mapping[str, Weights], demand_rps: Mapping[str, float]) -> Flows:
    return {
        client: {dc: weight * rps for dc, weight in weights.items()}
        for client, weights in routing.items()
        if (rps := demand_rps.get(client, 0.0)) > 0
    }


def loads_of(problem: Problem, routing: Mapping[str, Weights], demand_rps: Mapping[str, float]) -> Loads:
    """For sizing: a client that cannot meet the SLA in a datacenter adds load there, but no reach."""
    return Loads(problem, problem.usable, routing, demand_rps)


def heavier_in(these: Weights, those: Weights) -> list[str]:
    """The datacenters that get a larger share from `these` than from `those`."""
    return [dc for dc, weight in these.items() if weight > those.get(dc, 0.0) + SAME_WEIGHT]


def same_weights(first: Weights, second: Weights) -> bool:
    if first is second or first == second:
        return True
    return first.keys() == second.keys() and all(abs(first[dc] - second[dc]) <= SAME_WEIGHT for dc in first)


def narrowest(first: Weights, *others: Weights) -> Weights:
    """For each datacenter, the smallest of its shares. Against these, no rise over any of the routes is missed."""
    return Weights({dc: min([share, *(other.get(dc, 0.0) for other in others)]) for dc, share in first.items()})


def widest(*routes: Weights) -> Weights:
    """For each datacenter, the largest of its shares: the most that it gets while traffic follows any of them."""
    merged: dict[str, float] = {}
    for weights in routes:
        for dc, share in weights.items():
            if share > merged.get(dc, 0.0):
                merged[dc] = share
    return Weights(merged)
