"""Where to send demand that no datacenter can serve within the SLA: the least harmful place."""

from collections.abc import Mapping

from vsps.control import tuning
from vsps.model.loads import Loads
from vsps.model.plan import DUST, Flows, Plan
from vsps.model.problem import Problem
from vsps.model.weights import UNKNOWN, Routing


def with_overflow(fleet: Problem, plan: Plan, current: Routing, ready: Mapping[str, int]) -> Flows:
    """`fleet` is the problem on the ready servers, and `plan` serves the most of it."""
    if not plan.unserved:
        return plan.routes
    routes = {client: dict(split) for client, split in plan.routes.items()}
    # What is sent here is late anyway, so its RTT does not count towards a datacenter's reach.
    loads = Loads(fleet, {c: {dc: fleet.usable[c][dc] for dc in split} for c, split in routes.items()}, routes)
    overloaded: set[str] = set()

    def send(client: str, dc: str, rps: float) -> float:
        if rps <= DUST * fleet.demand_rps[client]:
            return 0.0
        routes[client][dc] = routes[client].get(dc, 0.0) + rps
        loads.add(client, dc, rps)
        if loads.room_rps(dc, ready[dc]) < -DUST * loads.load_rps[dc]:
            overloaded.add(dc)
        return rps

    for client, rps in sorted(plan.unserved.items(), key=lambda item: -item[1]):
        usable, now = fleet.usable[client], current.get(client, UNKNOWN)
        alive = [dc for dc in fleet.allowed[client] if ready[dc]]
        # First, spare servers that are too far for the SLA: there it is late, but makes nobody else late.
        for dc in sorted(alive, key=lambda dc: dc not in now):
            rps -= send(client, dc, min(rps, loads.room_rps(dc, ready[dc])))
        # Overload stays where it already is. Only traffic that has lost its place is handed to others.
        options = list(now) if now and all(dc in alive for dc in now) else list(usable) or alive
        bystanders = {
            dc: 0.0 if dc in overloaded else loads.load_rps.get(dc, 0.0) - routes[client].get(dc, 0.0) for dc in options
        }
        alone = [dc for dc in options if bystanders[dc] <= DUST * rps]
        if 3 * sum(ready[dc] for dc in alone) >= sum(ready[dc] for dc in options):
            # These serve no other client, and hold at least a third of the servers that it could use.
            options = alone
        for dc in sorted(options, key=lambda dc: (round(bystanders[dc], 6), -now.get(dc, 0.0), -ready[dc])):
            bearable = tuning.MOST_OVERLOAD * fleet.capacity_rps(dc, ready[dc], 0.0) - loads.load_rps.get(dc, 0.0)
            rps -= send(client, dc, min(rps, bearable))
        for dc in options:
            send(client, dc, rps * ready[dc] / sum(ready[other] for other in options))
    return routes
