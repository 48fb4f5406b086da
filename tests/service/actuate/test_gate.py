import asyncio
from types import SimpleNamespace

import pytest

from tests.support.problems import flat_problem
from tests.support.world import World
from vsps.control.observe.observation import Delivery, FleetState
from vsps.service.actuate.gate import Gate
from vsps.service.actuate.progress import entry_for
from vsps.service.actuate.publisher import Publisher
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.clock import ManualClock
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics


def about_to_shrink():
    world = World(flat_problem({"a": 1, "b": 2}, {"x": 2000}), {"a": 20, "b": 20}, {"x": "a"}, headroom=0)
    world.deaf.add("b")
    while not world.scales("b"):
        world.cycle()
    shrink, controller = world.scales("b")[0], world.controller
    inbox = Inbox(world.telemetry, ManualClock(world.now))
    gate = Gate(controller, inbox, Metrics(Board("test", "active", lambda: True), inbox), lambda: True, lambda: None)
    gate.progress.follow([entry_for(shrink)])
    return shrink, controller, inbox, gate


@pytest.mark.parametrize("sent", [False, True])
def test_a_failover_may_use_the_servers_of_a_shrink_that_has_not_gone_out(sent):
    shrink, controller, inbox, gate = about_to_shrink()
    if sent:
        assert gate.allows(shrink)

    inbox.take_count("a", FleetState(20, 20, healthy=False), inbox.clock.steady())
    seen = inbox.observe(Delivery(refused=gate.take_refusals()))
    # The news is undone during the solve, but the step already counts on those servers.
    inbox.take_count("a", FleetState(20, 20), inbox.clock.steady())
    assert gate.allows(shrink) == sent
    assert controller.decide(controller.assess(seen), []).ready["b"] == (shrink.servers if sent else 20)


async def test_a_shrink_that_met_a_lost_broker_writes_off_no_servers():
    shrink, controller, inbox, gate = about_to_shrink()
    await Publisher(SimpleNamespace(synced=asyncio.Event()), inbox, gate).send([shrink], {})
    assert not gate.allows(shrink)
    seen = inbox.observe(Delivery(refused=gate.take_refusals()))
    assert controller.decide(controller.assess(seen), []).ready["b"] == 20
