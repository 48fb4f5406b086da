"""Route changes that cannot wait: for a lost datacenter, an overloaded one, or a client with no route."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vsps.control.actions import Reason
from vsps.control.choose import MOST_EVICTIONS
from vsps.control.estimate.situation import Situation
from vsps.control.routing.fallback import fallback_route
from vsps.control.routing.overflow import with_overflow
from vsps.control.routing.probes import is_probe
from vsps.control.routing.rounding import rounded
from vsps.model.evaluate import evaluate
from vsps.model.plan import DUST, Plan, best_of, plan_for
from vsps.model.problem import Problem
from vsps.model.weights import UNKNOWN, Routing, Weights, flows_of, loads_of, routing_of, same_weights
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.shortage import serve_most

Changes = dict[str, tuple[Weights, Reason]]

# Steps of weight to leave room for: enough to round a client that is split over five datacenters.
_ROUNDING_STEPS = 5


class Emergency(NamedTuple):
    changes: Changes
    # What the ready servers cannot serve within the SLA on any routes, and where the excess goes.
    unserved_rps: dict[str, float]
    overloaded: frozenset[str]
    # Unhealthy datacenters that keep traffic, with their ready servers.
    panic: dict[str, int]


class _Attempt(NamedTuple):
    """The best use of some servers."""

    ready: Mapping[str, int]
    # With those servers, and the demand that the plan was made for.
    problem: Problem
    plan: Plan
    # Of present demand.
    unserved_rps: dict[str, float]
    # Whether it had to give up all margin.
    tight: bool


def emergency_routes(
    situation: Situation, current: Routing, goal: Routing, prepared: Sequence[Routing], budget: Budget
) -> Emergency:
    """`prepared` are failover routes, tried if moving only the displaced traffic leaves some unserved."""
    unlimited, healthy, unhealthy = situation.unlimited, situation.fleet.ready, situation.fleet.last_resort
    nothing = Emergency({}, {}, frozenset(), {})
    if _all_fit(situation, current, situation.forecast.soon_rps):
        return nothing

    # First, the healthy servers alone. Routes that fit now do not change for others that have no margin either.
    best = _attempt(situation, healthy, [goal | current, *prepared], budget)
    if best.tight and _all_fit(situation, current, unlimited.demand_rps):
        return nothing

    # Failover must not be the outage. What the healthy ones cannot take stays on unhealthy servers that are ready.
    in_panic = False
    if best.unserved_rps and unhealthy:
        spread = _attempt(situation, healthy | unhealthy, [_with_rest(best.plan, current, unhealthy)], budget)
        # A client that may not go there still gains if others do.
        gains = sum(spread.unserved_rps.values()) < sum(best.unserved_rps.values()) * (1 - DUST)
        in_panic = gains or any(not unhealthy.keys().isdisjoint(unlimited.allowed[c]) for c in best.unserved_rps)
        best = spread if in_panic else best

    # What still fits nowhere goes where it does least harm.
    prompt = not situation.estimates.route_lag_seconds
    routing = routing_of(with_overflow(best.problem, best.plan, current, best.ready, unlimited.demand_rps, prompt))
    if situation.weight_steps:
        routing = rounded(best.problem.with_demand(unlimited.demand_rps), routing, best.ready, situation.weight_steps)

    changes = _changes(situation, best, routing, current, goal)
    after = current | {client: weights for client, (weights, _) in changes.items()}
    loads = loads_of(unlimited, after, unlimited.demand_rps)
    overloaded = frozenset(dc for dc, servers in best.ready.items() if not loads.fits(dc, servers))
    panic = {dc: servers for dc, servers in unhealthy.items() if in_panic and any(dc in w for w in after.values())}
    return Emergency(changes, best.unserved_rps, overloaded, panic)


def _all_fit(situation: Situation, current: Routing, demand_rps: Mapping[str, float]) -> bool:
    unlimited, ready = situation.unlimited, situation.fleet.ready
    for client, rps in unlimited.demand_rps.items():
        weights, usable = current.get(client), unlimited.usable[client]
        if weights is None:
            if rps > 0 or any(ready[dc] for dc in unlimited.allowed[client]):
                return False
        elif not all((dc in usable or is_probe(situation, dc, w)) and ready[dc] for dc, w in weights.items()):
            return False
    loads = loads_of(unlimited, current, demand_rps)
    return all(loads.fits(dc, ready[dc]) for dc in loads.load_rps)


def _attempt(situation: Situation, ready: Mapping[str, int], starts: Sequence[Routing], budget: Budget) -> _Attempt:
    """With the widest margin that fits: for the demand that is coming, for whole weights only, or none."""
    fleet, now, steps = situation.unlimited.with_fleet(ready), situation.unlimited.demand_rps, situation.weight_steps
    whole = {client: rps * (1 + _ROUNDING_STEPS / steps) for client, rps in now.items()} if steps else now
    soon = {client: max(rps, whole[client]) for client, rps in situation.forecast.soon_rps.items()}
    tried: list[tuple[Problem, Plan]] = []
    for demand in (soon, whole, now):
        if not tried or demand != tried[-1][0].demand_rps:
            tried.append((problem := fleet.with_demand(demand), _fit(problem, starts, budget.share(0.5))))
        # A client with no datacenter in reach is short at any margin.
        if fits := not any(fleet.usable[client] for client in tried[-1][1].unserved):
            break
    problem, plan = tried[-1]
    unserved_rps = {client: now[client] * rps / problem.demand_rps[client] for client, rps in plan.unserved.items()}
    # Where overload cannot be avoided, the datacenters that are spared it need their margin.
    return _Attempt(ready, *tried[-1 if fits else 0], unserved_rps, len(tried) > 1)


def _fit(fleet: Problem, starts: Sequence[Routing], budget: Budget) -> Plan:
    plans = []
    for start in starts:
        plans.append(refit(fleet, flows_of(start, fleet.demand_rps), MOST_EVICTIONS))
        if not plans[-1].unserved:
            break
    plan = serve_most(fleet, best_of(plans), budget)
    return plan if evaluate(fleet, plan).valid else plan_for(fleet, {})


def _with_rest(plan: Plan, current: Routing, unhealthy: Mapping[str, int]) -> Routing:
    """What the plan leaves unserved goes to the unhealthy datacenters that have it now, or else to all of them."""
    flows = dict(plan.routes)
    for client, rps in plan.unserved.items():
        shares = {dc: w for dc, w in current.get(client, UNKNOWN).items() if dc in unhealthy} or unhealthy
        flows[client] = flows[client] | {dc: rps * share / sum(shares.values()) for dc, share in shares.items()}
    return routing_of(flows)


def _changes(situation: Situation, best: _Attempt, routing: Routing, current: Routing, goal: Routing) -> Changes:
    seen, unhealthy, changes = situation.observation, situation.fleet.last_resort.keys(), {}
    for client, allowed in situation.unlimited.allowed.items():
        old = current.get(client)
        weights = routing.get(client) or fallback_route(best.problem, client, [old, goal.get(client)], best.ready)
        if weights is None or (old and same_weights(old, weights)):
            continue
        if old:
            lost = any(not best.ready.get(dc) or dc not in allowed or dc in unhealthy for dc in old)
            reason = Reason.FAILOVER if lost else Reason.OVERLOAD
            changes[client] = weights, reason if unhealthy.isdisjoint(weights) else Reason.PANIC
            continue
        # Its traffic may be doing fine in a datacenter that has not reported yet.
        doubtful = client in best.unserved_rps and not seen.silent_datacenters.isdisjoint(seen.rtt_ms[client])
        if any(best.ready[dc] for dc in weights) and not doubtful:
            changes[client] = weights, Reason.FIRST_ROUTE
    return changes
