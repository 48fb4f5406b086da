"""`vsps expect`, judged by a fleet that shares no model with the controller."""

import pytest

from tests.support.drill import Drill, changing


def announce(drill, rps, in_minutes, for_minutes, client="city"):
    start = drill.now + 60 * in_minutes
    topic = f"override/expect/{client}/{start}"
    drill.mail.append((topic, {"active": True, "rps": rps, "until": start + 60 * for_minutes}))
    return topic


@pytest.mark.parametrize("announced", [True, False])
def test_a_sale_is_late_only_if_it_was_not_announced(announced):
    drill = Drill().run(30)
    if announced:
        announce(drill, 20_000, 60, 30)
    assert max(drill.run(45).counts) < 65, "servers came long before they were needed"
    drill.run(15).demand["city"] = 20_000
    assert (drill.run(30).late_minutes == 0) == announced
    assert max(drill.counts) < 240 or not announced


def test_the_servers_stand_where_they_are_cheapest():
    """The present traffic is too small to be worth a move. The sale's is not."""
    drill = Drill({"east": 1.3, "west": 1}, {"city": 90}, payback_seconds=600)
    drill.ready["east"] = 2
    assert drill.run(30).weights == {"city": {"east": 1}}
    announce(drill, 10_000, 20, 30)
    drill.run(20).demand["city"] = 10_000
    assert (drill.weights, drill.ready["east"] <= 2) == ({"city": {"west": 1}}, True)
    assert drill.run(30).late_minutes == 0


def test_what_does_not_fit_at_home_has_its_route_before_it_starts():
    drill = Drill(limits={"east": 80}, learn=False)
    drill.route_lag_steps = 3
    announce(drill.run(30), 20_000, 20, 30)
    drill.run(20).demand["city"] = 20_000
    assert drill.run(30).late_minutes == 0


def test_without_notice_the_servers_are_ordered_at_once_and_kept_until_the_end():
    drill = Drill().run(30)
    announce(drill, 12_000, 0, 20)
    assert min(drill.run(19).counts) >= 120
    assert ("city", "announced") in drill.holds
    assert drill.run(15).counts[-1] < 65


@pytest.mark.parametrize("silent", [True, False])
def test_a_launch_to_a_region_without_demand_finds_a_route_and_servers(silent):
    drill = Drill(demand={"city": 5000, "island": 0})
    drill.edit = lambda topic, payload: None if silent and topic == "demand/island" else payload
    announce(drill.run(30), 8000, 20, 30, "island")
    drill.run(20).demand["island"] = 8000
    assert drill.run(10).late_minutes == 0


def test_it_is_a_floor_and_never_a_ceiling():
    drill = Drill().run(30)
    announce(drill, 1000, 0, 60)
    assert min(drill.run(20).counts) >= 50
    drill.demand["city"] = 7000
    assert drill.run(10).counts[-1] >= 70


@pytest.mark.parametrize("minutes", [10, 15, 25])
def test_it_rests_on_no_load_that_servers_have_yet_to_show_they_carry(minutes):
    """The config says 50 req/s a server. vsps is finding out that they carry more, up to a wall at 75."""
    capacity = {"model": "erlang_c", "service_rate": 50}
    drill = Drill(curve=lambda rps: 30 + rps / 10 if rps < 75 else 2000, capacity=capacity, headroom=0.1)
    drill.ready["east"] = 115
    announce(drill.run(minutes), 20_000, 7, 30)
    drill.run(7).demand["city"] = 20_000
    assert drill.run(10).late_minutes == 0


def test_servers_that_wait_for_it_cannot_prove_themselves_faster():
    drill = Drill(curve=lambda rps: 10 / (1 - rps / 100) if rps < 100 else 2000)
    drill.edit = changing("state", error_rps=0)
    before = drill.run(60).believed_rps("east")
    announce(drill, 8000, 0, 60)
    drill.speed["east"] = 1.5
    assert drill.run(55).believed_rps("east") < 1.05 * before < drill.run(60).believed_rps("east")


def test_a_withdrawal_frees_the_servers():
    drill = Drill().run(30)
    topic = announce(drill, 12_000, 0, 600)
    assert drill.run(5).counts[-1] >= 120
    drill.mail.append((topic, {"active": False}))
    assert drill.run(15).counts[-1] < 65


def test_the_cost_ceiling_outranks_it():
    drill = Drill(max_cost_per_hour=80).run(30)
    announce(drill, 50_000, 0, 60)
    assert (max(drill.run(10).counts), drill.late_minutes) == (80, 0)


@pytest.mark.slow
@pytest.mark.parametrize("announced", [True, False])
def test_only_a_sale_that_was_not_announced_is_expected_again_next_day(announced):
    drill = Drill().run(60)
    if announced:
        announce(drill, 15_000, 30, 30)
    drill.run(30).demand["city"] = 15_000
    drill.run(30).demand["city"] = 5000
    drill.run(23 * 60)
    assert (max(drill.run(60).counts) < 60) == announced
