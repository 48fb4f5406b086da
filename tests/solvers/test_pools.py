from dataclasses import replace

import pytest

from tests.support.problems import FLAT
from vsps import Datacenter, ErlangC, Pool, Problem, evaluate, solve
from vsps.model.tariff import Offer, Tariff
from vsps.model.units import in_units, under_tariff
from vsps.solvers import jobs
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import Network
from vsps.solvers.packing import Packing
from vsps.solvers.solve import SOLVERS


def one_site(demand, pools, model=FLAT, own=None, **more):
    """Its own servers cost 1 and carry 100 req/s."""
    site = Datacenter(1, model, max_servers=own, pools=pools)
    return Problem(100, {"a": site}, {"city": demand}, {"city": {"a": 10}}, **more)


def test_joint_fills_the_cheap_steps_everywhere_before_it_buys_dear_units():
    steps = Tariff((Offer("spot", 1, 0.3, 3), Offer("spot", 1, 0.5, 3), Offer("own", 1, 1.0, 100)))
    dcs = {name: under_tariff(Datacenter(1, FLAT), steps) for name in "abc"}
    demand = {"x": 1400, "y": 300, "z": 100}
    plan = jobs.fast(Problem(100, dcs, demand, dict.fromkeys(demand, dict.fromkeys(dcs, 10))), 1, Budget.of_work)
    assert plan.servers == {"a": 6, "b": 6, "c": 6}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_the_cheapest_mix_under_the_spot_rule(solver):
    pools = {"spot": Pool(0.2, spot=True), "large": Pool(2, 2.5, max_servers=2), "huge": Pool(15, 20)}
    plan = solve(one_site(1000, pools), solver)
    assert (plan.servers, plan.pools) == ({"a": 3}, {"a": {"spot": 2, "large": 2, "huge": 0}})
    assert (plan.cost_per_hour, plan.bill.total) == pytest.approx((7.4, 7.4))
    assert "25% of all demand" in plan.to_dict()["spot_rule"]
    assert plan.status == ("optimal" if solver in ("milp", "auto") else "feasible")


@pytest.mark.parametrize(
    ("share", "least", "servers"), [(0.5, 0, 5), (0.01, 0, 1), (0, 0, 0), (0, 3, 3), (0.1, 3, 3), (1, 0, 10)]
)
def test_the_spot_rule_allows_one_server_and_a_minimum(share, least, servers):
    plan = solve(one_site(1000, {"spot": Pool(0.2, min_servers=least, spot=True)}, spot_share=share))
    assert plan.counts == {"a": 10 - servers, "a/spot": servers}
    assert f"spot_share: {share}" in plan.spot_rule


def test_the_spot_rule_leaves_other_pools_and_the_daemon_s_problems_alone():
    assert solve(one_site(1000, {"cheap": Pool(0.2)})).spot_rule is None
    plan = jobs.fast(in_units(one_site(1000, {"spot": Pool(0.2, spot=True)})), 1, Budget.of_work)
    assert (plan.cost_per_hour, plan.spot_rule) == (pytest.approx(2), None)


def test_a_shortage_names_the_spot_rule_if_that_limits_a_pool():
    plan = solve(one_site(1000, {"spot": Pool(0.2, spot=True)}, own=0))
    assert plan.unserved == {"city": pytest.approx(800)}
    assert "spot_share" in plan.unserved_reasons["city"]
    plan = solve(one_site(1000, {"spot": Pool(0.2, max_servers=1, spot=True)}, own=0))
    assert plan.unserved_reasons["city"] == "demand exceeds what max_servers allows in its reach (a)"


def test_a_huge_fleet_is_not_split_into_more_units_than_are_allowed():
    plan = solve(one_site(5e7, {"odd": Pool(1, 1.37)}), time_limit_seconds=1)
    assert not plan.unserved
    assert plan.lower_bound <= plan.cost_per_hour == pytest.approx(5e5 / 1.37, abs=2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_servers_that_make_up_less_than_one_still_get_a_failover(solver):
    problem = one_site(0, {"half": Pool(1, 0.5, min_servers=1)}, ErlangC(100), redundancy=1)
    assert solve(problem, solver).failover.keys() == {"a"}


def test_a_plan_with_pools_is_a_start_for_another_solve():
    site = Datacenter(1, FLAT, pools={"large": Pool(2, 2.5)})
    problem = Problem(100, {"a": site, "b": site}, {"city": 750}, {"city": {"a": 10, "b": 20}}, redundancy=1)
    later = replace(problem, demand_rps={"city": 1000})
    plan = solve(later, start=solve(problem, "joint"))
    assert evaluate(later, plan).valid
    assert plan.pools == {"a": {"large": 4}, "b": {"large": 4}}


@pytest.mark.parametrize("user", [Network, Packing])
def test_what_counts_only_one_kind_of_server_refuses_pools(user):
    with pytest.raises(ValueError, match="pools"):
        user(one_site(100, {"large": Pool(2, 2.5)}))
