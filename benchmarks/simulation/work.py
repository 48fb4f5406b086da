"""The replica's jobs and solves, on the loop's timers instead of a scheduler and worker processes."""

import asyncio
import traceback

from simulation.stage import Stage
from vsps.inputs.config.schema import Schedule
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.service.runtime.schedule import Work
from vsps.service.runtime.solving import Comparison
from vsps.service.status.health import rest
from vsps.solvers import jobs
from vsps.solvers.budget import Budget

ERROR = "error"
# Enough for problems of this size. How good a plan is does not matter here.
_WORK_SECONDS = 0.02


class Job:
    def __init__(self, stage: Stage, work: Work, seconds: float) -> None:
        self._stage, self._work, self._seconds, self._due = stage, work, seconds, asyncio.Event()

    def run_now(self) -> None:
        self._due.set()

    def set_interval(self, seconds: float) -> None:
        self._seconds = seconds

    async def run(self) -> None:
        self._due.clear()
        while True:
            began = self._stage.now
            try:
                await self._work()
            except Exception:
                self._stage.fail(ERROR, f"job_failed\n{traceback.format_exc()}")
            await rest(self._due, self._seconds - (self._stage.now - began) % self._seconds)


class Solver:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._landed: list[Plan] = []

    async def warm_up(self) -> None:
        await asyncio.sleep(0.5)

    async def candidates(self, problem: Problem, schedule: Schedule) -> list[Plan]:
        stage = self._stage
        stage.spring_ambushes()
        await asyncio.sleep(stage.dice.uniform(0, schedule.fast_seconds / 2 if stage.strikes("slow solve") else 1))
        plans = [] if stage.has("solves fail") else [jobs.fast(problem, _WORK_SECONDS, Budget.of_work)]
        plans, self._landed = plans + self._landed, []
        return plans

    async def comparison(self, problem: Problem, schedule: Schedule, with_bound: bool) -> Comparison:
        return Comparison(None, [])

    async def thorough(self, problem: Problem, target: Plan, schedule: Schedule) -> None:
        """Its plan lands cycles later, when the problem has changed."""
        await asyncio.sleep(self._stage.dice.uniform(1, 6 * schedule.fast_seconds))
        if not self._stage.has("solves fail"):
            self._landed = jobs.thorough(problem, _WORK_SECONDS, [target], 1, Budget.of_work)[-1:]

    async def stop(self) -> None:
        pass
