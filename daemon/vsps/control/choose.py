"""Stage 4: which plan to head for. The incumbent stays unless a rival serves more, or saves enough for long enough."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from vsps.control.actions import Hold, Reason
from vsps.control.estimate.situation import Situation
from vsps.control.memory import Plans, Shape, routing_in
from vsps.control.settings import Settings
from vsps.model.bill import bill_of, fleet_bill
from vsps.model.evaluate import evaluate
from vsps.model.plan import DUST, Plan, best_of, plan_for, shortfall_rps
from vsps.model.problem import Problem
from vsps.model.weights import Routing, all_to, flows_of, routing_of, same_weights
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.paper.nearest import nearest_routes
from vsps.solvers.redundancy.failover import protect
from vsps.solvers.shortage import serve_most

# Clients that a repair moves one by one to make room. Past this many, a search over the whole network is quicker.
MOST_EVICTIONS = 500
# With nearly every server reserved, any crumb is a large share of the on-demand cost. So a saving is weighed against
# at least this share of what all the servers would cost on demand.
_LEAST_ON_DEMAND = 0.25
# Share of a client's traffic. Where its nearest datacenter is full, a handback does not move it again for less.
_NEAR_ENOUGH = 0.05


class Choice(NamedTuple):
    target: Plan
    holds: list[Hold]
    plans: Plans


def shape_of(plan: Plan) -> Shape:
    return Shape(routing_of(plan.routes), plan.failover, plan.solver)


def fitted(problem: Problem, shape: Shape, budget: Budget) -> Plan | None:
    """The shape at this problem's demand and limits; None unless the evaluator passes it."""
    plan = serve_most(problem, refit(problem, flows_of(shape.routing, problem.demand_rps), MOST_EVICTIONS), budget)
    plan = protect(problem, plan, budget, shape.failover)
    return replace(plan, solver=shape.solver) if evaluate(problem, plan).valid else None


def choose(plans: Plans, situation: Situation, candidates: Sequence[Plan], budget: Budget) -> Choice:
    """Candidates may have been solved for older inputs; all compete on the present ones."""
    problem, seen, settings = situation.planning, situation.observation, situation.estimates.settings
    current, running = routing_in(situation.routes), situation.fleet.running
    incumbent = fitted(problem, plans.target or _as_found(problem, current, running), budget) or plan_for(problem, {})
    if seen.overrides.handing_back:
        return Choice(_homeward(situation, incumbent, current, budget), [], Plans(plans.target))
    if not situation.impaired:
        incumbent = _restored(problem, plans.before_failure, incumbent, settings, budget)
        kept = Plans(plans.target)
    else:
        kept = Plans(plans.target, before_failure=plans.before_failure or plans.target)
    rivals = [fitted(problem, plans.challenger, budget)] if plans.challenger else []
    rivals += [
        replace(plan, lower_bound=None) if evaluate(problem, plan).valid else fitted(problem, shape_of(plan), budget)
        for plan in candidates
        if not _beaten(problem, plan, incumbent)
    ]
    if frozen := frozen_routes(situation, current):
        rivals = [_keeping(problem, plan, frozen, budget) for plan in rivals if plan]

    best = best_of([incumbent, *filter(None, rivals)])
    if best is incumbent or _serves_more(best, incumbent):
        return Choice(best, [], kept)
    saving = incumbent.cost_per_hour - best.cost_per_hour
    least = _least_saving(problem, incumbent, settings)
    overlap = _to_launch(problem, best, running) - _to_launch(problem, incumbent, running)
    growing = (dc for dc, servers in best.servers.items() if servers > running[dc])
    boot_seconds = max((situation.estimates.settings_in(dc).boot_seconds for dc in growing), default=0.0)
    overlap_seconds = boot_seconds + settings.drain_seconds + settings.scale_down_after_seconds
    if saving <= 0 or saving < least or saving * settings.payback_seconds < overlap * overlap_seconds:
        return Choice(incumbent, [Hold(None, Reason.SAVING_TOO_SMALL)], kept)
    if any(problem.datacenters[dc].limit for dc in seen.silent_datacenters):
        return Choice(incumbent, [Hold(None, Reason.STATE_UNKNOWN)], kept)
    # A dry-run shows what vsps would do once it may.
    if seen.delivery.watched is None and any(problem.datacenters[dc].limit for dc in seen.unscalable & running.keys()):
        return Choice(incumbent, [Hold(None, Reason.CANNOT_SCALE)], kept)
    since = plans.challenger_since if plans.challenger else seen.now
    # Where staying would launch more than moving does, waiting only wastes those launches.
    if plans.target is None or overlap < -least or seen.now - since >= settings.scale_down_after_seconds:
        return Choice(_nearer(problem, best, incumbent, budget) if situation.fleet.sizes else best, [], kept)
    on_probation = kept._replace(challenger=shape_of(best), challenger_since=since)
    return Choice(incumbent, [Hold(None, Reason.SAVING_UNPROVEN)], on_probation)


def frozen_routes(situation: Situation, current: Routing) -> Routing:
    """Clients with stale demand stay where they can: how much traffic would move is unknown."""
    stale, usable = situation.observation.stale_clients, situation.planning.usable
    return {c: now for c, now in current.items() if now and c in stale and all(dc in usable[c] for dc in now)}


def _homeward(situation: Situation, incumbent: Plan, current: Routing, budget: Budget) -> Plan:
    """Each client in its nearest datacenter, whatever that costs, as far as the limits allow."""
    problem = situation.planning
    homes = {client: dc for client in problem.usable if (dc := situation.nearest_usable(client))}
    routing = {client: all_to(dc) for client, dc in homes.items()} | frozen_routes(situation, current)
    plan = fitted(problem, Shape(routing, solver="nearest"), budget) or incumbent
    planned, kept = routing_of(plan.routes), routing_of(incumbent.routes)

    def settled(client: str) -> bool:
        share = planned[client].get(homes[client], 0.0)
        return client in kept and kept[client].get(homes[client], 0.0) >= (1 if share == 1 else share - _NEAR_ENOUGH)

    return incumbent if all(map(settled, planned)) and not _serves_more(plan, incumbent) else plan


def _beaten(problem: Problem, plan: Plan, incumbent: Plan) -> bool:
    """Whether it was solved for the present demand, and lost. Checking it any further would be slow and in vain."""
    served = ((sum(plan.routes.get(client, {}).values()), rps) for client, rps in problem.demand_rps.items())
    same_demand = all(abs(routed - rps) <= DUST * rps for routed, rps in served)
    same_bill = same_demand and bill_of(problem, plan.servers, plan.routes).total == plan.cost_per_hour
    return same_bill and not shortfall_rps(incumbent) and incumbent.cost_per_hour <= plan.cost_per_hour


def _keeping(problem: Problem, plan: Plan, frozen: Routing, budget: Budget) -> Plan | None:
    """A move that will not be made saves nothing, and servers must not be ordered for it."""
    shape = shape_of(plan)
    if all(same_weights(shape.routing.get(client, weights), weights) for client, weights in frozen.items()):
        return plan
    return fitted(problem, shape._replace(routing=shape.routing | frozen), budget)


def _nearer(problem: Problem, plan: Plan, incumbent: Plan, budget: Budget) -> Plan:
    """The plan's servers, with as much of the incumbent's routes as they carry.

    With pools, moves are many and mostly for the counts. Clients that only changed places would need room in both.
    """
    routes = refit(problem.with_fleet(plan.servers), incumbent.routes, MOST_EVICTIONS).routes
    near = fitted(problem, Shape(routing_of(routes), plan.failover, plan.solver), budget)
    return best_of([near, plan]) if near else plan


def _serves_more(rival: Plan, incumbent: Plan) -> bool:
    clearly = shortfall_rps(rival) < (1 - 1e-3) * shortfall_rps(incumbent)
    return clearly or bool(incumbent.unserved and not rival.unserved)


def _least_saving(problem: Problem, incumbent: Plan, settings: Settings) -> float:
    """`min_saving` of the on-demand servers' cost: reservations and traffic in the bill must not hide a saving."""
    on_demand = fleet_bill(problem.datacenters, incumbent.servers).on_demand
    unreserved = sum(dc.cost_per_hour * incumbent.servers[name] for name, dc in problem.datacenters.items())
    # Where servers are free, only the rest of the bill gives a scale.
    return settings.min_saving * (max(on_demand, _LEAST_ON_DEMAND * unreserved) or incumbent.cost_per_hour)


def _to_launch(problem: Problem, plan: Plan, running: Mapping[str, int]) -> float:
    """The hourly cost of the servers that the plan needs beyond those running or reserved."""
    return sum(
        max(0.0, dc.on_demand_cost(plan.servers[name]) - dc.on_demand_cost(running.get(name, 0)))
        if dc.tariff
        else dc.cost_per_hour * max(0, plan.servers[name] - max(running.get(name, 0), dc.reserved.servers))
        for name, dc in problem.datacenters.items()
    )


def _as_found(problem: Problem, current: Routing, running: Mapping[str, int]) -> Shape:
    """With no target yet, the incumbent is the known routes or, failing those, the nearest running servers."""
    if not current:
        fleet = problem.with_fleet(running)
        current = routing_of(refit(fleet, nearest_routes(fleet), MOST_EVICTIONS).routes)
    return Shape(current, solver="running")


def _restored(problem: Problem, before: Shape | None, incumbent: Plan, settings: Settings, budget: Budget) -> Plan:
    """Once no datacenter is impaired, the plan from before returns, unless it is now clearly dearer."""
    plan = fitted(problem, before, budget) if before else None
    if plan is None or shortfall_rps(plan) > shortfall_rps(incumbent):
        return incumbent
    # Spread over one more datacenter, the same demand can round up to one more server there.
    rounding = max(dc.cost_per_hour for dc in problem.datacenters.values())
    most = incumbent.cost_per_hour + _least_saving(problem, incumbent, settings) + rounding
    return plan if plan.cost_per_hour <= most else incumbent
