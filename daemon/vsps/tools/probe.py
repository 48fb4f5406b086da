"""The agent that measures one client region's RTT to each datacenter, and publishes it."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.errors import OutsideError
from vsps.adapters.sources.tcp import connect_ms
from vsps.inputs.fields import split_address
from vsps.service.runtime.logs import Throttle

_TIMEOUT_SECONDS = 2.0


class Probe:
    def __init__(self, client: str, targets: Mapping[str, str]) -> None:
        self._client, self._targets, self._throttle = client, targets, Throttle()

    async def _measure(self, dc: str) -> float | None:
        try:
            return round(await connect_ms(*split_address(self._targets[dc]), _TIMEOUT_SECONDS), 3)
        except OutsideError as error:
            self._throttle.warn(dc, "probe_failed", datacenter=dc, error=str(error))
            return None

    async def measure(self) -> dict[str, float]:
        """A datacenter that does not answer is left out: its RTT is unknown, not huge."""
        times = await asyncio.gather(*map(self._measure, self._targets))
        return {dc: ms for dc, ms in zip(self._targets, times, strict=True) if ms is not None}

    async def _round(self, link: Link) -> dict[str, float]:
        if rtts := await self.measure():
            await link.publish([(f"rtt/{self._client}", {"ms": rtts})], retain=True)
        return rtts

    async def once(self, link: Link) -> dict[str, float]:
        async with link.connected():
            return await self._round(link)

    async def run(self, link: Link, interval_seconds: float) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(link.run())
            while True:
                await link.synced.wait()
                # The link logs its own failures.
                with suppress(OutsideError):
                    await self._round(link)
                await asyncio.sleep(interval_seconds)
