"""What a new leader makes of its state file and of the broker's routes."""

import asyncio
import json
from dataclasses import replace
from unittest import mock

import pytest

from tests.support.problems import flat_problem
from tests.support.world import World
from vsps.adapters.store import Store
from vsps.control.actions import Reason, Route, Scale
from vsps.control.memory import Command, DatacenterMemory, Memory, RouteMemory
from vsps.control.observe.observation import FleetState
from vsps.control.track.routes import with_actions
from vsps.inputs.payloads import action_payload, action_record
from vsps.service.actuate.acting import Acting
from vsps.service.actuate.journal import Journal
from vsps.service.actuate.progress import entry_for
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.clock import ManualClock
from vsps.service.runtime.leadership import Leadership
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics

OLD, NEWER = Route("x", {"a": 1.0}, Reason.MOVE, 5), Route("x", {"b": 1.0}, Reason.MOVE, 9)


class Leader:
    def __init__(self, store):
        self.world = World(flat_problem({"a": 1, "b": 1}, {"x": 1000}), {}, headroom=0)
        self.controller, self.broker = self.world.controller, mock.Mock(synced=asyncio.Event(), epoch=1)
        self.inbox = inbox = Inbox(self.world.telemetry, ManualClock(self.world.now))
        board = Board("test", "active", lambda: True)
        metrics, leadership = Metrics(board, inbox), Leadership(inbox.clock, None, 0)
        journal = Journal(store, board, metrics)
        self.acting = Acting(self.controller, self.broker, inbox, journal, metrics, leadership, lambda: None)

    def connect(self, retained):
        self.inbox.take("route/x", json.dumps(action_payload(retained)).encode(), True)
        self.broker.synced.set()

    def cycle(self, a=20, b=20):
        """Returns the routes that it decides, with this many servers ready."""
        self.world.now += 15
        self.inbox.clock = ManualClock(self.world.now)
        self.inbox.take("demand/x", b"1000", False)
        for dc, ready in {"a": a, "b": b}.items():
            self.inbox.take_count(dc, FleetState(20, ready), self.world.now)
        assert self.acting.prepare()
        seen = self.inbox.observe(self.acting.delivery(()))
        return [(r.weights, r.reason) for r in self.controller.decide(self.controller.assess(seen), []).routes]


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "state.sqlite3")
    store.save({"seq": OLD.seq, "actions": [action_record(OLD)]}, {}, [])
    return store


def test_a_newer_route_that_the_broker_shows_late_is_adopted(store):
    leader = Leader(store)
    assert leader.cycle() == []
    leader.connect(NEWER)
    assert leader.cycle() + leader.cycle() == []
    assert leader.controller.memory.routing == {"x": NEWER.weights}
    assert leader.controller.memory.in_flight == {"x": {"a": 1.0, "b": 1.0}}


def test_an_older_route_is_not_adopted(store):
    leader = Leader(store)
    leader.cycle()
    leader.connect(Route("x", {"b": 1.0}, Reason.MOVE, 4))
    assert leader.cycle() == [(OLD.weights, Reason.RESEND)]


def test_a_route_decided_since_the_takeover_stands(store):
    leader = Leader(store)
    assert leader.cycle(a=0) == [({"b": 1.0}, Reason.FAILOVER)]
    leader.connect(Route("x", {"a": 0.5, "b": 0.5}, Reason.MOVE, leader.controller.memory.seq + 1))
    assert leader.cycle(a=0) == [({"b": 1.0}, Reason.RESEND)]


def test_a_route_seen_on_standby_outlives_a_broker_that_forgets_it(store):
    leader = Leader(store)
    leader.connect(NEWER)
    leader.inbox.new_connection()
    assert leader.cycle() == [(NEWER.weights, Reason.RESEND)]


async def test_a_step_that_never_went_out_is_still_a_step_after_a_restart(store):
    first, step = Leader(store), Route("x", {"a": 0.75, "b": 0.25}, Reason.MOVE, 6)
    routes = with_actions({"x": RouteMemory.settled(OLD)}, [step], first.world.now)
    await first.acting.remember(Memory(step.seq, routes=routes))
    leader = Leader(store)
    leader.connect(OLD)
    assert leader.cycle() == [(step.weights, Reason.RESEND)]
    leader.inbox.take("demand/x", b"9000", False)
    assert not leader.acting.gate.allows(leader.controller.memory.routes["x"].action, OLD.weights)
    assert leader.cycle() == [(OLD.weights, Reason.WITHDRAWN)]


async def test_routes_decided_before_a_connection_wait_for_the_next_cycle(store):
    leader, topics = Leader(store), []

    async def publish(messages, retain):
        topics.extend(topic for topic, _ in messages)

    async def send():
        await leader.acting.publish(leader.controller.memory.standing, [])

    leader.broker.publish = publish
    leader.cycle(a=0)
    leader.connect(OLD)
    await send()
    assert "route/x" not in topics
    assert leader.cycle(a=0) == [({"b": 1.0}, Reason.RESEND)]
    await send()
    assert "route/x" in topics


@pytest.mark.parametrize("went_out", [False, True])
def test_a_refused_shrink_is_missed_at_the_broker_only_if_it_had_gone_out(went_out, store):
    leader, shrink = Leader(store), Scale("b", 5, 20, Reason.SURPLUS, 7, 0.0)
    leader.connect(OLD)
    leader.cycle()
    leader.controller.resume(Memory.resumed(0.0, 7, [OLD, shrink], {}, None, 60))
    gate = leader.acting.gate
    gate.progress.follow([entry_for(shrink)])
    if went_out:
        gate.progress.sent(shrink)
    assert not gate.allows(shrink)
    assert leader.acting.delivery(()).missing_scales == ({"b"} if went_out else set())


async def test_a_shrink_that_was_on_file_as_decided_at_a_crash_may_have_gone_out(store):
    first = Leader(store)
    shrink = Scale("b", 5, 20, Reason.SURPLUS, 7, first.world.now)
    memory = Memory.resumed(first.world.now, 7, [OLD, shrink], {}, None, 60)
    await first.acting.remember(memory, {"time": first.inbox.clock.unix(), "actions": [entry_for(shrink)]})
    leader = Leader(store)
    leader.connect(OLD)
    leader.cycle()
    assert not leader.acting.gate.allows(shrink)
    leader.cycle()
    assert leader.controller.memory.basis.ready["b"] == 5


@pytest.mark.parametrize("went_out", [False, True])
def test_a_failover_between_cycles_uses_the_servers_of_a_shrink_that_never_went_out(went_out, store):
    leader, shrink = Leader(store), Scale("b", 0, 20, Reason.SURPLUS, 7, 0.0)
    controller, gate = leader.controller, leader.acting.gate
    leader.connect(OLD)
    leader.cycle()
    shrinking = {"b": DatacenterMemory(Command(shrink, leader.world.now, 20), ready_cap=0)}
    controller._memory = replace(controller.memory, datacenters={**controller.memory.datacenters, **shrinking})
    gate.progress.follow([entry_for(shrink)])
    if went_out:
        gate.progress.sent(shrink)
    leader.inbox.take_count("a", FleetState(20, 20, False), leader.world.now + 1)
    routes = controller.fail_over(leader.inbox.observe(leader.acting.delivery_between_cycles(())))
    assert [route.weights for route in routes if gate.allows(route)] == ([] if went_out else [{"b": 1.0}])
    assert not gate.allows(shrink)
