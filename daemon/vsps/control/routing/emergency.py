"""Route changes that cannot wait: a lost datacenter, an overloaded one, or a client with no route."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vsps.control.actions import Reason
from vsps.control.observe.situation import Outlook
from vsps.control.routing.draining import Burden, same_weights
from vsps.control.routing.overflow import with_overflow
from vsps.control.routing.rounding import rounded
from vsps.model.evaluate import evaluate
from vsps.model.plan import Plan, Routes, best_of, plan_for, scaled, weights_of
from vsps.model.problem import LOAD_TOLERANCE, Problem
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.shortage import serve_most

# Demand is seen late, so a rescue leaves this much room where it can.
_MARGIN = 1.05


@dataclass(frozen=True)
class Rescue:
    weights: Routes
    reasons: dict[str, Reason] = field(default_factory=dict)
    unserved_rps: dict[str, float] = field(default_factory=dict)


def rescue(
    outlook: Outlook,
    current: Routes,
    goal: Routes,
    ready: Mapping[str, int],
    prepared: Sequence[Routes],
    budget: Budget,
) -> Rescue:
    """`prepared` are failover routes, tried if moving only the displaced traffic leaves some unserved."""
    present, seen = outlook.present, outlook.observation
    if _all_is_well(outlook, current, ready):
        return Rescue(current)
    fleet = present.with_fleet(ready)
    starts = [goal | current, *prepared]
    roomy = {c: min(outlook.forecast.careful_rps[c], rps * _MARGIN) for c, rps in present.demand_rps.items()}
    plan = exact = _fit(fleet.with_demand(roomy), starts, budget.share(0.3))
    if plan.unserved:
        exact = _fit(fleet, starts, budget)
        if sum(exact.unserved.values()) <= sum(present.demand_rps[c] for c in exact.unserved if not fleet.usable[c]):
            plan = exact
    weights = weights_of(with_overflow(fleet, plan, current, ready))
    if outlook.whole_weights:
        weights = rounded(fleet, weights, ready)
    reasons = {}
    for client in present.demand_rps:
        now = current.get(client)
        if client not in weights:
            weights |= _idle_route(fleet, client, now, goal, ready)
        if client not in weights:
            continue
        if now is None:
            # Its traffic may be doing fine in a datacenter that has not reported yet.
            if client in exact.unserved and not seen.silent_datacenters.isdisjoint(seen.rtt_ms[client]):
                del weights[client]
            else:
                reasons[client] = Reason.FIRST_ROUTE
        elif same_weights(now, weights[client]):
            weights[client] = now
        else:
            lost = any(not ready.get(dc) or dc not in present.allowed[client] for dc in now)
            reasons[client] = Reason.FAILOVER if lost else Reason.OVERLOAD
    return Rescue(weights, reasons, exact.unserved)


def _all_is_well(outlook: Outlook, current: Routes, ready: Mapping[str, int]) -> bool:
    present = outlook.present
    for client, rps in present.demand_rps.items():
        split = current.get(client)
        if split is None:
            if rps > 0 or any(ready[dc] for dc in present.allowed[client]):
                return False
        elif not all(dc in present.usable[client] and ready[dc] for dc in split):
            return False
    burden = Burden(present, current, present.demand_rps)
    return all(burden.room_rps(dc, ready[dc]) >= -LOAD_TOLERANCE * load for dc, load in burden.load.items())


def _fit(fleet: Problem, starts: Sequence[Routes], budget: Budget) -> Plan:
    plans = []
    for start in starts:
        plans.append(refit(fleet, scaled(start, fleet.demand_rps)))
        if not plans[-1].unserved:
            break
    plan = serve_most(fleet, best_of(plans), budget)
    return plan if evaluate(fleet, plan).valid else plan_for(fleet, {})


def _idle_route(
    fleet: Problem, client: str, now: dict[str, float] | None, goal: Routes, ready: Mapping[str, int]
) -> Routes:
    """For a client with no demand, or with no ready server anywhere: keep its route unless a live one exists."""
    usable, allowed = fleet.usable[client], fleet.allowed[client]
    for split in (now, goal.get(client)):
        if split and all(dc in usable for dc in split):
            return {client: split}
    for dc in usable or allowed:
        if ready[dc]:
            return {client: {dc: 1.0}}
    # Residency comes before availability: a route that is no longer allowed goes, even to an empty site.
    if now and not all(dc in allowed for dc in now):
        return {client: goal.get(client, now)}
    return {client: now} if now else {}
