from dataclasses import replace

import pytest

from tests.support.problems import flat_problem
from vsps import Datacenter, ErlangC, Pooled, Problem, Profile, SolverError, evaluate, solve
from vsps.model.plan import plan_for
from vsps.sim.experiment.paper_setup import paper_problem
from vsps.solvers.budget import Budget
from vsps.solvers.paper.post_opt import post_opt
from vsps.solvers.solve import SOLVERS


def test_nearest_ignores_price_and_spills_only_from_a_full_datacenter():
    problem = flat_problem({"a": 9, "b": 5, "c": 1}, {"x": 250}, {"x": {"a": 5, "b": 9, "c": 30}}, limits={"a": 2})
    assert solve(problem, "nearest").routes == {"x": {"a": 200, "b": 50}}


def test_joint_fills_free_capacity_before_it_buys():
    problem = flat_problem({"a": 2, "b": 1}, {"big": 130, "small": 60}, {"big": {"a": 5}, "small": {"a": 9, "b": 5}})
    assert solve(problem, "joint").servers == {"a": 2, "b": 0}


def test_joint_knows_that_a_farther_client_lowers_capacity_for_all():
    datacenters = {"a": Datacenter(1, Profile(((50, 10), (100, 90))))}
    problem = Problem(100, datacenters, {"near": 950, "far": 1}, {"near": {"a": 10}, "far": {"a": 90}})
    assert solve(problem, "joint").servers == {"a": 20}


def test_joint_gives_the_same_plan_when_it_tries_every_server_count():
    class Undeclared(ErlangC):
        economies_of_scale = False

    problem = paper_problem("large", "queueing", 3000, seed=4)

    def joint_with(model):
        datacenters = {name: replace(dc, capacity=model) for name, dc in problem.datacenters.items()}
        return solve(replace(problem, datacenters=datacenters), "joint").servers

    assert joint_with(Undeclared(500)) == joint_with(ErlangC(500))


def test_wsc_takes_the_set_with_the_least_cost_for_each_new_client():
    rtts = {"x": {"all": 5, "one": 5}, "y": {"all": 6}, "z": {"all": 7, "one": 90}}
    problem = flat_problem({"one": 1, "all": 2}, dict.fromkeys("xyz", 30), rtts)
    assert solve(problem, "wsc").servers == {"one": 0, "all": 1}


def test_post_opt_removes_a_server_that_redistribution_frees():
    problem = flat_problem({"a": 1, "b": 2}, {"x": 120, "y": 120})
    before = plan_for(problem, {"x": {"a": 120}, "y": {"b": 120}})
    assert (before.servers, post_opt(problem, before, Budget()).servers) == ({"a": 2, "b": 2}, {"a": 2, "b": 1})


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_greedy_dead_end_is_not_called_impossible(solver):
    rtts = {"big": {"a": 5, "b": 50}, "small": {"a": 60}}
    plan = solve(flat_problem({"a": 1, "b": 2}, {"big": 200, "small": 150}, rtts, {"a": 2, "b": 2}), solver)
    assert plan.unserved == {}


@pytest.mark.parametrize("solver", SOLVERS)
def test_overload_says_who_is_short_and_why(solver):
    rtts = {"crowd": {"a": 5, "b": 5}, "remote": {"a": 120}, "unmapped": {}}
    problem = flat_problem(
        {"a": 1, "b": 1}, {"crowd": 350, "remote": 5, "unmapped": 7}, rtts, {"a": 2}, only={"crowd": ["a"]}
    )
    plan = solve(problem, solver)
    assert plan.status == "overloaded"
    assert plan.unserved == pytest.approx({"crowd": 150, "remote": 5, "unmapped": 7})
    assert "max_servers" in plan.unserved_reasons["crowd"]
    assert "120 ms away" in plan.unserved_reasons["remote"]
    assert "no RTT" in plan.unserved_reasons["unmapped"]


@pytest.mark.parametrize("solver", ["nearest", "joint", "wsc-opt", "auto"])
def test_a_hundred_thousand_servers(solver):
    problem = Problem(100, {"a": Datacenter(1, ErlangC(50))}, {"x": 5e6}, {"x": {"a": 79}})
    plan = solve(problem, solver, time_limit_seconds=2)
    assert evaluate(problem, plan).valid
    assert not evaluate(
        problem,
        replace(plan, servers={"a": plan.servers["a"] - 1}, cost_per_hour=plan.cost_per_hour - 1, lower_bound=None),
    ).valid


def test_milp_refuses_a_model_that_would_not_fit():
    datacenters = {name: Datacenter(1, ErlangC(50)) for name in "abc"}
    with pytest.raises(SolverError, match="would not fit in memory"):
        solve(Problem(100, datacenters, {"x": 5e6}, {"x": dict.fromkeys("abc", 79)}), "milp")


def test_milp_out_of_time_gives_an_error_and_not_an_empty_fleet():
    with pytest.raises(SolverError, match="time limit"):
        solve(paper_problem("large", "profile", 5000, seed=1), "milp", time_limit_seconds=1e-3)


@pytest.mark.parametrize("solver", ["milp", "auto"])
def test_set_cover_by_the_papers_reduction(solver):
    # Greedy takes the three shrinking columns; the two rows are the optimum.
    rows = {"top": range(7), "bottom": range(7, 14)}
    sets = rows | {"c1": [0, 1, 2, 3, 7, 8, 9, 10], "c2": [4, 5, 11, 12], "c3": [6, 13]}
    datacenters = {name: Datacenter(1, Pooled(1e5), max_servers=1) for name in sets}
    rtts = {str(n): {name: 10 for name, members in sets.items() if n in members} for n in range(14)}
    plan = solve(Problem(110, datacenters, dict.fromkeys(rtts, 1), rtts), solver)
    assert (plan.cost_per_hour, plan.status) == (2, "optimal")


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_rtt_that_leaves_only_the_idle_delay_is_usable_only_on_a_flat_profile(solver):
    def plan(model):
        return solve(Problem(110, {"a": Datacenter(1, model)}, {"x": 100}, {"x": {"a": 107.78}}), solver)

    assert plan(Profile(((50, 2.22), (300, 80)))).servers == {"a": 2}
    for model in (Profile(((0, 2.22), (300, 80))), ErlangC(1000 / 2.22)):
        assert (plan(model).servers, plan(model).unserved) == ({"a": 0}, {"x": 100})


@pytest.mark.parametrize("solver", SOLVERS)
def test_demands_that_differ_by_nine_orders_of_magnitude(solver):
    plan = solve(flat_problem({"a": 1}, {"huge": 1e8, "small": 0.1, "none": 1e-320}), solver, time_limit_seconds=20)
    assert (plan.unserved, plan.servers) == ({}, {"a": 1_000_000})
