"""Bounded retries of a call to an outside system."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

from vsps.adapters.errors import OutsideError

Result = TypeVar("Result")

_ATTEMPTS = 3
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 10.0


async def with_retries(call: Callable[[], Awaitable[Result]]) -> Result:
    for attempt in range(_ATTEMPTS - 1):
        try:
            return await call()
        except OutsideError as error:
            if not error.retry:
                raise
            pause = max(error.retry_after, _FIRST_PAUSE_SECONDS * 2**attempt * random.uniform(1, 1.5))
            await asyncio.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
    return await call()
