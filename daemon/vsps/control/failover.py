"""The short step between two cycles: it moves traffic off a lost datacenter, and does nothing else."""

from dataclasses import replace

from vsps.control.actions import Reason, Route
from vsps.control.memory import Memory
from vsps.control.observe.situation import Situation
from vsps.control.routing.decide import prepared_routes
from vsps.control.routing.emergency import emergency_routes
from vsps.control.routing.hastening import hastened, waiting_steps
from vsps.control.routing.tracking import with_actions
from vsps.control.scaling.tracking import after_delivery, track_fleet
from vsps.solvers.budget import Budget


def fail_over(memory: Memory, situation: Situation, budget: Budget) -> tuple[list[Route], Memory]:
    """No wait starts or ends here, so nothing shrinks sooner for it."""
    seen, basis, target = situation.observation, memory.basis, memory.plans.target
    if basis is None or target is None or seen.overrides.paused:
        return [], memory
    settings, current = situation.estimates.settings, memory.routing
    fleet = track_fleet(memory.datacenters, seen, situation.planning.datacenters, settings, situation.cycle_seconds)
    goal = {client: weights for client, weights in target.routing.items() if client in seen.demand_rps}
    emergency = emergency_routes(
        situation, current, goal, fleet.ready, fleet.last_resort, prepared_routes(memory, fleet), budget
    )
    ready = fleet.ready | emergency.panic
    urgent = {client: change for client, change in emergency.changes.items() if client in current}
    steps = waiting_steps(memory.routes, seen.delivery.unapplied, urgent)
    urgent |= hastened(situation, memory.routes, urgent, fleet.ready, emergency.panic)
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
        datacenters=situation.unlimited.datacenters,
        overloaded=emergency.overloaded,
        panic=frozenset(emergency.panic),
    )
    routes = with_actions(memory.routes, actions, seen.now)
    # The routes count on the servers of a shrink that was called off, so the guard has to count them too.
    datacenters = {name: after_delivery(dc, seen.delivery) for name, dc in memory.datacenters.items()}
    return actions, replace(memory, seq=actions[-1].seq, datacenters=datacenters, routes=routes, basis=basis)
