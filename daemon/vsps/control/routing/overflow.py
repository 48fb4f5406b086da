"""Where to send demand that no datacenter can serve within the SLA: the least harmful place."""

from collections.abc import Mapping

from vsps.model.loads import Loads
from vsps.model.plan import DUST, Flows, Plan
from vsps.model.problem import Problem
from vsps.model.weights import UNKNOWN, Routing

# Factor on capacity. Overloading few datacenters keeps the others within the SLA, but past this one would collapse,
# and pass all its traffic on to the next.
_MOST_OVERLOAD = 2.0
# Share of the requests that overload would make late where it is. It is moved only if that makes at most these late.
_SPILL_HARM = 0.5


def with_overflow(
    fleet: Problem,
    plan: Plan,
    current: Routing,
    ready: Mapping[str, int],
    present_rps: Mapping[str, float],
    prompt: bool,
) -> Flows:
    """`fleet` is the problem on the ready servers, with a margin on `present_rps`. `plan` serves the most of it.

    Routes are `prompt` if traffic follows them within a cycle or two.
    """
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

    def bearable_rps(dc: str) -> float:
        return _MOST_OVERLOAD * fleet.capacity_rps(dc, ready[dc], 0.0) - loads.load_rps.get(dc, 0.0)

    for client, rps in sorted(plan.unserved.items(), key=lambda item: -item[1]):
        usable, now = fleet.usable[client], current.get(client, UNKNOWN)
        alive = [dc for dc in fleet.allowed[client] if ready[dc]]
        # First, spare servers that are too far for the SLA: there it is late, but makes nobody else late.
        for dc in sorted(alive, key=lambda dc: dc not in now):
            rps -= send(client, dc, min(rps, loads.room_rps(dc, ready[dc])))
        # Next, a few small datacenters, if overloading those spares far more requests in the client's own.
        home = max((dc for dc in now if dc in alive), key=now.__getitem__, default=None)
        if home and not prompt and all(dc in alive for dc in now):
            # Overload that is moved would arrive only after new servers had ended it.
            rps -= send(client, home, rps)
        if home and rps > DUST * fleet.demand_rps[client]:
            harm = {dc: 0.0 if dc in overloaded else loads.load_rps.get(dc, 0.0) for dc in (*usable, home)}
            bearable, most_harm = {dc: bearable_rps(dc) for dc in usable}, _SPILL_HARM * harm[home]
            # If the neighbours cannot also bear the margin, home is still better spared without it than not at all.
            margin_rps = (
                routes[client].get(home, 0.0) * (fleet.demand_rps[client] / present_rps[client] - 1)
                if present_rps[client]
                else 0.0
            )
            chosen = _least_harmful(bearable, harm, rps, most_harm)
            if not chosen and rps > margin_rps:
                chosen = _least_harmful(bearable, harm, rps - margin_rps, most_harm)
            for dc in chosen:
                rps -= send(client, dc, min(rps, bearable_rps(dc)))
        # Otherwise overload stays where it already is. Traffic that has lost its place is handed to others.
        options = list(now) if now and all(dc in alive for dc in now) else list(usable) or alive
        bystanders = {
            dc: 0.0 if dc in overloaded else loads.load_rps.get(dc, 0.0) - routes[client].get(dc, 0.0) for dc in options
        }
        alone = [dc for dc in options if bystanders[dc] <= DUST * rps]
        if 3 * sum(ready[dc] for dc in alone) >= sum(ready[dc] for dc in options):
            # These serve no other client, and hold at least a third of the servers that it could use.
            options = alone
        for dc in sorted(options, key=lambda dc: (round(bystanders[dc], 6), -now.get(dc, 0.0), -ready[dc])):
            rps -= send(client, dc, min(rps, bearable_rps(dc)))
        for dc in options:
            send(client, dc, rps * ready[dc] / sum(ready[other] for other in options))
    return routes


def _least_harmful(bearable: Mapping[str, float], harm: Mapping[str, float], rps: float, most_harm: float) -> list[str]:
    """Datacenters that can bear this much more between them, or none. `harm` is what overloading each makes late."""
    chosen: list[str] = []
    for dc in sorted(bearable, key=harm.__getitem__):
        chosen.append(dc)
        for these in ([dc], chosen):
            if sum(bearable[each] for each in these) >= rps and sum(harm[each] for each in these) <= most_harm:
                return these
    return []
