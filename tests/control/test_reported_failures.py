"""Each test is a failure that users of another autoscaler reported, named with its issue."""

import json

from tests.support.problems import flat_problem
from tests.support.world import World, pair
from vsps.control.actions import Reason
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.clock import ManualClock


def test_keda_3065_a_missing_metric_is_not_zero():
    world = pair(5000).run(5)
    world.silent.add("x")
    assert world.run(60).scales() == []
    assert world.decision.situation.observation.stale_clients == {"x"}


def test_keda_6659_the_fallback_demand_does_not_shrink_a_busy_service():
    world = World(flat_problem({"a": 1}, {"x": 100}), {"a": 50}, {"x": "a"})
    world.silent.add("x")
    assert world.run(60).scales() == []
    assert ("a", Reason.STALE_DEMAND) in world.holds()


def test_keda_2612_a_negative_placeholder_moves_nothing():
    world = pair().run(5)
    world.silent.add("x")
    inbox = Inbox(world.telemetry, ManualClock(world.now))
    for _ in range(20):
        inbox.take("demand/x", json.dumps({"rps": -1}).encode(), retained=False)
        world.cycle()
    assert (world.scales(), inbox.rejected["bad_value"]) == ([], 20)


def test_keda_5666_one_failing_input_does_not_swing_the_count():
    world = World(flat_problem({"a": 1}, {"x": 10, "y": 10}), {"a": 40}, {"x": "a", "y": "a"}, headroom=0)
    world.demand = {"x": 2000, "y": 2000}
    for turn in range(12):
        world.silent = {"y"} if turn % 2 else set()
        world.run(6)
    assert world.scales() == []


def test_kubernetes_72775_surge_pods_are_not_fed_back():
    world = pair(38_300)
    world.surge["a"] = 281
    world.run(10).demand["x"] = 38_400
    assert max(scale.servers for scale in world.run(10).scales()) < 390


def test_kubernetes_25238_it_does_not_fight_another_writer():
    world = pair()
    for _ in range(120):
        world.fleet["a"].scale(30, world.now)
        world.run(0.5)
    assert len(world.scales()) <= 8
    assert ("a", Reason.CONTESTED) in world.holds()


def test_kubernetes_116984_no_dead_band_hides_needed_growth():
    world = pair(100_000).run(5)
    world.demand["x"] += 50
    assert world.run(0.25).servers["a"] > 1000


def test_nomad_272_no_cooldown_blocks_urgent_growth():
    world = pair(2000).run(1)
    world.demand["x"] = 1000
    while not world.scales():
        world.cycle()
    world.demand["x"] = 5000
    assert world.run(0.25).servers["a"] >= 30
    assert world.run(0.25).servers["a"] >= 50


def test_nomad_845_deciding_about_a_count_outside_its_limits_changes_nothing_by_itself():
    """The dry-run test against a real broker shows that such a decision is not sent either."""
    world = pair(limits={"a": 20})
    world.fleet["a"].scale(50, world.now - 999)
    world.deaf.add("a")
    assert [(scale.servers, scale.reason) for scale in world.run(0.25).scales()] == [(20, Reason.LIMIT)]
    assert world.servers["a"] == 50


def test_nomad_530_it_grows_again_from_zero():
    world = pair().run(1)
    world.demand["x"] = 0
    assert world.run(150).servers == {"a": 0, "b": 0}
    world.demand["x"] = 300
    assert world.run(0.25).servers["a"] >= 3
    assert world.run(5).overloaded(world.weights, world.demand) == set()


def test_nomad_410_a_failed_shrink_does_not_stop_the_loop():
    world = World(
        flat_problem({"a": 1, "b": 1}, {"x": 500, "y": 500}, {"x": {"a": 5}, "y": {"b": 5}}),
        {"a": 20, "b": 5},
        {"x": "a", "y": "b"},
        headroom=0,
    )
    world.deaf.add("a")
    world.run(10).demand["y"] = 900
    assert world.run(0.25).servers["b"] >= 9
    world.deaf.clear()
    assert world.run(45).servers["a"] == 5


def test_karpenter_8784_near_equal_options_are_not_swapped():
    world = pair(10_000, costs=(1, 1))
    for turn in range(24):
        world.prices = {"b": 0.995 if turn % 2 else 1.005}
        world.run(10)
    assert world.log == []


def test_karpenter_7344_a_saving_that_comes_and_goes_causes_no_churn():
    world = pair(10_000, costs=(1, 1)).run(1)
    for turn in range(60):
        world.prices = {"b": 0.7 if turn % 2 else 1.3}
        world.run(1)
    assert world.log == []


def test_karmada_1640_an_unreachable_datacenter_is_not_dead():
    world = pair().run(5)
    world.silent.add("a")
    world.prices["b"] = 0.1
    assert world.run(60).log == []
    assert ("a", Reason.STATE_UNKNOWN) in world.holds()


def test_karmada_6518_failover_does_not_pile_onto_one_survivor():
    problem = flat_problem(dict.fromkeys("abc", 1), {"x": 1800}, redundancy=1)
    world = World(problem, dict.fromkeys("abc", 10), {"x": "a"} | {"x": dict.fromkeys("abc", 1 / 3)}).run(0.25)
    world.down.add("a")
    assert set(world.run(0.25).weights["x"]) == {"b", "c"}
    assert world.late_cycles == 0


def test_karmada_1189_a_recovered_datacenter_is_used_again():
    world = pair(costs=(1, 1)).run(5)
    world.down.add("a")
    assert world.run(20).weights["x"] == {"b": 1.0}
    world.down.clear()
    assert world.run(20).weights["x"] == {"a": 1.0}


def test_skypilot_3255_nothing_launches_past_a_lowered_maximum():
    world = pair().run(1)
    world.demand["x"] = 5000
    world.run(0.25).reconfigure("a", max_servers=20)
    sent = len(world.scales("a"))
    world.run(30)
    assert all(scale.servers <= 20 for scale in world.scales("a")[sent:])
    assert world.servers == {"a": 20, "b": 30}
