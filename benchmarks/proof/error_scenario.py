"""The errors run: at a steady load, the busiest datacenter turns to fast 500s, and then the next one sheds."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from typing import Any

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from proof.error_system import ErrorSystem
from proof.scenario import Scenario
from proof.system import FIRST_RATE, PRICES
from vsps.adapters.clients.web import request_json
from vsps.adapters.errors import OutsideError

CALM, FAILING, SHEDDING = "calm", "fast 500s", "sheds with 503s"
_RPS = 50.0
_FAIL_SHARE = 0.9
# So slow that the spare servers left from the first fault cannot hide it.
_SLOW_RATE, _SHED_AFTER_SECONDS = 0.4 * FIRST_RATE, 0.1
# More than the range of the daemon's rates, which trail the traffic.
_TRAIL_SECONDS = 8
RECENT_SECONDS = 5
# Stricter and longer than the judge's last window, so that a phase does not end just too soon for it.
_SETTLED_SHARE, _SETTLED_SECONDS = 0.97, RECENT_SECONDS + 1


class ErrorScenario(Scenario):
    """The first fault stays during the second. The short form ends each as soon as few requests fail."""

    def __init__(self, system: ErrorSystem, short: bool) -> None:
        super().__init__(system, short)
        self._faulty, self._rps = system, lambda: _RPS
        # The datacenter that each phase strikes, and the attainment that the daemon shows when all is over.
        self.struck: dict[str, str] = {}
        self.attainment: float | None = None
        self._counts: deque[tuple[float, int, int]] = deque()

    def _published(self) -> dict[str, dict[str, float]]:
        return {topic: report for topic, report in self._measured.items() if topic.startswith("demand/")}

    def _few_fail(self) -> bool:
        """By the workers' logs. It only ends a phase; the generator judges."""
        if not self._short:
            return True
        logs, now = b"".join((self._system.folder / dc / "served").read_bytes() for dc in PRICES), time.monotonic()
        self._counts.append((now, logs.count(b"\n"), logs.count(b" 200]\n")))
        while len(self._counts) > 1 and self._counts[1][0] <= now - _SETTLED_SECONDS:
            self._counts.popleft()
        (since, served, good), (_, now_served, now_good) = self._counts[0], self._counts[-1]
        return now - since >= _SETTLED_SECONDS and now_good - good > _SETTLED_SHARE * (now_served - served)

    async def _script(self) -> None:
        await self._phase(CALM, 40, lambda: any("weights" in action for action in self.record.actions))
        self.struck[FAILING] = broken = self._busiest(PRICES)
        self._faulty.fail(broken, _FAIL_SHARE)
        await self._fault(FAILING)
        self.struck[SHEDDING] = slowed = self._busiest(PRICES.keys() - {broken})
        self._faulty.slow_and_shed(slowed, _SLOW_RATE, _SHED_AFTER_SECONDS)
        await self._fault(SHEDDING)
        self.record.ended, self._rps = time.monotonic(), lambda: None
        await asyncio.sleep(_TRAIL_SECONDS)
        self.attainment = await self._shown_attainment()

    async def _fault(self, name: str) -> None:
        self._counts.clear()
        # The judge says that it did not recover, with the figures.
        with suppress(TimeoutError):
            await self._phase(name, 0 if self._short else 60, self._few_fail)

    async def _shown_attainment(self) -> float | None:
        url = f"http://127.0.0.1:{self._system.ports['http']}/metrics"
        async with aiohttp.ClientSession() as session, session.get(url) as response:
            families = text_string_to_metric_families(await response.text())
        return next((s.value for family in families for s in family.samples if s.name == "vsps_attainment_ratio"), None)

    async def _is_scraped(self) -> bool:
        url = f"http://127.0.0.1:{self._system.ports['prometheus']}/api/v1/query"
        with suppress(OutsideError):
            reply: Any = await request_json("Prometheus", "POST", url, 30, data={"query": "sum_over_time(up[1m]) > 1"})
            return len(reply["data"]["result"]) == len(PRICES)
        return False

    async def _prepare(self) -> None:
        """Requests from before the first scrape would be counted by the generator alone."""
        async with asyncio.timeout(60):
            while not await self._is_scraped():
                await asyncio.sleep(0.2)
