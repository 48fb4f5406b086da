"""The route of a client that a plan gives none: it has no demand, or none of it can be served."""

from collections.abc import Mapping, Sequence

from vsps.model.problem import Problem
from vsps.model.weights import Weights, all_to


def fallback_route(
    problem: Problem, client: str, preferred: Sequence[Weights | None], servers: Mapping[str, int]
) -> Weights | None:
    """A preferred route that works, else the nearest datacenter with servers, else a preferred one that is allowed.

    Residency comes before availability: a route that is not allowed is never returned.
    """
    usable, allowed = problem.usable[client], problem.allowed[client]
    routes = [weights for weights in preferred if weights and all(dc in allowed for dc in weights)]
    for weights in routes:
        if all(dc in usable and servers[dc] for dc in weights):
            return weights
    nearest = next((dc for dc in (*usable, *allowed) if servers[dc]), None)
    return all_to(nearest) if nearest else next(iter(routes), None)
