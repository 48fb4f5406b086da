from dataclasses import replace
from unittest import mock

import wasmtime

from tests.support.problems import flat_problem
from tests.support.world import World
from vsps.control.actions import Reason, Route
from vsps.control.memory import OldRoute, RouteMemory
from vsps.control.observe.observation import Delivery, FleetState


def lose(world, dc, **delivery):
    """The routes that go out between two cycles, and the guard that judges them."""
    now = world.now + 1
    world.telemetry.report_state(dc, FleetState(world.servers[dc], world.ready(dc), False), now)
    seen = world.telemetry.observe(now, delivery=Delivery(frozenset(world.unapplied), **delivery))
    return {route.client: route for route in world.controller.fail_over(seen)}, world.controller.guard(seen)


def in_a_move():
    """x is leaving a and y is leaving b, both for c. No router has made either step yet."""
    problem = flat_problem({"a": 3, "b": 3, "c": 1}, {"x": 1000, "y": 1000})
    world = World(problem, {"a": 10, "b": 10, "c": 20}, {"x": "a", "y": "b"}, headroom=0, max_shift=1)
    while not world.routes():
        world.cycle()
    assert {(route.client, *route.weights, route.reason) for route in world.routes()} == {
        ("x", "c", Reason.MOVE),
        ("y", "c", Reason.MOVE),
    }
    world.unapplied = {"x", "y"}
    return world


def test_only_the_clients_of_the_lost_datacenter_move():
    rtts = {"x": {"a": 10, "b": 10}, "y": {"b": 10}}
    problem = flat_problem({"a": 1, "b": 2}, {"x": 1000, "y": 1000}, rtts)
    world = World(problem, {"a": 10, "b": 20}, {"x": "a", "y": "b"}, headroom=0).run(0.5)
    routes, guard = lose(world, "a")
    assert [(route.client, route.weights, route.reason) for route in routes.values()] == [
        ("x", {"b": 1}, Reason.FAILOVER)
    ]
    assert guard.refusal(routes["x"]) is None


def test_a_waiting_step_that_leaves_the_lost_datacenter_becomes_a_failover():
    routes, guard = lose(in_a_move(), "a", missing_routes=frozenset("xy"))
    assert list(routes) == ["x"]
    assert (routes["x"].weights, routes["x"].reason) == ({"c": 1}, Reason.FAILOVER)
    assert guard.refusal(routes["x"]) is None


def test_waiting_steps_into_the_lost_datacenter_are_turned_round():
    routes, _ = lose(in_a_move(), "c")
    assert set(routes) == {"x", "y"}
    assert all("c" not in route.weights and route.reason == Reason.FAILOVER for route in routes.values())


def test_a_panic_does_not_count_on_waiting_steps_that_the_guard_would_refuse():
    """b has room for more of x only once y has left it for a, which is about to turn unhealthy."""
    problem = flat_problem({"a": 1, "b": 3}, {"x": 1500, "y": 500})
    world = World(problem, {"a": 20, "b": 10}, {"x": "a", "y": "b"}, headroom=0, max_shift=1)
    while not world.routes():
        world.cycle()
    assert [(route.client, route.weights) for route in world.routes()] == [("y", {"a": 1})]
    world.unapplied = {"y"}
    routes, guard = lose(world, "a")
    made = {c: route.weights for c, route in routes.items() if not guard.refusal(route, batch=[*routes.values()])}
    assert made
    assert not world.overloaded({"x": {"a": 1}, "y": {"b": 1}} | made, world.demand)


def test_a_full_step_also_turns_a_waiting_step_into_a_failover():
    world = in_a_move()
    now = world.now + 1
    world.telemetry.report_state("a", FleetState(10, 10, False), now)
    seen = world.telemetry.observe(now, delivery=Delivery(frozenset("xy"), missing_routes=frozenset("xy")))
    routes = world.controller.decide(world.controller.assess(seen), []).routes
    assert [(route.client, route.weights, route.reason) for route in routes] == [
        ("x", {"c": 1}, Reason.FAILOVER),
        ("y", {"c": 1}, Reason.RESEND),
    ]


def test_a_refused_step_does_not_take_a_failovers_room_with_a_route_that_it_has_already_left():
    """y has left b and d for c. While that drains, its next step finds no room in d."""
    rtts = {"x": {"a": 10, "b": 10}, "y": {"b": 10, "c": 10, "d": 10}}
    problem = flat_problem({"a": 1, "b": 3, "c": 2, "d": 2}, {"x": 1000, "y": 1000}, rtts)
    world = World(problem, {"a": 10, "b": 10, "c": 10, "d": 3}, {"x": "a", "y": "c"}, headroom=0)
    world.cycle()
    controller, step = world.controller, Route("y", {"c": 0.75, "d": 0.25}, Reason.MOVE, 99)
    olds = OldRoute({"b": 0.6, "d": 0.4}, world.now + 30), OldRoute({"c": 1})
    left = RouteMemory(step, {"c": 1}, True, True, olds)
    controller._memory = replace(controller.memory, seq=99, routes={**controller.memory.routes, "y": left})
    world.unapplied = {"y"}
    routes, guard = lose(world, "a")
    assert {client: route.weights for client, route in routes.items()} == {"x": {"b": 1}}
    batch = [routes["x"], step]
    assert guard.refusal(step, batch=batch) == Reason.NO_ROOM
    assert guard.refusal(routes["x"], batch=batch) is None


def test_a_route_back_from_an_unconfirmed_step_makes_no_room_when_it_is_refused():
    """y's step from c to b is out but unconfirmed. The failover sends y back, to make room for x, and then c fails."""
    rtts = {"x": {"a": 10, "b": 10}, "y": {"b": 10, "c": 10}}
    problem = flat_problem({"a": 1, "b": 3, "c": 2}, {"x": 1000, "y": 1000}, rtts)
    world = World(problem, {"a": 10, "b": 10, "c": 10}, {"x": "a", "y": "c"}, headroom=0)
    world.cycle()
    controller, step = world.controller, Route("y", {"c": 0.75, "b": 0.25}, Reason.MOVE, 99)
    moving = RouteMemory(step, {"c": 1}, True, True, (OldRoute({"c": 1}),))
    controller._memory = replace(controller.memory, seq=99, routes={**controller.memory.routes, "y": moving})
    world.unapplied = {"y"}
    routes, guard = lose(world, "a")
    x, y = batch = [routes["x"], routes["y"]]
    assert (x.weights, y.weights) == ({"b": 1}, {"c": 1})
    assert guard.refusal(x, batch=batch) is None
    seen = world.decision.situation.observation
    down = {dc: FleetState(10, 10, healthy=False) for dc in "ac"}
    guard = controller.guard(replace(seen, states=seen.states | down))
    assert guard.refusal(y, step.weights, batch) == Reason.UNHEALTHY
    assert guard.refusal(x, batch=batch) == Reason.NO_ROOM


def test_a_failover_goes_out_although_the_kernel_traps(monkeypatch):
    """b is too small for all of x, so the emergency asks the kernel to search for more room."""
    problem = flat_problem({"a": 1, "b": 2}, {"x": 1000}, limits={"b": 6})
    world = World(problem, {"a": 10, "b": 6}, {"x": "a"}, headroom=0).run(0.25)
    trap = mock.Mock(side_effect=wasmtime.Trap("out of bounds memory access"))
    monkeypatch.setattr(wasmtime.Func, "__call__", trap)
    world.down.add("a")
    routes, guard = lose(world, "a")
    assert trap.called
    assert (routes["x"].weights, guard.refusal(routes["x"])) == ({"b": 1}, None)
    decision = world.controller.decide(world.controller.assess(world.telemetry.observe(world.now + 2)), [])
    assert "kernel failed" in decision.target.unserved_reasons["x"]
