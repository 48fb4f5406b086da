"""Planned steps that a failover counts on, and that must therefore not wait or be refused."""

from collections.abc import Collection, Mapping

from vsps.control.actions import Reason
from vsps.control.memory import routing_in
from vsps.control.observe.situation import Situation
from vsps.control.routing.tracking import Routes
from vsps.model.weights import Weights, heavier_in, loads_of

Changes = Mapping[str, tuple[Weights, Reason]]


def waiting_steps(routes: Routes, unapplied: Collection[str], urgent: Changes) -> Routes:
    """The planned steps that are not applied yet, and that no urgent route replaces."""
    return {c: route for c, route in routes.items() if route.gradual and c in unapplied and c not in urgent}


def hastened(
    situation: Situation, routes: Routes, urgent: Changes, healthy: Mapping[str, int], panic: Mapping[str, int]
) -> dict[str, tuple[Weights, Reason]]:
    """Of the waiting steps, those that leave a datacenter which cannot keep their traffic.

    They become part of the failover, which then holds whether the other steps are made, refused or put off.
    `healthy` and `panic` are the ready servers of each kind.
    """
    if not (steps := waiting_steps(routes, situation.observation.delivery.unapplied, urgent)):
        return {}
    unlimited, ready = situation.unlimited, {**healthy, **panic}
    after = routing_in(routes) | {client: weights for client, (weights, _) in urgent.items()}
    either = {client: step.held for client, step in steps.items()}
    loads = loads_of(unlimited, after | either, unlimited.demand_rps)
    full = {dc for dc in loads.load_rps if not loads.fits(dc, ready.get(dc, 0))}
    changes = {}
    for client, step in steps.items():
        weights = step.action.weights
        left = full.intersection(heavier_in(either[client], weights))
        if left and all(map(ready.get, weights)):
            reason = Reason.OVERLOAD if all(map(healthy.get, left)) else Reason.FAILOVER
            changes[client] = weights, reason if all(map(healthy.get, weights)) else Reason.PANIC
    return changes
