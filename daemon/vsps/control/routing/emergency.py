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
from vsps.model.plan import Plan, best_of, plan_for
from vsps.model.problem import Problem
from vsps.model.weights import Routing, Weights, flows_of, loads_of, routing_of, same_weights
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.shortage import serve_most


@dataclass(frozen=True)
class Emergency:
    changes: dict[str, tuple[Weights, Reason]] = field(default_factory=dict)
    # What the ready servers cannot serve within the SLA on any routes, and where the excess goes.
    unserved_rps: dict[str, float] = field(default_factory=dict)
    overloaded: frozenset[str] = frozenset()


def emergency_routes(
    situation: Situation,
    current: Routing,
    goal: Routing,
    ready: Mapping[str, int],
    prepared: Sequence[Routing],
    budget: Budget,
) -> Emergency:
    """`prepared` are failover routes, tried if moving only the displaced traffic leaves some unserved."""
    present, seen = situation.present, situation.observation
    near, padded = situation.forecast.near_rps, situation.forecast.routing_rps
    if _all_fit(situation, current, ready, near):
        return Emergency()
    fleet, starts = present.with_fleet(ready), [goal | current, *prepared]
    roomy = {c: max(rps, min(padded[c], rps * tuning.EMERGENCY_MARGIN)) for c, rps in near.items()}
    # The most margin that fits. Clients with no datacenter in reach are short at any margin.
    plans: list[tuple[Mapping[str, float], Plan]] = []
    for demand in (roomy, near, present.demand_rps):
        same = plans and demand == plans[-1][0]
        plans.append(plans[-1] if same else (demand, _fit(fleet.with_demand(demand), starts, budget.share(0.5))))
        if not any(fleet.usable[client] for client in plans[-1][1].unserved):
            break
    demand, plan = plans[-1]
    unserved = {client: present.demand_rps[client] * rps / demand[client] for client, rps in plan.unserved.items()}
    if len(plans) == 3 and _all_fit(situation, current, ready, present.demand_rps):
        return Emergency()
    if any(fleet.usable[client] for client in plan.unserved):
        # Overload cannot be avoided. The datacenters that are spared it need their margin.
        demand, plan = plans[0]
    routing = routing_of(with_overflow(fleet.with_demand(demand), plan, current, ready))
    if situation.whole_weights:
        routing = rounded(fleet, routing, ready)
        if not plan.unserved and not _all_fit(situation, current | routing, ready, present.demand_rps):
            # The plan left no room for rounding.
            more = {client: rps * tuning.ROUNDING_MARGIN for client, rps in present.demand_rps.items()}
            if not (plan := _fit(fleet.with_demand(more), starts, budget)).unserved:
                routing = rounded(fleet, routing_of(plan.routes), ready)
    changes = {}
    for client, allowed in present.allowed.items():
        now = current.get(client)
        weights = routing.get(client) or fallback_route(fleet, client, [now, goal.get(client)], ready)
        if weights is None or (now and same_weights(now, weights)):
            continue
        if now:
            lost = any(not ready.get(dc) or dc not in allowed for dc in now)
            changes[client] = weights, Reason.FAILOVER if lost else Reason.OVERLOAD
        # Its traffic may be doing fine in a datacenter that has not reported yet.
        elif any(ready[dc] for dc in weights) and (
            client not in unserved or seen.silent_datacenters.isdisjoint(seen.rtt_ms[client])
        ):
            changes[client] = weights, Reason.FIRST_ROUTE
    loads = loads_of(present, current | {c: weights for c, (weights, _) in changes.items()}, present.demand_rps)
    return Emergency(changes, unserved, frozenset(dc for dc in ready if not loads.fits(dc, ready[dc])))


def _all_fit(situation: Situation, current: Routing, ready: Mapping[str, int], demand_rps: Mapping[str, float]) -> bool:
    present = situation.present
    for client, rps in present.demand_rps.items():
        weights = current.get(client)
        if weights is None:
            if rps > 0 or any(ready[dc] for dc in present.allowed[client]):
                return False
        elif not all(
            (dc in present.usable[client] or is_probe(situation, dc, w)) and ready[dc] for dc, w in weights.items()
        ):
            return False
    loads = loads_of(present, current, demand_rps)
    return all(loads.fits(dc, ready[dc]) for dc in loads.load_rps)


def _fit(fleet: Problem, starts: Sequence[Routing], budget: Budget) -> Plan:
    plans = []
    for start in starts:
        plans.append(refit(fleet, flows_of(start, fleet.demand_rps)))
        if not plans[-1].unserved:
            break
    plan = serve_most(fleet, best_of(plans), budget)
    return plan if evaluate(fleet, plan).valid else plan_for(fleet, {})
