from dataclasses import replace

import pytest

from tests.support.problems import cheapest, flat_problem, tiny_problem
from vsps import Datacenter, Pooled, Problem, evaluate, solve
from vsps.model.plan import Plan, plan_for
from vsps.service.runtime.solving import Candidates
from vsps.sim.experiment.paper_setup import paper_problem
from vsps.solvers import jobs
from vsps.solvers.auto.aggregation import Aggregation
from vsps.solvers.budget import Budget
from vsps.solvers.redundancy.failover import exposed_clients
from vsps.solvers.solve import SOLVERS, run


@pytest.mark.parametrize("model", ["queueing", "profile"])
@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_amount_of_work_closes_most_of_the_gap(model, seed):
    problem = paper_problem("large", model, 4000, seed)
    plan = run(problem, "auto", Budget(gap=0.01, rounds=30))
    assert plan.gap < 0.02
    assert plan.cost_per_hour <= min(solve(problem, solver).cost_per_hour for solver in ("joint", "nearest"))


def test_a_large_problem_is_searched_in_parts(monkeypatch):
    monkeypatch.setattr("vsps.solvers.tuning.DECOMPOSE_ABOVE_PAIRS", 100)
    monkeypatch.setattr("vsps.solvers.tuning.CLUSTER_SIZES", (6,))
    problem = paper_problem("large", "profile", 1000, seed=3)
    before, after = (run(problem, "auto", Budget(rounds=rounds)) for rounds in (1, 6))
    assert after.cost_per_hour < before.cost_per_hour


def test_many_clients_are_merged_without_breaking_residency(monkeypatch):
    monkeypatch.setattr("vsps.solvers.tuning.AGGREGATE_ABOVE_CLIENTS", 40)
    monkeypatch.setattr("vsps.solvers.tuning.AGGREGATE_GROUPS", 30)
    problem = paper_problem("large", "profile", 4000, seed=1)
    problem = replace(problem, only={client: list(dcs)[:2] for client, dcs in list(problem.usable.items())[::7]})
    aggregation = Aggregation(problem)
    merged = run(aggregation.problem, "auto", Budget(rounds=3))
    refined = plan_for(problem, aggregation.disaggregate(merged)[0])
    assert (len(merged.routes), refined.unserved, evaluate(problem, refined).faults) == (30, {}, ())
    assert run(problem, "auto", Budget(rounds=3)).cost_per_hour <= refined.cost_per_hour <= merged.cost_per_hour


def test_with_no_time_at_all_there_is_still_a_plan_and_a_bound():
    problem = paper_problem("large", "profile", 4000, seed=1)
    plan = solve(problem, time_limit_seconds=1e-6)
    assert plan.lower_bound <= plan.cost_per_hour <= solve(problem, "joint").cost_per_hour


def test_a_warm_start_is_ahead_of_a_cold_one():
    problem = paper_problem("large", "profile", 4000, seed=2)
    earlier = run(problem, "auto", Budget(gap=0.005, rounds=30))
    later = problem.with_demand({client: rps * 1.02 for client, rps in problem.demand_rps.items()})
    warm, cold = (run(later, "auto", Budget(gap=0.5, rounds=1), starts) for starts in ([earlier], []))
    assert warm.gap < cold.gap / 2


def test_the_thorough_job_improves_on_wsc_opt():
    covered, improved = jobs.thorough(paper_problem("large", "queueing", 4000, seed=1), 600, [], rounds=5)
    assert (covered.solver, improved.solver) == ("wsc-opt", "auto")
    assert improved.cost_per_hour < covered.cost_per_hour


@pytest.mark.parametrize("seed", range(40))
def test_prices_from_other_inputs_still_give_a_valid_bound(seed):
    problem = tiny_problem(seed)
    plan, baselines = jobs.fast_with_baselines(problem, 600, dict.fromkeys(problem.demand_rps, seed / 500))
    assert baselines.lower_bound <= cheapest(problem, plan) + 1e-7


def test_a_bound_is_not_shown_for_a_plan_that_serves_other_demand():
    candidates = Candidates([], None, [(5.0, {})])
    assert candidates.with_bound(Plan({}, {}, 6)).lower_bound == 5
    assert candidates.with_bound(Plan({}, {}, 4, unserved={"x": 1}, lower_bound=3)).lower_bound is None


@pytest.mark.parametrize("solver", ["auto", "milp"])
def test_three_equal_datacenters_share_their_spares(solver):
    plan = solve(flat_problem(dict.fromkeys("abc", 1), {"x": 3000, "y": 3000}, redundancy=1), solver)
    assert (plan.servers, plan.status) == (dict.fromkeys("abc", 30), "optimal")
    assert all(not after.unserved for after in plan.failover.values())


def test_spares_are_shared_among_twelve_datacenters():
    problem = replace(paper_problem("large", "queueing", 9000, seed=1), redundancy=1)
    problem = problem.with_demand(dict(list(problem.demand_rps.items())[:15]))
    plan = run(problem, "auto", Budget(gap=0.06, rounds=1))
    assert plan.cost_per_hour < 0.8 * solve(problem, "joint").cost_per_hour
    assert plan.gap < 0.06


@pytest.mark.parametrize("solver", SOLVERS)
def test_residency_holds_in_failover_and_the_exposed_client_is_named(solver):
    problem = flat_problem(
        {"home": 5, "b": 1, "c": 1}, {"local": 150, "free": 150}, only={"local": ["home"]}, redundancy=1
    )
    plan = solve(problem, solver)
    assert exposed_clients(problem) == {"local": "home"}
    assert plan.failover["home"].unserved == {"local": 150}
    assert all(set(part.routes["local"]) <= {"home"} for part in (plan, *plan.failover.values()))


def test_a_percentile_needs_more_servers_than_the_mean():
    problems = [Problem(100, {"a": Datacenter(1, Pooled(100, p))}, {"x": 1000}, {"x": {"a": 90}}) for p in (None, 99)]
    mean, tail = map(solve, problems)
    assert (mean.servers, tail.servers) == ({"a": 11}, {"a": 15})
    assert not evaluate(problems[1], mean).valid
