"""Which plan to head for. The incumbent stays unless a rival serves more, or saves enough for long enough."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from vsps.control.actions import Hold, Reason
from vsps.control.observe.situation import Outlook
from vsps.control.settings import Settings
from vsps.control.state import Memory, Shape
from vsps.model.evaluate import evaluate
from vsps.model.plan import Plan, best_of, plan_for, scaled, shortfall_rps
from vsps.model.problem import Problem
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.paper.nearest import nearest_routes
from vsps.solvers.redundancy.failover import protect
from vsps.solvers.shortage import serve_most


def shape_of(plan: Plan) -> Shape:
    return Shape(plan.routes, plan.failover, plan.solver)


def resized(problem: Problem, shape: Shape, budget: Budget) -> Plan | None:
    """The shape at this problem's demand and limits; None unless the evaluator passes it."""
    plan = serve_most(problem, refit(problem, scaled(shape.routes, problem.demand_rps)), budget)
    plan = protect(problem, plan, budget, shape.failover)
    return replace(plan, solver=shape.solver) if evaluate(problem, plan).valid else None


def choose(
    memory: Memory,
    outlook: Outlook,
    candidates: Sequence[Plan],
    running: Mapping[str, int],
    settings: Settings,
    budget: Budget,
) -> tuple[Plan, list[Hold]]:
    """Candidates may have been solved for older inputs; all compete on the present ones."""
    problem, seen = outlook.planning, outlook.observation
    first = memory.target is None
    incumbent = resized(problem, memory.target or _as_found(memory, outlook, running), budget)
    rivals = [
        replace(plan, lower_bound=None) if evaluate(problem, plan).valid else resized(problem, shape_of(plan), budget)
        for plan in candidates
    ]
    if memory.challenger:
        rivals.insert(0, resized(problem, memory.challenger, budget))
    incumbent = incumbent or plan_for(problem, {})
    if restored := _after_failure(memory, outlook, incumbent, settings, budget):
        incumbent = restored
    best = best_of([incumbent, *filter(None, rivals)])
    since, memory.challenger = memory.challenger_since if memory.challenger else seen.now, None
    if best is incumbent:
        return incumbent, []
    tolerance = 1e-3 * shortfall_rps(incumbent)
    if shortfall_rps(best) < shortfall_rps(incumbent) - tolerance or (incumbent.unserved and not best.unserved):
        return best, []

    saving = incumbent.cost_per_hour - best.cost_per_hour
    overlap = _to_launch(problem, best, running) - _to_launch(problem, incumbent, running)
    overlap_seconds = settings.boot_seconds + settings.drain_seconds + settings.scale_down_after_seconds
    pays = saving * settings.payback_seconds >= overlap * overlap_seconds
    if saving <= 0 or saving < settings.min_saving * incumbent.cost_per_hour or not pays:
        return incumbent, [Hold(None, Reason.SAVING_TOO_SMALL)]
    if any(problem.datacenters[dc].limit for dc in seen.silent_datacenters):
        return incumbent, [Hold(None, Reason.STATE_UNKNOWN)]
    # Where staying would launch more than moving does, waiting only wastes those launches.
    if (
        first
        or overlap < -settings.min_saving * incumbent.cost_per_hour
        or seen.now - since >= settings.scale_down_after_seconds
    ):
        return best, []
    memory.challenger, memory.challenger_since = shape_of(best), since
    return incumbent, [Hold(None, Reason.SAVING_UNPROVEN)]


def _to_launch(problem: Problem, plan: Plan, running: Mapping[str, int]) -> float:
    """The hourly cost of the servers that the plan needs beyond those running."""
    return sum(dc.cost_per_hour * max(0, plan.servers[n] - running.get(n, 0)) for n, dc in problem.datacenters.items())


def _as_found(memory: Memory, outlook: Outlook, running: Mapping[str, int]) -> Shape:
    """With no target yet, the incumbent is the known routes or, failing those, the nearest running servers."""
    if memory.routes:
        return Shape(memory.weights(), solver="running")
    fleet = outlook.planning.with_fleet(running)
    return Shape(refit(fleet, nearest_routes(fleet)).routes, solver="running")


def _after_failure(
    memory: Memory, outlook: Outlook, incumbent: Plan, settings: Settings, budget: Budget
) -> Plan | None:
    """Once all is healthy again, the plan from before the failure returns, unless it is now clearly dearer."""
    if not all(state.healthy for state in outlook.observation.states.values()):
        memory.before_failure = memory.before_failure or memory.target
        return None
    shape, memory.before_failure = memory.before_failure, None
    plan = resized(outlook.planning, shape, budget) if shape else None
    if plan is None or shortfall_rps(plan) > shortfall_rps(incumbent):
        return None
    # Spread over one more site, the same demand can round up to one more server there.
    rounding = max(dc.cost_per_hour for dc in outlook.planning.datacenters.values())
    return plan if plan.cost_per_hour <= incumbent.cost_per_hour * (1 + settings.min_saving) + rounding else None
