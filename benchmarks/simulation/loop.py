"""An event loop that jumps to its next timer instead of waiting for it."""

import asyncio
import random
from collections.abc import Callable
from typing import Any

from vsps.service.runtime.clock import Clock

_EPOCH = 1_700_000_000.0


class VirtualLoop(asyncio.BaseEventLoop):
    """It is its own selector, so it opens no socket and starts no thread."""

    def __init__(self, dice: random.Random) -> None:
        super().__init__()
        self._dice, self._now, self._selector = dice, 0.0, self

    def time(self) -> float:
        return self._now

    def select(self, timeout: float | None) -> None:
        if timeout is None:
            raise RuntimeError("every task waits, and no timer is set")
        self._now += timeout

    def _process_events(self, events: None) -> None:
        pass

    def _write_to_self(self) -> None:
        pass

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """Time passes before and after the work, so that news arrives in the middle of a cycle."""

        async def work() -> Any:
            await asyncio.sleep(self._dice.expovariate(10))
            result = func(*args)
            await asyncio.sleep(self._dice.expovariate(10))
            return result

        return self.create_task(work())


class VirtualClock(Clock):
    def __init__(self, loop: VirtualLoop) -> None:
        self._loop = loop

    def steady(self) -> float:
        return _EPOCH + self._loop.time()

    def unix(self) -> float:
        return self.steady()
