"""Route actions, in order of urgency. A client gets at most one in a cycle."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vsps.control.actions import Hold, Reason, Route
from vsps.control.memory import Memory, routing_in
from vsps.control.observe.situation import Situation
from vsps.control.routing.emergency import Emergency, emergency_routes
from vsps.control.routing.gradual import gradual_routes
from vsps.control.routing.hastening import hastened
from vsps.control.routing.target import with_detours
from vsps.control.routing.tracking import Routes, with_actions
from vsps.control.scaling.tracking import Fleet
from vsps.control.settings import Settings
from vsps.model.weights import Routing, Weights, routing_of
from vsps.solvers.budget import Budget


class Rerouted(NamedTuple):
    actions: list[Route]
    holds: list[Hold]
    routes: Routes
    # The goal that the actions head for, detours included.
    goal: Routing
    emergency: Emergency
    routes_unknown_at: float


def reroute(
    memory: Memory,
    situation: Situation,
    routes: Routes,
    goal: Routing,
    fleet: Fleet,
    numbers: Iterator[int],
    settings: Settings,
    budget: Budget,
) -> Rerouted:
    seen, unknown_at = situation.observation, memory.routes_unknown_at

    def numbered(changes: Mapping[str, tuple[Weights, Reason]]) -> list[Route]:
        return [Route(client, weights, reason, next(numbers)) for client, (weights, reason) in changes.items()]

    withdrawn = {
        client: (route.applied, Reason.WITHDRAWN)
        for client, route in routes.items()
        if route.gradual and route.action.seq in seen.delivery.refused
    }
    current = routing_in(routes) | {client: weights for client, (weights, _) in withdrawn.items()}
    emergency = emergency_routes(
        situation, current, goal, fleet.ready, fleet.last_resort, prepared_routes(memory, fleet), budget
    )
    if seen.overrides.paused:
        return Rerouted([], [Hold(None, Reason.PAUSED)], routes, goal, emergency, unknown_at)

    changes = withdrawn | emergency.changes
    if seen.out_of_service:
        changes |= hastened(situation, routes, changes, fleet.ready, emergency.panic)
    urgent = numbered(changes)
    routes = with_actions(routes, urgent, seen.now)
    if any(action.reason == Reason.FIRST_ROUTE for action in urgent):
        unknown_at = seen.now

    goal = with_detours(situation, goal, routing_in(routes))
    free = {client: weights for client, weights in goal.items() if client not in changes}
    unsettled = any(not old.weights for route in routes.values() for old in route.draining)
    steps, holds = gradual_routes(situation, routes, free, fleet, unsettled, settings)

    unchanged = seen.delivery.missing_routes & routes.keys() - changes.keys() - steps.keys()
    later = numbered(steps | {client: (routes[client].action.weights, Reason.RESEND) for client in sorted(unchanged)})
    return Rerouted(urgent + later, holds, with_actions(routes, later, seen.now), goal, emergency, unknown_at)


def prepared_routes(memory: Memory, fleet: Fleet) -> list[Routing]:
    """The last target's failover routes, for the datacenters that have no servers now."""
    failover = memory.plans.target.failover if memory.plans.target else None
    return [routing_of(after.routes) for lost, after in (failover or {}).items() if not fleet.ready.get(lost)]
