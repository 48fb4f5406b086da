"""Decides whether this replica may act."""

import asyncio
import math
import socket
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from vsps.adapters.contracts import Lock
from vsps.adapters.errors import OutsideError
from vsps.inputs.errors import InputError
from vsps.service.runtime.clock import Clock
from vsps.service.runtime.logs import Throttle
from vsps.service.status.board import ELECTION

log = structlog.get_logger()


class Leadership:
    """Without a lock, always leading. `term` changes whenever another replica may have led in between."""

    def __init__(self, clock: Clock, lock: Lock | None, lease_seconds: float) -> None:
        self._clock, self._lock, self._lease_seconds = clock, lock, lease_seconds
        self.identity = f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}"
        self.term = 0
        self._until = -math.inf if lock else math.inf
        self._throttle = Throttle()

    @property
    def leading(self) -> bool:
        return self._clock.steady() < self._until

    async def run(
        self, changed: Callable[[], None], faults: dict[str, str], catch_up: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """`catch_up` runs between winning the lock and leading."""
        announced = self.leading, self.term
        while self._lock:
            asked = self._clock.steady()
            try:
                async with asyncio.timeout(self._lease_seconds / 4):
                    won = await self._lock.acquire(self.identity)
            except (OutsideError, InputError, LookupError, TimeoutError) as error:
                faults[ELECTION] = str(error) or "timed out"
                self._throttle.warn("lock", "election_failed", error=faults[ELECTION])
            else:
                faults.pop(ELECTION, None)
                if won and not self.leading and catch_up:
                    await catch_up()
                self.term += won and not self.leading
                # Counted from before the request and cut short, so it ends well before a rival's begins.
                self._until = asked + self._lease_seconds * 2 / 3 if won else -math.inf
            if announced != (self.leading, self.term):
                announced = self.leading, self.term
                log.info("leadership", leading=self.leading, identity=self.identity)
                changed()
            await asyncio.sleep(self._lease_seconds * 2 / 15)

    async def resign(self) -> None:
        """Lets the other replica take over at once, not after the lease."""
        self._until = -math.inf
        if self._lock:
            with suppress(OutsideError, TimeoutError):
                async with asyncio.timeout(2):
                    await self._lock.release(self.identity)
