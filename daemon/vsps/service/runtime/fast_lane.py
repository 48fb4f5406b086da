"""A cycle's calls to the fast worker. A cycle can be given up, but they run on: stopping one costs the process."""

import asyncio
from contextlib import suppress
from typing import Any

from vsps.control.controller import Interrupted
from vsps.inputs.config.schema import Schedule
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.service.runtime.solving import Comparison, Solver
from vsps.service.runtime.tasks import cancel


class FastLane:
    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._solving: asyncio.Task[list[Plan]] | None = None
        self._measuring: asyncio.Task[Comparison] | None = None
        self._unused: list[Plan] = []

    async def candidates(
        self, problem: Problem, schedule: Schedule, lost: asyncio.Event, with_bound: bool = True
    ) -> list[Plan]:
        """Raises `Interrupted` once `lost` is set. The comparison follows, beside the control step."""
        for earlier in filter(None, (self._solving, self._measuring)):
            await _unless(lost, earlier)
        self._solving = asyncio.create_task(self._solve(problem, schedule))
        await _unless(lost, self._solving)
        plans = self._solving.result()
        self._measuring = asyncio.create_task(self._solver.comparison(problem, schedule, with_bound))
        return plans

    async def _solve(self, problem: Problem, schedule: Schedule) -> list[Plan]:
        plans = await self._solver.candidates(problem, schedule)
        # A thorough plan is handed out only once, so it is kept until a step has seen it.
        self._unused = [plan for plan in plans if plan.solver != "joint"] or self._unused
        return [plan for plan in plans if plan.solver == "joint"] + self._unused

    def forget_candidates(self) -> None:
        """A step has seen them, and was adopted."""
        self._unused = []

    async def finish(self, lost: asyncio.Event) -> Comparison:
        """After a loss there is none, because the failover must not wait for it."""
        assert self._measuring
        with suppress(Interrupted):
            await _unless(lost, self._measuring)
        return self._measuring.result() if self._measuring.done() else Comparison(None, [])

    async def stop(self) -> None:
        await cancel([task for task in (self._solving, self._measuring) if task])


async def _unless(lost: asyncio.Event, task: asyncio.Task[Any]) -> None:
    loss = asyncio.create_task(lost.wait())
    try:
        await asyncio.wait([task, loss], return_when=asyncio.FIRST_COMPLETED)
    finally:
        loss.cancel()
    if not task.done():
        raise Interrupted
