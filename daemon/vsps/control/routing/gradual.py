"""Planned route changes: a limited step towards the goal, onto ready servers only."""

import math
from collections.abc import Mapping
from operator import itemgetter

from vsps.control.actions import Hold, Reason
from vsps.control.estimate.situation import Situation
from vsps.control.memory import in_flight_in
from vsps.control.routing.probes import is_probe
from vsps.control.routing.rounding import floored
from vsps.control.track.routes import Routes
from vsps.model.weights import SAME_WEIGHT, Routing, Weights, heavier_in, loads_of, same_weights

# Share of a client's traffic. A smaller step is not worth a message, unless it ends the move.
_LEAST_SHIFT = 0.003
# Share of its traffic that a recovered datacenter gets until a report has shown how that fares.
_FIRST_SHARE = 0.1


def gradual_routes(
    situation: Situation, routes: Routes, goal: Routing
) -> tuple[dict[str, tuple[Weights, Reason]], list[Hold]]:
    """The next step of each client that can move, and what the others wait for."""
    moving = [c for c in goal if c in routes and not same_weights(goal[c], routes[c].action.weights)]
    if not moving:
        return {}, []
    unlimited, seen, fleet, findings = (
        situation.unlimited,
        situation.observation,
        situation.fleet,
        situation.estimates.findings,
    )
    padded, soon = situation.forecast.padded_rps, situation.forecast.soon_rps
    # Traffic that is leaving still takes up room until it has drained. While some may be anywhere, nothing moves.
    in_flight, unsettled = in_flight_in(routes), any(route.is_unknown for route in routes.values())
    views = [(demand, loads_of(unlimited, in_flight, demand)) for demand in (padded, soon)]
    unreported = _unreported_load(situation, in_flight)
    recovered = {name: _recovered_share(situation, name) for name in fleet.datacenters}
    changes, holds = {}, {}
    for client in sorted(moving, key=padded.__getitem__, reverse=True):
        current = routes[client].action.weights
        weights, allowance = Weights(dict(current)), situation.estimates.settings.max_shift
        for dc in heavier_in(goal[client], current):
            if dc not in unlimited.usable[client] and not is_probe(situation, dc, goal[client][dc]):
                continue
            has, wanted, ready = weights.get(dc, 0.0), goal[client][dc], _assured(situation, dc)
            full = ready >= situation.planning.datacenters[dc].limit
            # A swap between full datacenters, or a canary, is worth more than the headroom that it takes up.
            demand, loads = views[full or dc in findings.canaries.get(client, ())]
            unknown_rps, unknown = unreported.get(dc, (0.0, Reason.BOOTING))
            warm = math.ceil(ready * (1 - findings.cold.get(dc, 0.0) / 2))
            room = loads.room_rps(dc, warm, unlimited.usable[client].get(dc, 0.0)) - unknown_rps
            spare = room / demand[client] if demand[client] else 1.0 if ready and room >= 0 else -1.0
            lacking = unknown if unknown_rps else Reason.AT_LIMIT if full else Reason.BOOTING
            has_room = in_flight[client].get(dc, 0.0) + spare * (1 + 1e-9) if spare >= 0 else has
            limits = (
                (has_room, lacking),
                (wanted * recovered[dc], Reason.RECOVERING),
                (has if routes[client].pending else wanted, Reason.ROUTE_UNAPPLIED),
                (has if client in situation.estimates.demand.leaps else wanted, Reason.DEMAND_LEAP),
                (has if unsettled else wanted, Reason.DRAINING),
                (has if dc in seen.silent_datacenters else wanted, Reason.STATE_UNKNOWN),
            )
            most, tightest = min(limits, key=itemgetter(0))
            if most < wanted:
                holds[dc] = tightest
            step = max(0.0, min(most, wanted, has + allowance) - has)
            if situation.weight_steps and step < wanted - has:
                step = floored(step, situation.weight_steps)
            if step > 0 and step >= min(_LEAST_SHIFT, wanted - has):
                _move(weights, goal[client], dc, step)
                allowance -= step
                for demand, loads in views:
                    loads.add(client, dc, demand[client] * max(0.0, weights[dc] - in_flight[client].get(dc, 0.0)))
        if weights != current:
            reason = Reason.RECOVERY if any(recovered.get(dc, 1) < 1 for dc in weights) else Reason.MOVE
            changes[client] = goal[client] if same_weights(weights, goal[client]) else weights, reason
    return changes, [Hold(dc, reason) for dc, reason in holds.items()]


def _assured(situation: Situation, dc: str) -> int:
    ready = situation.fleet.ready[dc]
    return min(ready, situation.fleet.assured.get(dc, ready))


def _recovered_share(situation: Situation, dc: str) -> float:
    """Of the traffic that the plan gives it, how much it may have so far."""
    seconds = situation.observation.now - situation.recovering_since(dc)
    recovery = situation.estimates.settings_in(dc).recovery
    return 1.0 if seconds >= recovery else max(seconds / (recovery + 1e-9), _FIRST_SHARE)


def _unreported_load(situation: Situation, in_flight: Routing) -> dict[str, tuple[float, Reason]]:
    """The req/s that datacenters get beyond the known demand, or infinity where that could be any amount."""
    seen, estimates = situation.observation, situation.estimates
    unreported = {dc: (excess.local_rps, Reason.UNROUTED_LOAD) for dc, excess in estimates.demand.excess.items()}
    places = {dc for c in seen.stale_clients if not seen.demand_rps[c] for dc in in_flight.get(c, ())}
    known = loads_of(situation.unlimited, in_flight, seen.demand_rps).load_rps if places else {}
    for dc in places & seen.states.keys():
        rps = seen.states[dc].load_rps
        unreported[dc] = math.inf if rps is None else max(0.0, rps - known.get(dc, 0.0)), Reason.STALE_DEMAND
    leaping = (dc for client in estimates.demand.leaps for dc in in_flight.get(client, ()))
    return unreported | dict.fromkeys(leaping, (math.inf, Reason.DEMAND_LEAP))


def _move(weights: Weights, goal: Mapping[str, float], to: str, step: float) -> None:
    """Take `step` from the datacenters that are above their goal, the farthest above first."""
    for dc in sorted(weights, key=lambda dc: goal.get(dc, 0.0) - weights[dc]):
        taken = min(step, max(0.0, weights[dc] - goal.get(dc, 0.0)))
        weights[dc], step = weights[dc] - taken, step - taken
        if weights[dc] <= SAME_WEIGHT:
            del weights[dc]
    weights[to] = 1 - sum(weight for dc, weight in weights.items() if dc != to)
