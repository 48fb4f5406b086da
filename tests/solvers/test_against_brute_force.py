import math
import random
from dataclasses import replace

import pytest

from tests.support.problems import (
    billed_problem,
    cheapest,
    least_unserved,
    pooled_problem,
    tariff_problem,
    tiny_problem,
)
from vsps import evaluate, solve
from vsps.solvers.solve import SOLVERS


def cases(plain, billed, pooled):
    seeds = {tiny_problem: plain, billed_problem: billed, pooled_problem: pooled, tariff_problem: pooled}
    return pytest.mark.parametrize(("make", "seed"), [(make, n) for make in seeds for n in seeds[make]])


def check_claims(problem, plan):
    """Returns the optimum."""
    assert evaluate(problem, plan).faults == ()
    optimum = cheapest(problem, plan)
    assert plan.cost_per_hour >= optimum - 1e-7
    assert (plan.lower_bound or 0) <= optimum + 1e-7
    assert plan.status != "optimal" or plan.cost_per_hour == pytest.approx(optimum)
    assert plan.unserved_reasons.keys() == plan.unserved.keys()
    return optimum


@cases(range(120), range(1000, 1075), range(2000, 2040))
@pytest.mark.slow
def test_every_solver_is_valid_and_honest(make, seed):
    problem = make(seed)
    plans = {solver: solve(problem, solver, time_limit_seconds=20) for solver in SOLVERS}
    for solver, plan in plans.items():
        optimum = check_claims(problem, plan)
        assert sum(plan.unserved.values()) == pytest.approx(least_unserved(problem), rel=1e-3, abs=1e-4), solver
        if solver in ("milp", "auto"):
            assert plan.cost_per_hour == pytest.approx(optimum, rel=5e-4)
            assert plan.lower_bound is not None
    assert plans["milp"].status in ("optimal", "overloaded")
    if not plans["auto"].unserved:
        assert plans["auto"].cost_per_hour <= min(plans[s].cost_per_hour for s in ("joint", "nearest")) + 1e-9
        assert plans["wsc-opt"].cost_per_hour <= plans["wsc"].cost_per_hour + 1e-9


@cases(range(120, 180), range(1120, 1150), range(3000, 3020))
def test_the_bound_holds_when_counts_are_priced_as_fractions(make, seed, monkeypatch):
    monkeypatch.setattr("vsps.solvers.tuning.WHOLE_SERVER_MAX_PAIRS", 0)
    problem = make(seed)
    check_claims(problem, solve(problem, time_limit_seconds=20))


@cases(range(200, 240), range(1200, 1245), range(4000, 4016))
@pytest.mark.slow
def test_no_solver_ignores_redundancy(make, seed):
    problem = make(seed, redundancy=1)
    for solver in SOLVERS:
        plan = solve(problem, solver, time_limit_seconds=20)
        optimum = check_claims(problem, plan)
        assert set(plan.failover) == {dc for dc, servers in plan.servers.items() if servers} | {
            dc for dc, pools in plan.pools.items() if any(pools.values())
        }
        for lost, after in plan.failover.items():
            least = least_unserved(problem.without(lost))
            assert sum(after.unserved.values()) == pytest.approx(least, rel=1e-3, abs=1e-4), solver
        if solver == "milp":
            assert plan.cost_per_hour == pytest.approx(optimum)


@pytest.mark.parametrize("seed", range(5000, 5024))
def test_the_bound_holds_for_sizes_that_no_unit_divides(seed):
    """The demand is just what some mix carries, which rounding its total down would miss."""
    dice = random.Random(seed)
    problem = pooled_problem(seed, int(seed % 4 == 0), sizes=(1 / 3, math.sqrt(0.5), math.pi / 2))
    size = problem.datacenters["a"].pools["p0"].size * dice.randint(1, 2)
    rtts = {"edge": {"a": 20.0}} | problem.rtt_ms
    problem = replace(problem, rtt_ms=rtts)
    problem = problem.with_demand({"edge": 0.9999 * problem.capacity_rps("a", size, 20.0)} | problem.demand_rps)
    for each in (problem, problem.with_demand({"edge": problem.demand_rps["edge"]})):
        for solver in ("milp", "auto"):
            check_claims(each, solve(each, solver, time_limit_seconds=20))
