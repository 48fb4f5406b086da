from dataclasses import replace

import pytest

from tests.support.drill import Drill
from tests.support.problems import flat_problem
from tests.support.world import World, pair
from vsps import Datacenter, ErlangC, Pooled, Problem
from vsps.control.actions import Reason, Route
from vsps.control.memory import Plans, Shape


def test_a_move_goes_grow_wait_shift_drain_shrink():
    world = pair(2000, costs=(2, 1)).run(20)
    (grown_at, grow), *rest = world.log
    shifts = [(at, action) for at, action in rest if isinstance(action, Route)]
    assert (grow.datacenter, grow.servers, grow.reason) == ("b", 20, Reason.MOVE)
    assert shifts[0][0] == grown_at + 120
    assert [route.weights["b"] for _, route in shifts] == [0.25, 0.5, 0.75, 1.0]
    assert [scale.servers for scale in world.scales("a")] == [15, 10, 5, 0]
    assert world.log[-1][0] >= shifts[-1][0] + 60
    assert world.late_cycles == 0


def swap(limit, third=None):
    """Each client sits far from home, where capacity is the same; then the far RTTs grow too long to keep."""
    costs = {"a": 1, "b": 1} | ({"c": third} if third else {})
    problem = flat_problem(costs, {"x": 1000, "y": 1000}, limits={"a": limit, "b": limit})
    world = World(problem, {"a": 10, "b": 10}, {"x": "a", "y": "b"}, headroom=0).run(0.25)
    world.controller.resume(replace(world.controller.memory, plans=Plans(Shape({"x": {"b": 1.0}, "y": {"a": 1.0}}))))
    return world


@pytest.mark.parametrize(("limit", "third"), [(None, None), (11, None), (10, 5)], ids=["room", "one spare", "full"])
def test_datacenters_swap_clients_without_overload(limit, third):
    world = swap(limit, third)
    for _ in range(240):
        world.cycle()
        followed = {c: dict(split) for c, split in world.weights.items()}
        for until, client, old in world._followed:
            followed[client] |= {dc: max(w, followed[client].get(dc, 0)) for dc, w in old.items() if until > world.now}
        assert world.overloaded(followed, world.demand) == set()
    assert world.weights == {"x": {"b": 1.0}, "y": {"a": 1.0}}
    assert sum(world.servers.values()) == 20


def test_a_swap_with_no_room_anywhere_waits_and_says_why():
    world = swap(10).run(10)
    assert world.log == []
    assert ("a", Reason.AT_LIMIT) in world.holds()


@pytest.mark.parametrize("cycles", range(1, 30, 2))
def test_the_target_may_change_or_the_daemon_restart_at_any_point(cycles):
    world = pair(2000, costs=(2, 1)).run(cycles / 4)
    world.restart(with_store=cycles % 4 == 1)
    world.prices["b"] = 9
    assert world.run(30).servers == {"a": 20, "b": 0}
    assert world.late_cycles == 0


def test_servers_that_never_boot_are_made_up_elsewhere_until_they_do():
    world = pair(2000, costs=(2, 1))
    world.quota["b"] = 5
    assert (world.run(25).servers["a"], world.loads()) == (15, {"a": 1500, "b": 500})
    assert ("b", Reason.BOOT_TIMEOUT) in world.holds()
    world.quota.clear()
    assert world.run(40).servers == {"a": 0, "b": 20}
    assert world.late_cycles == 0


def test_a_stalled_datacenter_with_no_alternative_keeps_its_request_and_adds_half_at_most():
    world = World(flat_problem({"a": 1}, {"x": 2000}), {"a": 5}, {"x": "a"}, headroom=0)
    world.quota["a"] = 5
    assert [scale.servers for scale in world.run(60).scales()] == [20, 30]


def test_an_unhealthy_datacenter_loses_its_traffic_at_once_and_regains_it_gradually():
    world = pair()
    world.order("pin", "b", servers=12, seconds=300)
    world.prices["a"] = 0.0
    world.run(4)
    world.down.add("a")
    assert world.run(0.25).routes()[-1].reason == Reason.FAILOVER
    assert world.weights["x"] == {"b": 1.0}
    assert world.run(10).scales("a") == []
    world.down.clear()
    shares = [world.run(0.25).weights["x"].get("a", 0) for _ in range(16)]
    assert shares == sorted(shares)
    assert shares[3] <= 0.3
    assert shares[-1] == 1


def test_a_route_that_was_not_applied_blocks_the_shrink():
    world = pair(costs=(2, 1))
    world.unapplied.add("x")
    assert world.run(30).servers == {"a": 10, "b": 10}
    assert Reason.ROUTE_UNAPPLIED in dict(world.holds()).values()
    world.unapplied.clear()
    assert world.run(10).servers == {"a": 0, "b": 10}


def test_the_next_step_of_a_move_waits_until_the_last_is_applied():
    world = pair(costs=(2, 1))
    while not world.routes():
        world.cycle()
    world.unapplied.add("x")
    assert [route.weights["b"] for route in world.run(10).routes()] == [0.25]
    world.unapplied.clear()
    assert [route.weights["b"] for route in world.run(1).routes()] == [0.25, 0.5, 0.75, 1.0]


def test_in_overload_the_most_is_served_and_everyone_has_a_route():
    rtts = {"crowd": {"a": 5, "b": 9}, "quiet": {"b": 5}, "resident": {"a": 9, "c": 5}}
    problem = flat_problem(
        dict.fromkeys("abc", 1),
        {"crowd": 5000, "quiet": 500, "resident": 900},
        rtts,
        dict.fromkeys("abc", 10),
        only={"resident": ["c"]},
    )
    world = World(problem, dict.fromkeys("abc", 10), headroom=0).run(5)
    assert sum(world.decision.unserved_rps.values()) == pytest.approx(3500)
    assert world.weights.keys() == problem.demand_rps.keys()
    assert world.overloaded(world.weights, world.demand) == {"a"}
    assert len(world.routes()) == 3


def test_a_client_beyond_the_sla_still_gets_a_route_and_servers():
    problem = flat_problem({"a": 1, "b": 1}, {"x": 500, "remote": 500}, {"x": {"a": 5}, "remote": {"a": 150, "b": 190}})
    world = World(problem, {"a": 5}, headroom=0).run(10)
    assert (world.weights["remote"], world.servers) == ({"a": 1.0}, {"a": 10, "b": 0})
    assert world.decision.unserved_rps == {"remote": 500}


def test_one_rtt_outlier_moves_nothing_and_a_lasting_shift_does():
    world = pair().run(2)
    world.rtts["x"]["a"] = 900
    world.run(0.25).rtts["x"]["a"] = 10
    assert world.run(10).log == []
    world.rtts["x"]["a"] = 900
    assert world.run(15).servers == {"a": 0, "b": 10}


def test_an_rtt_at_the_edge_of_the_sla_does_not_launch_thousands():
    problem = Problem(
        100,
        {dc: Datacenter(cost, Pooled(100)) for dc, cost in (("a", 1), ("b", 2))},
        {"x": 900},
        {"x": {"a": 10, "b": 10}},
    )
    world = World(problem, {"a": 10}, {"x": "a"}, headroom=0).run(2)
    world.rtts["x"]["a"] = 99.999
    assert max(scale.servers for scale in world.run(15).scales()) < 30
    assert world.weights["x"] == {"b": 1.0}


def test_redundancy_holds_in_every_cycle_as_demand_changes():
    problem = flat_problem({"a": 1, "b": 1.2, "c": 1.4}, {"x": 1500, "y": 500}, redundancy=1)
    world = World(problem, {"a": 22, "b": 22}, {"x": "a", "y": "a"})
    for cycle in range(200):
        world.demand["x"] = 1500 + 4 * min(cycle, 200 - cycle)
        world.cycle()
        ready = [world.ready(dc) for dc in "abc"]
        assert 100 * (sum(ready) - max(ready)) >= sum(world.demand.values())
        assert not any(after.unserved for after in world.decision.target.failover.values())


def test_a_reported_load_above_the_known_demand_blocks_a_shrink():
    world = World(flat_problem({"a": 1}, {"x": 100}), {"a": 30}, {"x": "a"}, headroom=0)
    report = world.telemetry.report_state
    world.telemetry.report_state = lambda dc, state, at: report(
        dc, type(state)(state.desired, state.ready, load_rps=2500), at
    )
    assert world.run(20).servers == {"a": 25}


def test_a_failover_without_room_does_not_bury_the_smallest_survivor():
    problem = flat_problem(dict.fromkeys("abc", 1), {"x": 5000, "y": 100, "z": 5000})
    world = World(problem, {"a": 50, "b": 1, "c": 50}, {"x": "a", "y": "b", "z": "c"}, headroom=0).run(0.25)
    world.down.add("a")
    world.fleet["a"].ready = 0
    loads = world.run(0.25).loads()
    assert loads["b"] <= 210
    assert loads["c"] <= 10_000


def test_a_slightly_late_client_stays_until_there_are_servers_elsewhere():
    world = World(flat_problem({"a": 1, "b": 2}, {"x": 5000}), {"a": 50, "b": 1}, {"x": "a"}, headroom=0).run(1)
    world.rtts["x"]["a"] = 96
    for _ in range(40):
        assert world.run(0.25).loads().get("b", 0) <= 100 * world.ready("b") + 1e-6
    assert world.weights["x"] == {"b": 1.0}


@pytest.mark.parametrize("sla_ms", [5, 10])
def test_an_sla_that_no_server_can_meet_orders_only_enough_to_keep_up(sla_ms):
    problem = Problem(sla_ms, {"a": Datacenter(1, ErlangC(100))}, {"x": 1000}, {"x": {"a": 0}})
    world = World(problem, {"a": 1}, headroom=0).run(10)
    assert ([scale.servers for scale in world.scales()], world.decision.unserved_rps) == ([13], {"x": 1000})


@pytest.mark.parametrize(("demand", "late"), [(10_500, {"b"}), (14_000, {"a"})])
def test_overload_moves_to_a_small_neighbour_only_if_that_can_bear_it_all(demand, late):
    problem = flat_problem({"a": 1, "b": 1}, {"x": demand, "y": 1000}, limits={"a": 100, "b": 10})
    world = World(problem, {"a": 100, "b": 10}, {"x": "a", "y": "b"}, headroom=0).run(1)
    assert world.overloaded(world.weights, world.demand) == late


def test_room_that_opens_slowly_is_not_filled_with_a_route_in_every_cycle():
    drill = Drill({"east": 1.3, "west": 1}, headroom=0.03, boot_seconds=900)
    drill.ready["west"], drill.boot_seconds = 20, 900
    drill.run(12, lambda minute: drill.demand.update(city=5000 - 60 * minute))
    assert 1 < sum(topic == "route/city" for topic, _ in drill.actions) <= 16
