"""Route actions, in order of urgency. A client gets at most one in a cycle."""

from collections.abc import Iterator
from typing import NamedTuple

from vsps.control.actions import Hold, Reason, Route
from vsps.control.estimate.situation import Situation
from vsps.control.memory import Shape, routing_in
from vsps.control.routing.emergency import Changes, Emergency, emergency_routes
from vsps.control.routing.gradual import gradual_routes
from vsps.control.routing.target import with_detours
from vsps.control.track.routes import Routes, with_actions
from vsps.model.weights import Routing, heavier_in, loads_of, routing_of
from vsps.solvers.budget import Budget


class Rerouted(NamedTuple):
    actions: list[Route]
    holds: list[Hold]
    routes: Routes
    # The goal that the actions head for, detours included.
    goal: Routing
    emergency: Emergency


def reroute(
    situation: Situation,
    goal: Routing,
    last_target: Shape | None,
    numbers: Iterator[int],
    budget: Budget,
    only_urgent: bool = False,
) -> Rerouted:
    """With `only_urgent`, as between two cycles, it changes only the routes that clients cannot keep."""
    seen, routes, ready = situation.observation, situation.routes, situation.fleet.ready

    def numbered(changes: Changes) -> list[Route]:
        return [Route(client, weights, reason, next(numbers)) for client, (weights, reason) in changes.items()]

    refused = (c for c, route in routes.items() if route.gradual and route.action.seq in seen.delivery.refused)
    changes = {} if only_urgent else {client: (routes[client].applied, Reason.WITHDRAWN) for client in refused}
    current = routing_in(routes) | {client: weights for client, (weights, _) in changes.items()}
    failover = (last_target and last_target.failover) or {}
    prepared = [routing_of(after.routes) for lost, after in failover.items() if not ready.get(lost)]
    emergency = emergency_routes(situation, current, goal, prepared, budget)
    if seen.overrides.paused:
        return Rerouted([], [Hold(None, Reason.PAUSED)], routes, goal, emergency)
    changes |= {client: change for client, change in emergency.changes.items() if client in routes or not only_urgent}
    waiting = {c: r for c, r in routes.items() if r.gradual and c in seen.delivery.unapplied and c not in changes}
    if waiting and seen.out_of_service:
        changes |= _steps_that_cannot_wait(situation, waiting, changes, emergency)
    urgent = numbered(changes)
    routes = with_actions(routes, urgent, seen.now)

    # New routes count on the standing ones, so those that the broker lacks go out with them.
    lacking, steps, holds = seen.delivery.missing_routes & routes.keys() - changes.keys(), Changes(), list[Hold]()
    if only_urgent:
        lacking = lacking - waiting.keys() if urgent else frozenset()
    else:
        goal = with_detours(situation, goal, routing_in(routes))
        steps, holds = gradual_routes(situation, routes, {c: w for c, w in goal.items() if c not in changes})
    later = numbered(steps | {c: (routes[c].action.weights, Reason.RESEND) for c in sorted(lacking - steps.keys())})
    return Rerouted(urgent + later, holds, with_actions(routes, later, seen.now), goal, emergency)


def _steps_that_cannot_wait(situation: Situation, waiting: Routes, urgent: Changes, emergency: Emergency) -> Changes:
    """Of the planned steps that are not applied yet, those that leave a datacenter which cannot keep their traffic.

    They become part of the failover, which then holds whether the other steps are made, refused or put off.
    """
    unlimited, healthy = situation.unlimited, situation.fleet.ready
    ready, either = healthy | emergency.panic, {client: step.widest_sent for client, step in waiting.items()}
    after = routing_in(situation.routes) | {client: weights for client, (weights, _) in urgent.items()}
    loads = loads_of(unlimited, after | either, unlimited.demand_rps)
    full = {dc for dc in loads.load_rps if not loads.fits(dc, ready.get(dc, 0))}
    changes = {}
    for client, step in waiting.items():
        weights = step.action.weights
        left = full.intersection(heavier_in(either[client], weights))
        if left and all(map(ready.get, weights)):
            reason = Reason.OVERLOAD if all(map(healthy.get, left)) else Reason.FAILOVER
            changes[client] = weights, reason if all(map(healthy.get, weights)) else Reason.PANIC
    return changes
