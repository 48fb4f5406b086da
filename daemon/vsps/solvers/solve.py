"""The one entry point to the solvers. Every plan that leaves it has passed the evaluator."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from vsps.model.bill import bill_of
from vsps.model.evaluate import evaluate
from vsps.model.plan import Plan
from vsps.model.problem import Problem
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
    work = budget.share(0.95)
    if solver == "auto":
        plan = auto(problem, work, starts)
    elif solver == "milp":
        plan = milp(problem, work)
    elif solver in _HEURISTICS:
        plan = serve_most(problem, _HEURISTICS[solver](problem, work), work.share(0.5 if problem.redundancy else 1))
        plan = (protect_nearest if solver == "nearest" else protect)(problem, plan, work)
    else:
        raise ValueError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    if faults := evaluate(problem, plan).faults:
        raise SolverError(f"{solver} made an invalid plan, which was discarded: {'; '.join(faults[:3])}")
    reasons = {c: plan.unserved_reasons.get(c) or reason(problem, c, proved=False) for c in plan.unserved}
    bill = bill_of(problem, plan.servers, plan.routes)
    return replace(plan, solver=solver, bill=bill, unserved_reasons=reasons, solve_seconds=time.monotonic() - began)
