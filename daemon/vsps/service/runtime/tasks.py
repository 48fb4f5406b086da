"""Ownership of long-running tasks, and stopping them on a signal."""

import asyncio
import signal
from collections.abc import AsyncIterator, Collection, Coroutine
from contextlib import asynccontextmanager
from typing import Any

Work = Coroutine[Any, Any, None]


@asynccontextmanager
async def running(jobs: list[Work], stop: asyncio.Event) -> AsyncIterator[None]:
    """Owns tasks. If one fails, the daemon stops and raises its error: half a daemon is worse than none."""

    def finished(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception():
            stop.set()

    tasks = [asyncio.create_task(job) for job in jobs]
    for task in tasks:
        task.add_done_callback(finished)
    try:
        yield
    finally:
        await cancel(tasks)
        for task in tasks:
            if not task.cancelled() and (error := task.exception()):
                raise error


async def cancel(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Again and again, because libraries that use `asyncio.wait_for` can swallow a cancellation."""
    while not all(task.done() for task in tasks):
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)


def stop_on_signals() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def until_signalled(work: Work) -> None:
    stop = stop_on_signals()
    async with running([work], stop):
        await stop.wait()
