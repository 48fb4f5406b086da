"""The one entry point to the solvers. Every plan that leaves it has passed the evaluator."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from vsps.model.bill import bill_of, least_cost
from vsps.model.evaluate import evaluate
from vsps.model.plan import Plan, served_part, shortfall_rps
from vsps.model.problem import Problem, datacenter_of
from vsps.model.spot_rule import spot_caps, spot_rule, under_spot_rule
from vsps.model.units import counts_for, in_units, rounded_down, with_counts
from vsps.solvers.auto.run import auto
from vsps.solvers.budget import DEFAULT_GAP, Budget, SolverError
from vsps.solvers.paper.joint import joint
from vsps.solvers.paper.milp import milp
from vsps.solvers.paper.nearest import nearest, protect_nearest
from vsps.solvers.paper.post_opt import wsc_opt
from vsps.solvers.paper.wsc import wsc
from vsps.solvers.redundancy.failover import protect
from vsps.solvers.shortage import reason, serve_most

_HEURISTICS: dict[str, Callable[[Problem, Budget], Plan]] = {
    "nearest": nearest,
    "joint": joint,
    "wsc": wsc,
    "wsc-opt": wsc_opt,
}
SOLVERS = (*_HEURISTICS, "milp", "auto")
_AUTO_SECONDS, _OTHER_SECONDS = 10.0, 60.0


def solve(
    problem: Problem,
    solver: str = "auto",
    *,
    time_limit_seconds: float | None = None,
    gap: float = DEFAULT_GAP,
    start: Plan | None = None,
    seed: int = 0,
) -> Plan:
    """Solve a problem. `auto` stops early within `gap` of its bound, and starts warm from `start`."""
    if time_limit_seconds is None:
        time_limit_seconds = _AUTO_SECONDS if solver == "auto" else _OTHER_SECONDS
    if not 0 < time_limit_seconds < math.inf:
        raise ValueError("the time limit must be positive and finite")
    return run(problem, solver, Budget.of(time_limit_seconds, gap, seed=seed), [start] if start else [])


def run(problem: Problem, solver: str, budget: Budget, starts: Sequence[Plan] = ()) -> Plan:
    began = time.monotonic()
    # The last step of a search and the check below also have to fit in the limit.
    plan = (_with_pools if problem.pools else _search)(problem, solver, budget.share(0.95), starts)
    if faults := evaluate(problem, plan).faults:
        raise SolverError(f"{solver} made an invalid plan, which was discarded: {'; '.join(faults[:3])}")
    bill = bill_of(problem, plan.counts, plan.routes)
    return replace(plan, solver=solver, bill=bill, solve_seconds=time.monotonic() - began)


def _search(problem: Problem, solver: str, budget: Budget, starts: Sequence[Plan]) -> Plan:
    if solver == "auto":
        plan = auto(problem, budget, starts)
    elif solver == "milp":
        plan = milp(problem, budget)
    elif solver in _HEURISTICS:
        plan = serve_most(problem, _HEURISTICS[solver](problem, budget), budget.share(0.5 if problem.redundancy else 1))
        plan = (protect_nearest if solver == "nearest" else protect)(problem, plan, budget)
    else:
        raise ValueError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    reasons = {c: plan.unserved_reasons.get(c) or reason(problem, c, proved=False) for c in plan.unserved}
    return replace(plan, unserved_reasons=reasons)


def _with_pools(problem: Problem, solver: str, budget: Budget, starts: Sequence[Plan]) -> Plan:
    """Solves in units, under the spot rule. Of `starts` only routes and prices count, so they need no conversion."""
    ruled = under_spot_rule(problem)
    units = in_units(ruled, exact=True)
    # Real mixes may carry a little more than their units, so the bound has to come from a problem that grants that.
    bound_apart = solver not in _HEURISTICS and bool(rounded_down(ruled))
    plan = _search(units, solver, budget.share(0.65 if bound_apart else 1), starts)
    if bound_apart:
        plan = replace(plan, lower_bound=_bound_on(in_units(ruled, exact=True, rounded_up=True), plan, solver, budget))
    capped = {datacenter_of(key) for key in spot_caps(problem)}
    reasons = {
        client: text + "; spot_share also limits the spot pools there" * bool(capped & problem.usable[client].keys())
        for client, text in plan.unserved_reasons.items()
    }
    plan = with_counts(problem, plan, counts_for(units, plan))
    return replace(plan, unserved_reasons=reasons, spot_rule=spot_rule(problem))


def _bound_on(relaxed: Problem, plan: Plan, solver: str, budget: Budget) -> float:
    served = served_part(relaxed, plan.unserved)
    try:
        found = _search(served, solver, budget, [plan])
    except SolverError:
        return least_cost(served)
    # That bound is on plans that serve as much as `found` does after each loss, which may be more than is asked.
    if relaxed.redundancy and (plan.unserved or shortfall_rps(found) < shortfall_rps(plan) * (1 - 1e-6)):
        return least_cost(served)
    return min(found.lower_bound or least_cost(served), plan.cost_per_hour)
