import time
from dataclasses import replace

import highspy
import pytest

from tests.support.problems import tiny_problem
from vsps import evaluate
from vsps.sim.experiment.paper_setup import paper_problem
from vsps.solvers.auto.run import auto
from vsps.solvers.budget import Budget, SolverError
from vsps.solvers.paper.joint import joint
from vsps.solvers.redundancy.failover import protect
from vsps.solvers.shortage import serve_most
from vsps.solvers.solve import run

SOLVERS = ["joint", "nearest", "wsc-opt", "auto"]


def overloaded(redundancy=0):
    problem = paper_problem("large", "profile", 4000, seed=1)
    most = sum(joint(problem, Budget()).servers.values()) * 3 // (4 * len(problem.datacenters))
    datacenters = {name: replace(dc, max_servers=most) for name, dc in problem.datacenters.items()}
    return replace(problem, datacenters=datacenters, redundancy=redundancy)


def solved(problem, solver, budget):
    return replace(run(problem, solver, budget), solve_seconds=0.0)


def test_a_share_spends_its_parent_and_never_outlasts_it():
    budget = Budget.of_work(8)
    part = budget.share(0.5).share(0.5)
    part.charge(2)
    assert (part.spent, budget.spent, budget.seconds_left) == (True, False, 6)
    assert budget.at_most(100).seconds_left == 6


def test_a_work_budget_reads_no_clock_and_sets_no_time_limit(monkeypatch):
    problem, options, set_option = overloaded(redundancy=1), set(), highspy.Highs.setOptionValue

    def recorded(highs, name, value):
        options.add(name)
        return set_option(highs, name, value)

    with monkeypatch.context() as patch:
        patch.setattr(highspy.Highs, "setOptionValue", recorded)
        for clock in ("monotonic", "perf_counter", "process_time", "time"):
            patch.setattr(time, clock, None)
        budget = Budget.of_work(0.5)
        plan = protect(problem, serve_most(problem, joint(problem, budget), budget.share(0.5)), budget)
        for redundancy in (0, 1):
            auto(
                replace(paper_problem("large", "profile", 4000, seed=1), redundancy=redundancy),
                Budget.of_work(0.5, gap=0),
            )
    assert plan.unserved
    assert evaluate(problem, plan).valid
    assert "simplex_iteration_limit" in options
    assert "time_limit" not in options


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("redundancy", [0, 1])
def test_a_solve_that_runs_out_of_work_repeats_exactly(solver, redundancy):
    problem = overloaded(redundancy)
    first, second = Budget.of_work(0.1, gap=0), Budget.of_work(0.1, gap=0)
    assert solved(problem, solver, first) == solved(problem, solver, second)
    assert 0 < first.work.seconds == second.work.seconds < 0.3


def test_work_alone_stops_a_search_that_cannot_close_its_gap():
    budget = Budget.of_work(0.5, gap=0)
    plan = run(paper_problem("large", "profile", 4000, seed=1), "auto", budget)
    assert plan.gap > 0
    assert 0.45 < budget.work.seconds < 0.6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(12))
def test_ample_work_gives_the_plan_that_ample_time_gives(solver, seed):
    problem = tiny_problem(seed, redundancy=seed % 2)
    assert solved(problem, solver, Budget.of_work(60, rounds=3)) == solved(problem, solver, Budget.of(60, rounds=3))


def test_milp_refuses_a_work_budget():
    with pytest.raises(SolverError, match="needs a time limit"):
        run(tiny_problem(0), "milp", Budget.of_work(1))
