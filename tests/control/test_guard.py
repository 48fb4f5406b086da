"""Each action is decided on one observation, and then judged on a newer one."""

from dataclasses import replace

import pytest

from tests.support.pooled import PoolDrill
from tests.support.problems import flat_problem
from tests.support.world import World, pair
from vsps.control.actions import Reason, Route, Scale, Stage
from vsps.control.guard import Guard
from vsps.control.memory import Command
from vsps.control.observe.observation import Delivery, FleetState, Measurement
from vsps.control.observe.overrides import Overrides


def until(world, matches):
    """Runs until such an action is decided, and returns it."""
    for _ in range(200):
        world.cycle()
        if found := [action for action in world.decision.actions if matches(action)]:
            return found[0]
    raise AssertionError("never decided")


def verdict(world, action, states=(), **changes):
    seen = world.decision.situation.observation
    return world.controller.guard(replace(seen, states=seen.states | dict(states), **changes)).refusal(action)


def test_a_growth_that_would_now_cut_the_fleet_is_refused():
    world = pair().run(1)
    world.demand["x"] = 1500
    growth = until(world, lambda a: isinstance(a, Scale))
    assert verdict(world, growth) is None
    assert verdict(world, growth, {"a": FleetState(60, 60)}) == Reason.OUTDATED


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, None),
        ({"demand_rps": {"x": 1900, "y": 500}}, Reason.IN_USE),
        ({"stale_clients": frozenset("x")}, Reason.STALE_DEMAND),
        ({"silent_datacenters": frozenset("a")}, Reason.STATE_UNKNOWN),
        ({"states": {"a": FleetState(20, 20, load_rps=1900)}}, Reason.IN_USE),
        ({"states": {"a": FleetState(20, 20, healthy=False)}}, Reason.UNHEALTHY),
        ({"states": {"b": FleetState(5, 5, healthy=False)}}, Reason.OUTDATED),
        ({"states": {"b": FleetState(5, 1)}}, Reason.OUTDATED),
        ({"measured": {"a": {"load_rps": Measurement(0, 1000), "error_rps": Measurement(0, 5)}}}, None),
        ({"measured": {"a": {"load_rps": Measurement(0, 1000), "error_rps": Measurement(0, 50)}}}, Reason.OUTDATED),
        ({"overrides": Overrides(paused=True)}, Reason.PAUSED),
        ({"overrides": Overrides(shrink_paused=True)}, Reason.OUTDATED),
    ],
)
def test_a_shrink_is_judged_on_the_newest_observation(change, reason):
    problem = flat_problem({"a": 1, "b": 1}, {"x": 500, "y": 500}, {"x": {"a": 5}, "y": {"a": 5, "b": 5}})
    world = World(problem, {"a": 20, "b": 5}, {"x": "a", "y": "b"}, headroom=0, min_saving=0.9)
    world.order("pin", "b", servers=5)
    shrink = until(world, lambda a: isinstance(a, Scale))
    assert (shrink.servers, verdict(world, shrink, **change)) == (15, reason)


def test_nothing_goes_out_under_a_config_that_no_step_has_seen():
    world = pair().run(1)
    world.demand["x"] = 5000
    growth = until(world, lambda a: isinstance(a, Scale))
    world.reconfigure("a", max_servers=20)
    assert verdict(world, growth) == Reason.OUTDATED


def test_a_step_of_a_move_is_refused_once_it_no_longer_fits_and_then_withdrawn():
    world = pair(2000, costs=(2, 1))
    step = until(world, lambda a: isinstance(a, Route))
    assert verdict(world, step, {"b": FleetState(20, 4)}) == Reason.NO_ROOM
    assert verdict(world, step, demand_rps={"x": 9000}) == Reason.NO_ROOM
    seen = replace(world.decision.situation.observation, delivery=Delivery(frozenset("x"), {step.seq: Stage.DECIDED}))
    decision = world.controller.decide(world.controller.assess(seen), [])
    assert [(route.weights, route.reason) for route in decision.routes] == [({"a": 1.0}, Reason.WITHDRAWN)]


def test_a_failover_is_not_held_back_by_rising_demand_but_is_by_a_second_failure():
    world = World(flat_problem({"a": 1, "b": 1}, {"x": 1000}), {"a": 10, "b": 10}, {"x": "a"}, headroom=0).run(0.25)
    world.down.add("a")
    failover = until(world, lambda a: isinstance(a, Route))
    assert verdict(world, failover, demand_rps={"x": 1100}) is None
    assert verdict(world, failover, {"b": FleetState(10, 10, healthy=False)}) == Reason.UNHEALTHY


def test_a_step_needs_ready_servers_even_while_its_client_sends_nothing():
    world = pair(2000, costs=(2, 1))
    step = until(world, lambda a: isinstance(a, Route))
    assert verdict(world, step, {"b": FleetState(20, 20, healthy=False)}, demand_rps={"x": 0}) == Reason.UNHEALTHY


def test_an_idle_client_is_not_moved_to_an_overloaded_datacenter():
    """`World` fails on any action that the guard refuses."""
    problem = flat_problem({"a": 1, "b": 1}, {"x": 0, "y": 2000}, {"x": {"a": 5, "b": 5}, "y": {"b": 5}})
    world = World(problem, {"a": 5, "b": 10}, {"x": "a", "y": "b"}, headroom=0)
    world.order("drain", "a")
    assert world.run(1).routes() == []
    assert world.run(5).weights["x"] == {"b": 1}


def test_a_route_may_not_take_the_room_of_one_that_is_refused():
    rtts = {"x": {"a": 5, "b": 5}, "y": {"b": 5, "c": 5}}
    problem = flat_problem({"a": 1, "b": 1, "c": 1}, {"x": 1000, "y": 1000}, rtts)
    world = World(problem, {"a": 10, "b": 10, "c": 10}, {"x": "a", "y": "b"}, headroom=0)
    world.down.add("a")
    world.cycle()
    x, y = batch = sorted(world.decision.routes, key=lambda route: route.client)
    assert (x.weights, y.weights) == ({"b": 1.0}, {"c": 1.0})
    seen = world.decision.situation.observation
    assert world.controller.guard(seen).refusal(x, batch=batch) is None
    assert world.controller.guard(seen).refusal(x, batch=[x, replace(y, weights={"b": 1.0})]) == Reason.NO_ROOM
    guard = world.controller.guard(replace(seen, states={**seen.states, "c": FleetState(10, 10, healthy=False)}))
    assert [guard.refusal(route, batch=batch) for route in batch] == [Reason.NO_ROOM, Reason.UNHEALTHY]


@pytest.fixture
def swapping():
    """A shrink of own servers has just been decided, because two pools of 8 large ones are ready."""
    pools = [{"name": name, "cost_per_hour": 5, "size": 2.5, "max_servers": 8} for name in "ab"]
    drill = PoolDrill({"east": pools}, max_shrink=1)
    while not any(key == "east" for key, _, _ in drill.run(0.25).scales):
        pass
    assert drill.counts == {"east": 4, "east/a": 8, "east/b": 8}
    return drill.decider


@pytest.mark.parametrize(
    ("pool", "silent", "reason"),
    [
        (FleetState(8, 8), (), None),
        (FleetState(8, 7), (), None),
        (FleetState(8, 6), (), Reason.IN_USE),
        (FleetState(8, 0, launched=0), (), Reason.IN_USE),
        (FleetState(6, 8), (), Reason.IN_USE),
        (FleetState(8, 8, healthy=False), (), Reason.IN_USE),
        (FleetState(8, 8), ["east/a"], Reason.IN_USE),
    ],
)
def test_a_shrink_is_judged_on_the_ready_servers_of_all_pools(swapping, pool, silent, reason):
    seen, (shrink,) = swapping.decision.situation.observation, swapping.decision.scales
    newer = replace(seen, pool_states=seen.pool_states | {"east/a": pool}, silent_pools=frozenset(silent))
    assert swapping.controller.guard(newer).refusal(shrink) == reason


@pytest.mark.parametrize(("servers", "reason"), [(7, None), (6, Reason.IN_USE)])
def test_two_shrinks_that_are_each_safe_alone_are_judged_together(swapping, servers, reason):
    seen, memory = swapping.decision.situation.observation, swapping.controller.memory
    other = Scale("east/a", servers, 8, Reason.SURPLUS, memory.seq + 1)
    pool = memory.datacenters["east/a"]._replace(command=Command(other, seen.now, 8))
    guard = Guard(swapping.controller.config, replace(memory, datacenters=memory.datacenters | {"east/a": pool}), seen)
    assert [guard.refusal(action) for action in (*swapping.decision.scales, other)] == [reason, reason]
