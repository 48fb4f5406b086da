import copy
import time

import pytest

from tests.support.problems import flat_problem
from tests.support.world import World, pair


def test_a_step_leaves_the_memory_that_it_was_given_as_it_was():
    """A move and a failure touch every table. Any stage that wrote into one would differ from the deep copy."""
    world, tables = pair(2000, costs=(2, 1)), set()
    for cycle in range(80):
        world.down = {"b"} if 40 < cycle < 50 else set()
        given = world.controller.memory
        before = copy.deepcopy(given)
        world.cycle()
        assert given == before
        tables |= {
            name
            for name in ("datacenters", "routes", "plans")
            if getattr(given, name) != getattr(world.controller.memory, name)
        }
    assert len(tables) == 3


def test_control_reads_no_clock_even_in_overload_with_redundancy(monkeypatch):
    problem = flat_problem(
        dict.fromkeys("abc", 1), {"x": 2500, "y": 900}, limits=dict.fromkeys("abc", 10), redundancy=1
    )
    world = World(problem, dict.fromkeys("abc", 10), {"x": "a", "y": "b"})
    seen = world.run(0.25).decision.situation.observation
    with monkeypatch.context() as patch:
        for name in ("monotonic", "time", "perf_counter"):
            patch.setattr(time, name, lambda: pytest.fail("control read a clock"))
        decision = world.controller.decide(world.controller.assess(seen), [])
    assert sum(decision.unserved_rps.values()) == pytest.approx(400)


def test_no_servers_are_ordered_for_the_move_of_a_client_with_stale_demand():
    problem = flat_problem({"a": 1, "b": 2}, {"stale": 1000, "live": 500})
    world = World(problem, {"a": 15}, {"stale": "a", "live": "a"}, headroom=0).run(1)
    world.silent.add("stale")
    world.run(3).prices["b"] = 0.5
    assert [scale.servers for scale in world.run(40).scales("b")] == [5]
    assert world.weights == {"stale": {"a": 1}, "live": {"b": 1}}
