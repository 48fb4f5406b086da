"""When a cycle should run sooner than the schedule says, or a moment later."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from vsps.adapters.contracts import Broker
from vsps.service.ingest.inbox import Inbox

_FIRST_INPUTS_SECONDS = 5.0


class Pacing:
    def __init__(self, inbox: Inbox, broker: Broker, run_now: Callable[[], None]) -> None:
        self._inbox, self._broker, self._run_now = inbox, broker, run_now
        self._urgent, self._heard_from = self._urgent_news(), 0
        self._unhealthy = inbox.telemetry.unhealthy
        # Set when a datacenter turns unhealthy, and cleared by the cycle that takes it up.
        self.lost = asyncio.Event()
        inbox.on_news = self._wake_if_urgent
        # The broker may have lost the standing actions, and a new leader connects anew before it acts.
        broker.on_synced = run_now

    def _urgent_news(self) -> object:
        return self._inbox.telemetry.unhealthy, self._inbox.overrides

    def _wake_if_urgent(self) -> None:
        """A lost datacenter or an operator's order does not wait for the schedule."""
        if (news := self._urgent_news()) != self._urgent:
            self._urgent = news
            before, self._unhealthy = self._unhealthy, self._inbox.telemetry.unhealthy
            if self._unhealthy - before:
                self.lost.set()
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
