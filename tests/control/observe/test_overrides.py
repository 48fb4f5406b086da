from tests.support.problems import flat_problem
from tests.support.world import World, pair
from vsps.control.actions import Reason


def test_a_pause_stops_everything_until_it_expires():
    world = pair()
    world.order("pause", seconds=600)
    world.demand["x"] = 3000
    assert world.run(9).log == []
    assert (None, Reason.PAUSED) in world.holds()
    assert world.run(2).servers["a"] >= 30


def test_pausing_shrinks_still_grows_and_reroutes():
    world = pair(costs=(2, 1))
    world.order("pause-shrink")
    assert world.run(30).servers == {"a": 10, "b": 10}
    assert world.weights["x"] == {"b": 1.0}


def test_a_pin_below_the_need_moves_traffic_away_first():
    world = pair().run(1)
    world.order("pin", "a", servers=4)
    assert world.run(20).servers == {"a": 4, "b": 6}
    assert world.late_cycles == 0


def test_a_pin_above_the_need_is_kept():
    world = pair().run(1)
    world.order("pin", "a", servers=25)
    assert [scale.servers for scale in world.run(20).scales()] == [25]


def test_a_drain_empties_a_datacenter_and_its_expiry_refills_it():
    world = pair().run(1)
    world.order("drain", "a", seconds=1200)
    assert world.run(19).servers == {"a": 0, "b": 10}
    assert world.run(20).servers == {"a": 10, "b": 0}
    assert world.late_cycles == 0


def test_a_drain_does_not_strand_a_client_that_may_go_nowhere_else():
    world = World(flat_problem({"a": 1, "b": 1}, {"x": 500}, only={"x": ["a"]}), {"a": 5}, {"x": "a"}, headroom=0)
    world.order("drain", "a")
    assert world.run(30).log == []
    assert ("a", Reason.IN_USE) in world.holds()
