"""The daemon's two solver workers, and what their results add up to."""

from dataclasses import dataclass, replace
from typing import Protocol

import structlog

from vsps.inputs.config.schema import Schedule
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.service.runtime.worker import Worker, WorkerError
from vsps.service.status.metrics import Metrics
from vsps.solvers import jobs

log = structlog.get_logger()


def hard_deadline(seconds: float) -> float:
    """Solvers keep their own limit; the kill is for one that does not."""
    return 1.5 * seconds + 2.0


def fast_limit(schedule: Schedule) -> float:
    return jobs.fast_limit(schedule.fast_seconds)


@dataclass(frozen=True)
class Comparison:
    """The nearest-datacenter plan and the lower bounds, which a target is shown beside. No decision depends on them."""

    nearest: Plan | None
    # Each bound with the demand that it leaves out, all for the problem of this cycle.
    bounds: list[tuple[float, dict[str, float]]]

    def with_bound(self, plan: Plan) -> Plan:
        valid = [bound for bound, unserved in self.bounds if unserved == plan.unserved]
        return replace(plan, lower_bound=min(max(valid), plan.cost_per_hour) if valid else None)


class Solver(Protocol):
    async def warm_up(self) -> None: ...

    async def candidates(self, problem: Problem, schedule: Schedule) -> list[Plan]:
        """This cycle's fast plan, and a thorough one if it has landed since the last."""
        ...

    async def comparison(self, problem: Problem, schedule: Schedule, with_bound: bool) -> Comparison:
        """For the problem that `candidates` has just solved."""
        ...

    async def thorough(self, problem: Problem, target: Plan, schedule: Schedule) -> None: ...

    async def stop(self) -> None: ...


class Workers:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._fast, self._thorough = Worker(), Worker(niceness=10)
        self._prices: dict[str, float] = {}
        self._landed: list[Plan] = []
        self._fast_plan: Plan | None = None
        self._last_thorough: tuple[Problem, Plan] | None = None

    async def warm_up(self) -> None:
        await self._fast.warm_up()

    async def candidates(self, problem: Problem, schedule: Schedule) -> list[Plan]:
        """If the fast solve fails, the cycle goes on with the incumbent alone."""
        seconds, self._fast_plan = fast_limit(schedule), None
        try:
            self._fast_plan = await self._fast.call(hard_deadline(seconds), jobs.fast, problem, seconds / 2)
        except WorkerError as error:
            self._failed("fast", error)
        plans = [self._fast_plan] if self._fast_plan else []
        self._timed(plans)
        plans, self._landed = plans + self._landed, []
        return plans

    async def comparison(self, problem: Problem, schedule: Schedule, with_bound: bool) -> Comparison:
        seconds, nearest, bounds = fast_limit(schedule) / 2, None, []
        if plan := self._fast_plan:
            # Only what it serves and costs matters, and failover routes are slow to send.
            arguments = problem, replace(plan, failover=None), seconds, self._prices, with_bound
            try:
                baselines = await self._fast.call(hard_deadline(seconds), jobs.baselines, *arguments)
            except WorkerError as error:
                self._failed("fast", error)
            else:
                nearest, self._prices = baselines.nearest, baselines.prices
                bounds.append((baselines.lower_bound, plan.unserved))
                self._timed([nearest])
        if self._last_thorough and self._last_thorough[0] == problem:
            bounds.append((self._last_thorough[1].lower_bound or 0.0, self._last_thorough[1].unserved))
        return Comparison(nearest, bounds)

    async def thorough(self, problem: Problem, target: Plan, schedule: Schedule) -> None:
        seconds = max(jobs.LEAST_SECONDS, min(schedule.thorough_limit_seconds, schedule.thorough_seconds / 2))
        starts = [
            replace(target, prices=self._prices),
            *([self._last_thorough[1]] if self._last_thorough else []),
        ]
        try:
            plans = await self._thorough.call(hard_deadline(seconds), jobs.thorough, problem, seconds, starts)
        except WorkerError as error:
            self._failed("thorough", error)
            return
        self._timed(plans)
        self._landed, self._last_thorough, self._prices = plans[-1:], (problem, plans[-1]), plans[-1].prices

    def _timed(self, plans: list[Plan]) -> None:
        for plan in plans:
            self._metrics.solve_seconds.labels(plan.solver).observe(plan.solve_seconds)

    def _failed(self, job: str, error: WorkerError) -> None:
        self._metrics.solve_failures.labels(job, error.cause).inc()
        log.error("solve_failed", job=job, cause=error.cause, error=str(error))

    async def stop(self) -> None:
        await self._fast.stop()
        await self._thorough.stop()
