"""Route changes that cannot wait: a lost datacenter, an overloaded one, or a client with no route."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vsps.control import tuning
from vsps.control.actions import Reason
from vsps.control.observe.situation import Situation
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


@dataclass(frozen=True)
class Emergency:
    changes: dict[str, tuple[Weights, Reason]] = field(default_factory=dict)
    # What the ready servers cannot serve within the SLA on any routes, and where the excess goes.
    unserved_rps: dict[str, float] = field(default_factory=dict)
    overloaded: frozenset[str] = frozenset()
    # Unhealthy datacenters that keep traffic, with their ready servers.
    panic: dict[str, int] = field(default_factory=dict)


def emergency_routes(
    situation: Situation,
    current: Routing,
    goal: Routing,
    ready: Mapping[str, int],
    last_resort: Mapping[str, int],
    prepared: Sequence[Routing],
    budget: Budget,
) -> Emergency:
    """`prepared` are failover routes, tried if moving only the displaced traffic leaves some unserved."""
    unlimited, seen = situation.unlimited, situation.observation
    near, padded = situation.forecast.near_rps, situation.forecast.routing_rps
    if _all_fit(situation, current, ready, near):
        return Emergency()
    fleet, starts = unlimited.with_fleet(ready), [goal | current, *prepared]
    roomy = {c: max(rps, min(padded[c], rps * tuning.EMERGENCY_MARGIN)) for c, rps in near.items()}
    margins = roomy, near, unlimited.demand_rps
    plans = _widest_margin(fleet, starts, margins, budget)
    demand, plan = plans[-1]
    unserved = _unserved(unlimited, demand, plan)
    if len(plans) == 3 and _all_fit(situation, current, ready, unlimited.demand_rps):
        return Emergency()
    short = any(not last_resort.keys().isdisjoint(unlimited.allowed[client]) for client in unserved)
    if unserved and last_resort:
        # Failover must not be the outage. The healthy datacenters take what they can, and the rest stays.
        everything, rest = unlimited.with_fleet({**ready, **last_resort}), _with_rest(plans[0][1], current, last_resort)
        spread = _widest_margin(everything, [rest], margins, budget)
        left = _unserved(unlimited, *spread[-1])
        # A client that may not go there still gains if others do.
        if short := short or sum(left.values()) < sum(unserved.values()) * (1 - DUST):
            ready, fleet, starts, plans, unserved = {**ready, **last_resort}, everything, [rest], spread, left
            demand, plan = plans[-1]
    if any(fleet.usable[client] for client in plan.unserved):
        # Overload cannot be avoided. The datacenters that are spared it need their margin.
        demand, plan = plans[0]
    routing = routing_of(
        with_overflow(
            fleet.with_demand(demand),
            plan,
            current,
            ready,
            unlimited.demand_rps,
            not situation.estimates.route_lag_seconds,
        )
    )
    if situation.weight_steps:
        routing = rounded(fleet, routing, ready, situation.weight_steps)
        if not plan.unserved and not _all_fit(situation, current | routing, ready, unlimited.demand_rps):
            # The plan left no room for rounding.
            margin = 1 + tuning.ROUNDING_STEPS / situation.weight_steps
            more = {client: rps * margin for client, rps in unlimited.demand_rps.items()}
            if not (plan := _fit(fleet.with_demand(more), starts, budget)).unserved:
                routing = rounded(fleet, routing_of(plan.routes), ready, situation.weight_steps)
    changes = {}
    for client, allowed in unlimited.allowed.items():
        now = current.get(client)
        weights = routing.get(client) or fallback_route(fleet, client, [now, goal.get(client)], ready)
        if weights is None or (now and same_weights(now, weights)):
            continue
        if now:
            lost = any(not ready.get(dc) or dc not in allowed for dc in now)
            lost = lost or not last_resort.keys().isdisjoint(now)
            reason = Reason.FAILOVER if lost else Reason.OVERLOAD
            changes[client] = weights, reason if last_resort.keys().isdisjoint(weights) else Reason.PANIC
        # Its traffic may be doing fine in a datacenter that has not reported yet.
        elif any(ready[dc] for dc in weights) and (
            client not in unserved or seen.silent_datacenters.isdisjoint(seen.rtt_ms[client])
        ):
            changes[client] = weights, Reason.FIRST_ROUTE
    after = current | {client: weights for client, (weights, _) in changes.items()}
    loads = loads_of(unlimited, after, unlimited.demand_rps)
    panic = {dc: servers for dc, servers in last_resort.items() if short and any(dc in w for w in after.values())}
    return Emergency(changes, unserved, frozenset(dc for dc in ready if not loads.fits(dc, ready[dc])), panic)


def _unserved(unlimited: Problem, demand: Mapping[str, float], plan: Plan) -> dict[str, float]:
    """Of present demand, by a plan that was made for `demand`."""
    return {client: unlimited.demand_rps[client] * rps / demand[client] for client, rps in plan.unserved.items()}


def _widest_margin(
    fleet: Problem, starts: Sequence[Routing], demands: Sequence[Mapping[str, float]], budget: Budget
) -> list[tuple[Mapping[str, float], Plan]]:
    """A plan for each demand, up to the first that fits. A client with no datacenter in reach is short in all."""
    plans: list[tuple[Mapping[str, float], Plan]] = []
    for demand in demands:
        same = plans and demand == plans[-1][0]
        plans.append(plans[-1] if same else (demand, _fit(fleet.with_demand(demand), starts, budget.share(0.5))))
        if not any(fleet.usable[client] for client in plans[-1][1].unserved):
            break
    return plans


def _with_rest(plan: Plan, current: Routing, unhealthy: Mapping[str, int]) -> Routing:
    """What the plan leaves unserved goes to the unhealthy datacenters that have it now, or else to all of them."""
    flows = dict(plan.routes)
    for client, rps in plan.unserved.items():
        shares = {dc: w for dc, w in current.get(client, UNKNOWN).items() if dc in unhealthy} or unhealthy
        flows[client] = flows[client] | {dc: rps * share / sum(shares.values()) for dc, share in shares.items()}
    return routing_of(flows)


def _all_fit(situation: Situation, current: Routing, ready: Mapping[str, int], demand_rps: Mapping[str, float]) -> bool:
    unlimited = situation.unlimited
    for client, rps in unlimited.demand_rps.items():
        weights = current.get(client)
        if weights is None:
            if rps > 0 or any(ready[dc] for dc in unlimited.allowed[client]):
                return False
        elif not all(
            (dc in unlimited.usable[client] or is_probe(situation, dc, w)) and ready[dc] for dc, w in weights.items()
        ):
            return False
    loads = loads_of(unlimited, current, demand_rps)
    return all(loads.fits(dc, ready[dc]) for dc in loads.load_rps)


def _fit(fleet: Problem, starts: Sequence[Routing], budget: Budget) -> Plan:
    plans = []
    for start in starts:
        plans.append(refit(fleet, flows_of(start, fleet.demand_rps), tuning.REPAIR_EVICTIONS))
        if not plans[-1].unserved:
            break
    plan = serve_most(fleet, best_of(plans), budget)
    return plan if evaluate(fleet, plan).valid else plan_for(fleet, {})
