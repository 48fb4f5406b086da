"""What a restart, or someone else's hand, must not make the controller believe."""

from dataclasses import replace

import pytest

from tests.support.problems import flat_problem
from tests.support.world import World, pair
from vsps import Datacenter, Problem, Profile
from vsps.control.actions import Reason

# 100 req/s a server for a near client, and 50 for one 90 ms away.
SLOPED = Profile(((50, 10), (100, 80)))


def far_client():
    problem = Problem(
        100, {"a": Datacenter(1, SLOPED), "b": Datacenter(9, SLOPED)}, {"x": 5000}, {"x": {"a": 90, "b": 10}}
    )
    return World(problem, {"a": 100, "b": 1}, {"x": "a"}, headroom=0)


@pytest.mark.parametrize(("first", "minutes_down"), [(100, 0), (100, 30), (1000, 30)])
def test_an_old_action_does_not_shrink_a_fleet_that_was_raised_since(first, minutes_down):
    world = pair(first).run(1)
    world.demand["x"] = 500
    sent = len(world.run(0.25 if first == 100 else 10).scales())
    world.now += 60 * minutes_down
    world.fleet["a"].scale(40, world.now)
    world.fleet["a"].advance(world.now + 999)
    world.demand["x"] = 3800
    world.silent.add("x")
    world.restart()
    assert (world.run(10).scales()[sent:], world.routes()) == ([], [])


def test_servers_added_by_hand_get_a_whole_window():
    world = pair(400).run(10)
    world.fleet["a"].scale(10, world.now)
    assert world.run(2.5).scales() == []
    assert world.run(5).servers["a"] == 4


@pytest.mark.parametrize("known", [{}, {"b": 10}])
def test_a_route_whose_rtt_is_not_known_again_yet_keeps_its_traffic_and_servers(known):
    world = far_client()
    world.problem, world.rtts = replace(world.problem, rtt_ms={"x": known}), {"x": known}
    world.restart()
    assert world.run(1.25).routes() == []
    while world.weights["x"].get("a") and world.now < 1_700_001_000:
        assert world.run(0.25).weights["x"].get("b", 0) * 5000 <= 100 * world.ready("b") + 1e-6
        assert world.servers["a"] == 100


def test_a_client_with_no_rtt_at_all_may_be_anywhere():
    world = World(flat_problem({"a": 1}, {"x": 5000}, {"x": {}}), {"a": 50})
    assert world.run(30).scales() == []


@pytest.mark.parametrize("order", [("drain", "a"), ("pin", "a", None, 0)], ids=["drain", "pin at zero"])
def test_traffic_that_cannot_leave_keeps_its_reach(order):
    world = far_client().run(1)
    world.order(*order)
    world.unapplied.add("x")
    assert world.run(30).servers["a"] == 100


def test_nothing_is_moved_onto_a_datacenter_whose_load_is_unknown():
    problem = flat_problem({"a": 1, "b": 2}, {"x": 0, "y": 1000}, {"x": {"a": 5}, "y": {"a": 5, "b": 5}})
    world = World(problem, {"a": 10, "b": 10}, {"x": "a", "y": "b"}, headroom=0)
    world.silent.add("x")
    assert world.run(20).routes() == []
    assert ("a", Reason.STALE_DEMAND) in world.holds()


def test_no_move_starts_while_a_resumed_route_is_unapplied_and_its_traffic_may_be_anywhere():
    problem = flat_problem({"a": 2, "b": 1}, {"x": 1000, "y": 1000})
    world = World(problem, {"a": 20, "b": 20}, {"x": "a", "y": "a"}, headroom=0)
    world.restart()
    world.unapplied.add("x")
    assert world.run(10).routes() == []
    world.unapplied.clear()
    assert world.run(10).weights == {"x": {"b": 1}, "y": {"b": 1}}
