"""When a cycle should run sooner than the schedule says, or a moment later."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from vsps.adapters.contracts import Broker
from vsps.service.ingest.inbox import Inbox

_FIRST_INPUTS_SECONDS = 5.0


class Losses:
    """Follows a datacenter that turns unhealthy or loses spot, from the report until its failover routes are out."""

    def __init__(self) -> None:
        # Neither is set while the failover is being made.
        self.waiting, self.settled = asyncio.Event(), asyncio.Event()
        self.settled.set()

    def report(self) -> None:
        self.waiting.set()
        self.settled.clear()

    @contextmanager
    def taken_up(self) -> Iterator[None]:
        self.waiting.clear()
        try:
            yield
        finally:
            if not self.waiting.is_set():
                self.settled.set()


class Pacing:
    def __init__(self, inbox: Inbox, broker: Broker, run_now: Callable[[], None]) -> None:
        self._inbox, self._broker, self._run_now = inbox, broker, run_now
        self._overrides, self._heard_from = inbox.overrides, 0
        self._unhealthy, self._fleet_version = inbox.telemetry.unhealthy, inbox.telemetry.fleet_version
        self.losses = Losses()
        inbox.on_news, inbox.on_reclaim = self._wake_if_urgent, self._wake_for_reclaim
        # The broker may have lost the standing actions, and a new leader connects anew before it acts.
        broker.on_synced = run_now

    def _wake_if_urgent(self) -> None:
        """A lost datacenter or an operator's order does not wait for the schedule."""
        telemetry, before, overrides = self._inbox.telemetry, self._unhealthy, self._overrides
        # This runs for every report, and most of them change nothing.
        if telemetry.fleet_version != self._fleet_version:
            self._unhealthy, self._fleet_version = telemetry.unhealthy, telemetry.fleet_version
        self._overrides = self._inbox.overrides
        if self._unhealthy - before:
            self.losses.report()
        if self._unhealthy != before or self._overrides != overrides:
            self._run_now()

    def _wake_for_reclaim(self) -> None:
        self.losses.report()
        self._run_now()

    async def first_inputs(self, cycle_seconds: float) -> None:
        """Waits a moment for a report from everyone."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_INPUTS_SECONDS):
                await self._broker.synced.wait()
                async with asyncio.timeout(max(cycle_seconds, 1.0)):
                    while not self._inbox.observe().complete:
                        await asyncio.sleep(0.05)

    async def let_newcomers_in(self) -> None:
        """First reports come in a burst. A cycle in the middle of it would plan around half a fleet."""
        for _ in range(10):
            if self._heard_from == self._inbox.telemetry.heard_from:
                return
            self._heard_from = self._inbox.telemetry.heard_from
            await asyncio.sleep(0.15)
