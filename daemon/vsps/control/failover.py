"""The short step between two cycles: it moves traffic off a lost datacenter, and does nothing else."""

from collections.abc import Mapping
from dataclasses import replace

from vsps.control.actions import Reason, Route
from vsps.control.memory import Memory
from vsps.control.observe.situation import Situation
from vsps.control.routing.decide import prepared_routes
from vsps.control.routing.emergency import emergency_routes
from vsps.control.routing.tracking import Routes, with_actions
from vsps.control.scaling.tracking import track_fleet
from vsps.model.weights import Routing, Weights, heavier_in, loads_of, widest
from vsps.solvers.budget import Budget


def fail_over(memory: Memory, situation: Situation, budget: Budget) -> tuple[list[Route], Memory]:
    """No wait starts or ends here, so nothing shrinks sooner for it."""
    seen, basis, target = situation.observation, memory.basis, memory.plans.target
    if basis is None or target is None or seen.orders.paused:
        return [], memory
    settings, current = situation.estimates.settings, memory.routing
    fleet = track_fleet(memory.datacenters, seen, situation.planning.datacenters, settings, situation.cycle_seconds)
    goal = {client: weights for client, weights in target.routing.items() if client in seen.demand_rps}
    emergency = emergency_routes(
        situation, current, goal, fleet.ready, fleet.last_resort, prepared_routes(memory, fleet), budget
    )
    ready = fleet.ready | emergency.panic
    urgent = {client: change for client, change in emergency.changes.items() if client in current}
    waiting = seen.delivery.unapplied.difference(urgent)
    steps = {client: route for client, route in memory.routes.items() if route.gradual and client in waiting}
    after = current | {client: weights for client, (weights, _) in urgent.items()}
    urgent |= _hastened(situation, steps, after, ready, fleet.ready)
    if not urgent:
        return [], memory
    # The new routes count on the standing ones, so those that the broker lacks go out with them.
    lacking = sorted(seen.delivery.missing_routes & current.keys() - urgent.keys() - steps.keys())
    changes = [(client, *change) for client, change in urgent.items()]
    changes += [(client, current[client], Reason.RESEND) for client in lacking]
    first = max(memory.seq, seen.delivery.highest_seq) + 1
    actions = [Route(client, weights, reason, seq) for seq, (client, weights, reason) in enumerate(changes, first)]
    # `out_of_service` stays as it was, so the guard goes on refusing the shrinks from before the loss.
    basis = basis._replace(
        demand_rps=seen.demand_rps,
        ready=ready,
        datacenters=situation.present.datacenters,
        overloaded=emergency.overloaded,
        panic=frozenset(emergency.panic),
    )
    routes = with_actions(memory.routes, actions, seen.now)
    return actions, replace(memory, seq=actions[-1].seq, routes=routes, basis=basis)


def _hastened(
    situation: Situation, steps: Routes, after: Routing, ready: Mapping[str, int], healthy: Mapping[str, int]
) -> dict[str, tuple[Weights, Reason]]:
    """Of the planned steps that are not applied yet, those that leave a datacenter which cannot keep their traffic.

    They become part of the failover, which then holds whether the other steps are made, refused or put off.
    `ready` adds the servers of a panic to the `healthy` ones.
    """
    if not steps:
        return {}
    present = situation.present
    either = {client: widest(step.applied, step.action.weights) for client, step in steps.items()}
    loads = loads_of(present, after | either, present.demand_rps)
    full = {dc for dc in loads.load_rps if not loads.fits(dc, ready.get(dc, 0))}
    hastened = {}
    for client, step in steps.items():
        weights = step.action.weights
        left = full.intersection(heavier_in(step.applied, weights))
        if left and all(map(ready.get, weights)):
            reason = Reason.OVERLOAD if all(map(healthy.get, left)) else Reason.FAILOVER
            hastened[client] = weights, reason if all(map(healthy.get, weights)) else Reason.PANIC
    return hastened
