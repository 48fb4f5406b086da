"""An open-loop HTTP load: requests leave at Poisson times, whether or not earlier ones have returned."""

import asyncio
import random
import time
from collections.abc import Callable
from typing import NamedTuple

import aiohttp

_MOST_IN_FLIGHT = 900


class Reply(NamedTuple):
    """Timed from when the request was due, so that a late start cannot hide a queue."""

    due: float
    ms: float
    lag_ms: float
    fault: str | None


async def generate(url: str, rps_now: Callable[[], float | None], timeout_seconds: float, seed: int = 0) -> list[Reply]:
    """Runs until `rps_now` returns None, then waits for the requests under way."""
    replies: list[Reply] = []
    in_flight: set[asyncio.Task[None]] = set()

    async def send(session: aiohttp.ClientSession, due: float) -> None:
        lag, fault = time.monotonic() - due, None
        try:
            async with session.get(url, allow_redirects=False) as response:
                async for _ in response.content.iter_any():
                    pass
                fault = None if response.status < 300 else f"HTTP {response.status}"
        except (aiohttp.ClientError, TimeoutError) as error:
            fault = str(error) or "timed out"
        replies.append(Reply(due, 1000 * (time.monotonic() - due), 1000 * lag, fault))

    dice, limit = random.Random(seed), aiohttp.ClientTimeout(total=timeout_seconds)
    async with (
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), timeout=limit) as session,
        asyncio.TaskGroup() as group,
    ):
        due = time.monotonic()
        while (rps := rps_now()) is not None:
            due += dice.expovariate(rps)
            await asyncio.sleep(due - time.monotonic())
            if len(in_flight) >= _MOST_IN_FLIGHT:
                replies.append(Reply(due, 0.0, 0.0, f"more than {_MOST_IN_FLIGHT} requests were waiting"))
                continue
            task = group.create_task(send(session, due))
            in_flight.add(task)
            task.add_done_callback(in_flight.discard)
    return sorted(replies, key=lambda reply: reply.due)
