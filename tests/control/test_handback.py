"""`World` checks each action of a handback against the truth. These tests check where it ends, and when."""

import random

import pytest

from tests.support.problems import flat_problem
from tests.support.world import World
from vsps.service.status.handback import left_behind, progress


def abroad(demand=1000, limits=None, **settings):
    problem = flat_problem({"near": 2, "far": 1}, {"x": demand}, {"x": {"near": 10, "far": 40}}, limits)
    return World(problem, {"far": max(1, demand // 100)}, {"x": "far"}, **{"headroom": 0} | settings).run(10)


def hand_back(world, minutes=60, each=lambda: None):
    world.order("handback")
    for _ in range(4 * minutes):
        each()
        if (state := progress(world.run(0.25).decision))["done"]:
            break
    return state


def test_it_grows_waits_shifts_and_drains_and_removes_nothing():
    world = abroad()
    assert "traffic of x" in left_behind(world.decision.situation, world.controller.memory)
    assert hand_back(world)["spare_servers"] == {"far": 9}
    assert (world.weights, world.servers, world.late_cycles) == ({"x": {"near": 1}}, {"near": 10, "far": 10}, 0)
    assert world.now - world.log[-1][0] >= world.settings.drain_seconds
    assert left_behind(world.decision.situation, world.controller.memory) is None


def test_a_client_without_demand_goes_home_too():
    world = abroad()
    world.demand["x"] = 0
    assert hand_back(world.run(120))["done"]
    assert (world.weights, world.ready("near"), world.ready("far")) == ({"x": {"near": 1}}, 1, 1)


def test_what_does_not_fit_at_home_stays_away_and_is_named():
    world = abroad(limits={"near": 6})
    state = hand_back(world)
    assert (state["done"], state["away"], world.late_cycles) == (True, ["x"], 0)
    assert world.weights["x"]["near"] == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (lambda world: world.down.add("near"), "unhealthy"),
        (lambda world: world.silent.add("near"), "state is missing"),
        (lambda world: world.silent.add("x"), "demand"),
        (lambda world: world.unapplied.add("x"), "applied"),
        (lambda world: world.quota.update(near=0), "near"),
        (lambda world: world.order("drain", "near"), "drained"),
    ],
)
def test_it_does_not_end_in_trouble_says_why_and_goes_on_afterwards(trouble, cause):
    world = abroad()
    trouble(world)
    state = hand_back(world.run(3), minutes=20)
    assert (state["done"], cause in " ".join(state["waiting"]), world.late_cycles) == (False, True, 0), state
    for table in (world.down, world.silent, world.unapplied, world.quota, world.overrides):
        table.clear()
    assert hand_back(world)["done"]
    assert world.weights == {"x": {"near": 1}}


def test_a_cost_ceiling_that_stops_it_is_named():
    state = hand_back(abroad(max_cost_per_hour=22), minutes=20)
    assert (state["done"], "max_cost_per_hour" in " ".join(state["waiting"])) == (False, True), state


@pytest.mark.parametrize("seed", range(20))
def test_from_any_fleet_and_through_crashes_it_ends_at_the_nearest_datacenters(seed):
    dice, names = random.Random(seed), "abcd"
    demand = {f"c{n}": dice.choice([0, 30, 700, 2500]) for n in range(dice.randint(2, 6))}
    rtts = {c: dict(zip(names, dice.sample(range(5, 70), 4), strict=True)) for c in demand}
    problem = flat_problem({dc: dice.uniform(1, 3) for dc in names}, demand, rtts, redundancy=seed % 4 // 3)
    routes = {client: dice.choice(names) for client in demand}
    servers = {dc: sum(-(-demand[c] // 80) for c in demand if routes[c] == dc) for dc in names}
    world = World(problem, servers, routes, headroom=dice.choice(["auto", 0.1])).run(dice.choice([1, 15]))
    before = world.servers

    assert hand_back(world, each=lambda: dice.random() < 0.1 and world.restart(dice.random() < 0.7))["done"]
    assert world.weights == {c: {min(table, key=table.get): 1} for c, table in rtts.items()}
    assert all(world.ready(dc) >= 1 and world.servers[dc] >= before[dc] for dc in names)
    assert world.late_cycles == 0
