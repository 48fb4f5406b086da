import asyncio
from types import SimpleNamespace

import pytest

from vsps.service.runtime.fast_lane import FastLane
from vsps.service.runtime.pacing import Losses
from vsps.service.runtime.solving import Comparison


class OneThoroughPlan:
    """Its comparison is ready once `measured` is set."""

    def __init__(self):
        self.landed, self.measured = [SimpleNamespace(solver="auto")], asyncio.Event()

    async def candidates(self, problem, schedule):
        plans, self.landed = [SimpleNamespace(solver="joint"), *self.landed], []
        return plans

    async def comparison(self, problem, schedule, with_bound):
        await self.measured.wait()
        return Comparison(None, [(1.0, {})])


@pytest.fixture
async def after_a_step():
    solver, lost = OneThoroughPlan(), asyncio.Event()
    lane = FastLane(solver)
    await lane.candidates(None, None, lost)
    yield lane, solver, lost
    await lane.stop()


async def next_solvers(lane, solver):
    solver.measured.set()
    return [plan.solver for plan in await lane.candidates(None, None, asyncio.Event())]


async def test_a_step_that_was_given_up_keeps_the_thorough_plan(after_a_step):
    lane, solver, _ = after_a_step
    assert await next_solvers(lane, solver) == ["joint", "auto"]


async def test_after_a_loss_a_cycle_goes_on_without_a_comparison(after_a_step):
    lane, solver, lost = after_a_step
    lane.forget_candidates()
    lost.set()
    assert await lane.finish(lost) == Comparison(None, [])
    assert await next_solvers(lane, solver) == ["joint"]


def test_a_loss_during_a_failover_leaves_things_unsettled_until_its_own():
    losses = Losses()
    losses.report()
    with losses.taken_up():
        losses.report()
    assert losses.waiting.is_set()
    assert not losses.settled.is_set()
    with losses.taken_up():
        pass
    assert losses.settled.is_set()
