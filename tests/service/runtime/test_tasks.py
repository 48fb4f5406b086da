import asyncio
from contextlib import suppress

import pytest

from vsps.service.runtime.tasks import running


async def test_a_task_that_swallows_its_cancellation_is_still_stopped():
    swallowed = []

    async def stubborn():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        swallowed.append(True)
        await asyncio.Event().wait()

    async with running([stubborn()], asyncio.Event()):
        await asyncio.sleep(0)
    assert swallowed == [True]


async def test_a_task_that_fails_stops_the_rest_and_its_error_is_raised():
    async def failing():
        raise KeyError("broken")

    stop = asyncio.Event()
    with pytest.raises(KeyError, match="broken"):
        async with running([failing(), asyncio.sleep(600)], stop):
            await stop.wait()
