"""Runs the daemon's jobs at their intervals."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import UTC
from typing import Protocol

import structlog
from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.asyncio import AsyncIOScheduler

from vsps.service.runtime.clock import Clock

log = structlog.get_logger()


Work = Callable[[], Awaitable[None]]


class Job(Protocol):
    def run_now(self) -> None: ...

    def set_interval(self, seconds: float) -> None: ...

    async def run(self) -> None:
        """Runs the job at once, and then until cancelled."""
        ...


class ScheduledJob:
    """APScheduler only says when it is due. The work runs in `run`, so it never overlaps or gets cancelled by it."""

    def __init__(self, name: str, work: Work, seconds: float) -> None:
        logging.getLogger("apscheduler").setLevel(logging.ERROR)
        self._name, self._work, self._seconds = name, work, seconds
        self._due, self._clock = asyncio.Event(), Clock()
        # This executor calls at once. The default one starts a task, and logs an error if a shutdown cancels that.
        self._scheduler = AsyncIOScheduler(timezone=UTC, executors={"default": DebugExecutor()})
        self._job = self._scheduler.add_job(
            self.run_now, "interval", seconds=seconds, misfire_grace_time=None, coalesce=True
        )

    def run_now(self) -> None:
        self._due.set()

    def set_interval(self, seconds: float) -> None:
        self._seconds = seconds
        self._job.reschedule("interval", seconds=seconds)

    async def run(self) -> None:
        self._scheduler.start()
        try:
            while True:
                self._due.clear()
                try:
                    await self._work()
                except Exception:
                    log.exception("job_failed", job=self._name)
                await self._wait()
        finally:
            self._scheduler.shutdown(wait=False)

    async def _wait(self) -> None:
        """APScheduler follows the wall clock and falls silent when that steps back; this timeout does not."""
        try:
            async with asyncio.timeout(1.1 * self._seconds + 0.05):
                await self._due.wait()
        except TimeoutError:
            log.warning(
                "schedule_restarted",
                job=self._name,
                clock_moved_seconds=round(self._clock.unix() - self._clock.steady(), 3),
            )
            self.set_interval(self._seconds)
