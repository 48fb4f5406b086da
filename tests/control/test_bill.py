"""Reservations and traffic in the choice to move, the cost ceiling and the status report."""

from dataclasses import replace

import pytest

from tests.support.problems import FLAT
from tests.support.world import World
from vsps import Datacenter, Problem, Reserved
from vsps.control.actions import Reason
from vsps.service.status import report

# At this size, a cost of 1 a GB is 1 an hour for each 100 req/s: as much as a server that costs 1.
KB = 1e6 / 3600 / 100


def world(a, b, demand=1000, kb=0.0, **settings):
    """One client, settled on `a`. 100 req/s need one server."""
    problem = Problem(100, {"a": a, "b": b}, {"x": demand}, {"x": {"a": 10, "b": 20}}, kb_per_request={"x": kb})
    return World(problem, {"a": demand // 100}, {"x": "a"}, **{"headroom": 0} | settings)


def dc(cost, reserved=0, at=0.5, **more):
    return Datacenter(cost, FLAT, reserved=Reserved(reserved, at), **more)


def reported(fleet):
    return report.build(fleet.decision, report.with_reasons(fleet.decision), None, [], fleet.now, None)


def test_a_reserved_datacenter_is_not_emptied_for_a_cheaper_one():
    assert world(dc(2, reserved=7), dc(1)).run(30).servers == {"a": 7, "b": 3}


def test_traffic_stays_where_moving_it_costs_more_than_the_servers_save():
    fleet = world(dc(1.1), dc(1, cost_per_gb=0.2), kb=KB).run(30)
    assert fleet.servers == {"a": 10, "b": 0}
    assert not fleet.routes()


@pytest.mark.parametrize(("cheaper", "moves"), [(0.95, True), (0.995, False)])
def test_unavoidable_traffic_does_not_hide_a_saving_on_servers(cheaper, moves):
    fleet = world(dc(1, cost_per_gb=50), dc(cheaper, cost_per_gb=50), kb=KB, payback_seconds=1e6).run(30)
    assert fleet.servers["b"] == 10 * moves


def test_reservations_that_cannot_be_used_do_not_hide_a_saving():
    fleet = world(dc(1), dc(0.95))
    fleet.problem = replace(fleet.problem, datacenters={**fleet.problem.datacenters, "far": dc(1, reserved=500)})
    fleet.reconfigure("far")
    assert fleet.run(30).servers == {"a": 0, "b": 10}


@pytest.mark.parametrize("paid", [0.0, 0.5])
@pytest.mark.parametrize(("cost_per_gb", "moves"), [(0.001, False), (0.05, True)])
def test_a_wholly_reserved_fleet_does_not_move_for_crumbs(paid, cost_per_gb, moves):
    fleet = world(dc(1, 10, paid, cost_per_gb=cost_per_gb), dc(1, 10, paid), kb=KB).run(30)
    assert fleet.servers["b"] == 10 * moves


def test_launching_reserved_servers_needs_no_payback():
    assert world(dc(1), dc(1, reserved=10), payback_seconds=1).run(30).servers == {"a": 0, "b": 10}


def test_a_reload_that_adds_a_reservation_takes_effect():
    fleet = world(dc(1), dc(2)).run(10)
    assert fleet.servers == {"a": 10, "b": 0}
    fleet.reconfigure("b", reserved=Reserved(4, 1.0))
    assert fleet.run(30).servers == {"a": 6, "b": 4}


@pytest.mark.parametrize(("ceiling", "servers"), [(1, 20), (10, 20), (13, 23)])
def test_the_ceiling_counts_reservations_but_never_refuses_a_reserved_server(ceiling, servers):
    fleet = world(dc(1, reserved=20, cost_per_gb=50), dc(1, max_servers=0), kb=KB, max_cost_per_hour=ceiling).run(2)
    fleet.demand["x"] = 3000
    assert fleet.run(10).servers["a"] == servers
    assert ("a", Reason.COST_CEILING) in fleet.holds()


def test_the_report_prices_what_runs_and_a_reported_price_leaves_reservations_alone():
    fleet = world(dc(1, reserved=7, cost_per_gb=0.2), dc(9, reserved=2, max_servers=0), kb=KB)
    fleet.prices["a"] = 3.0
    status = reported(fleet.run(5))
    bill = pytest.approx({"reserved": 4.5, "on_demand": 9, "traffic": 2})
    assert status["bill"]["running"] == bill
    assert status["bill"]["planned"] == bill
    assert status["cost"]["running"] == pytest.approx(15.5)
    assert status["cost"]["planned"] == pytest.approx(15.5)
    assert status["bill"]["assumed_routes"] == 0
