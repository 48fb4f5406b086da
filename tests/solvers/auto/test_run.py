from dataclasses import replace

import pytest

from tests.support.problems import cheapest, flat_problem, tiny_problem
from vsps import Datacenter, Pooled, Problem, Reserved, evaluate, solve
from vsps.model.bill import bill_of
from vsps.model.plan import Plan, plan_for
from vsps.service.runtime.solving import Comparison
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


@pytest.mark.parametrize("redundancy", [0, 1])
def test_a_small_problem_stops_when_more_work_cannot_matter(redundancy):
    problem = paper_problem("large", "profile", 40_000, seed=3)
    four = {name: problem.datacenters[name] for name in ("ashburn", "dallas", "los-angeles", "miami")}
    problem = replace(
        problem, datacenters=four, demand_rps=dict(list(problem.demand_rps.items())[:6]), redundancy=redundancy
    )
    budget = Budget.of_work(100, gap=0)
    run(problem, "auto", budget)
    assert 0 < budget.work.seconds < 1.5


def test_fixed_traffic_does_not_hide_a_saving_on_servers_from_the_stopping_gap():
    plain = paper_problem("large", "profile", 1000, seed=3)
    dear = {name: replace(dc, cost_per_gb=0.1) for name, dc in plain.datacenters.items()}
    billed = replace(plain, datacenters=dear, kb_per_request=dict.fromkeys(plain.demand_rps, 1000))
    without, with_traffic = (run(problem, "auto", Budget(gap=0.005, rounds=3)) for problem in (plain, billed))
    assert with_traffic.bill.traffic > 1000 * with_traffic.bill.on_demand
    assert with_traffic.bill.on_demand == pytest.approx(without.cost_per_hour, rel=0.005)
    assert with_traffic.bill.on_demand < 0.98 * solve(plain, "joint").cost_per_hour


@pytest.mark.parametrize("solver", sorted(set(SOLVERS) - {"nearest"}))
def test_every_solver_uses_reservations_and_avoids_dear_traffic(solver):
    problem = flat_problem({"cheap": 1, "dear": 1.5}, {"x": 1000})
    cheap, dear = problem.datacenters.values()
    reserved = replace(problem, datacenters={"cheap": cheap, "dear": replace(dear, reserved=Reserved(14, 1))})
    proxied = replace(problem, kb_per_request={"x": 100}, cost_per_gb={"x": {"cheap": 0.02}})
    for changed, cost in ((reserved, 14), (proxied, 15)):
        plan = solve(changed, solver)
        assert (plan.servers, plan.cost_per_hour) == ({"cheap": 0, "dear": 10}, pytest.approx(cost))


def test_merged_clients_pay_their_members_traffic(monkeypatch):
    monkeypatch.setattr("vsps.solvers.tuning.AGGREGATE_GROUPS", 20)
    problem = paper_problem("large", "queueing", 4000, seed=1)
    kb = {client: number % 4 for number, client in enumerate(problem.demand_rps)}
    added = {c: {dc: ms / 1e4 for dc, ms in rtts.items()} for c, rtts in problem.usable.items()}
    problem = replace(problem, kb_per_request=kb, cost_per_gb=added)
    aggregation = Aggregation(problem)
    merged = run(aggregation.problem, "joint", Budget())
    routes = aggregation.disaggregate(merged)[0]
    assert 0 < merged.bill.traffic == pytest.approx(bill_of(problem, {}, routes).traffic)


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
    plan = jobs.fast(problem, 600)
    baselines = jobs.baselines(problem, plan, 600, dict.fromkeys(problem.demand_rps, seed / 500))
    assert baselines.lower_bound <= cheapest(problem, plan) + 1e-7


def test_a_bound_is_not_shown_for_a_plan_that_serves_other_demand():
    candidates = Comparison(None, [(5.0, {})])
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
