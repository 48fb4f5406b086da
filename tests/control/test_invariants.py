"""`World` asserts both invariants on every action; this machine supplies the trouble."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.support.world import World
from vsps import Datacenter, ErlangC, Pooled, Problem, Profile, solve
from vsps.model.weights import routing_of

# This is only arithmetic in virtual time, so a limit in real time would test the machine.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(0)]

clients, datacenters = st.sampled_from("xyz"), st.sampled_from("abc")
RTTS = {"x": {"a": 10, "b": 45, "c": 80}, "y": {"a": 60, "b": 8, "c": 30}, "z": {"b": 70, "c": 12}}


class Turmoil(RuleBasedStateMachine):
    @initialize(
        limit=st.sampled_from([None, 14, 25]),
        headroom=st.sampled_from(["auto", 0, 0.2]),
        redundancy=st.sampled_from([0, 0, 1]),
    )
    def settle(self, limit, headroom, redundancy):
        models = ErlangC(100), Profile(((20, 8), (70, 20), (95, 70))), Pooled(100)
        sites = {
            dc: Datacenter(cost, model, 0, limit) for dc, cost, model in zip("abc", (1, 1.3, 1.6), models, strict=True)
        }
        problem = Problem(100, sites, {"x": 900, "y": 700, "z": 400}, RTTS, redundancy=redundancy)
        plan = solve(problem, "nearest")
        self.world = World(
            problem, plan.servers, routing_of(plan.routes), headroom=headroom, scale_down_after_seconds=30
        )

    @rule(cycles=st.integers(1, 14))
    def time_passes(self, cycles):
        self.world.run(cycles / 4)

    @rule(client=clients, rps=st.sampled_from([0, 3, 250, 700, 1300, 4000]))
    def demand_changes(self, client, rps):
        self.world.demand[client] = rps
        self.time_passes(2)

    @rule(dc=datacenters, price=st.sampled_from([0.3, 1, 4]))
    def a_price_changes(self, dc, price):
        self.world.prices[dc] = price
        self.time_passes(4)

    @rule(name=clients | datacenters)
    def reports_stop_or_resume(self, name):
        self.world.silent ^= {name}
        self.time_passes(2)

    @rule(fates=st.sampled_from([[[0]], [[0], [], [0, 0]], [[0], [15], [45], [], [0, 30, 200]]]))
    def messages_get_lost_late_and_repeated(self, fates):
        self.world.delay = lambda: self.world.dice.choice(fates)

    @rule(dc=datacenters, seconds=st.sampled_from([30, 120, 900]))
    def boots_change_speed(self, dc, seconds):
        self.world.fleet[dc]._boot_seconds = seconds

    @rule(dc=datacenters)
    def a_datacenter_fails_or_recovers(self, dc):
        self.world.down ^= {dc}
        self.time_passes(2)

    @rule(dc=datacenters)
    def scale_actions_get_lost_or_through(self, dc):
        self.world.deaf ^= {dc}

    @rule(dc=datacenters, kind=st.sampled_from(["pin", "drain"]))
    def an_operator_steps_in(self, dc, kind):
        self.world.order(kind, dc, seconds=400, servers=6)

    @rule(with_store=st.booleans())
    def the_daemon_restarts(self, with_store):
        self.world.restart(with_store)

    def teardown(self):
        """Once the trouble ends, it must come to rest within the SLA."""
        world = getattr(self, "world", None)
        if world:
            world.silent, world.down, world.deaf, world.overrides = set(), set(), set(), []
            world.delay, world.demand = (lambda: [0]), {"x": 500, "y": 300, "z": 200}
            for site in world.fleet.values():
                site._boot_seconds = 120
            assert world.run(25).overloaded(world.weights, world.demand) == set()


TestTurmoil = Turmoil.TestCase
TestTurmoil.settings = settings(max_examples=40, stateful_step_count=40)
