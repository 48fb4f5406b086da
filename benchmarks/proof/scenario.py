"""The run: load rises and falls, a price changes, the workers slow down, and a datacenter is killed."""

import asyncio
import json
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from proof.meter import Meter
from proof.system import FIRST_RATE, PRICES, RTT_MS, SLA_MS, System
from vsps.adapters.clients.mqtt import Link
from vsps.adapters.clients.web import request_json
from vsps.adapters.sources.load import Reply, generate
from vsps.inputs.config.schema import Mqtt

FAILURE, SLOWDOWN = "datacenter killed", "workers 30% slower"
_SLOW_RATE = 0.7 * FIRST_RATE
_LOW_RPS, _HIGH_RPS = 35.0, 90.0
_SHORT_PACE = 0.2
_MOST_WAIT_SECONDS = 90
_REQUEST_TIMEOUT_SECONDS = 30


@dataclass
class Record:
    """Times are monotonic seconds."""

    phases: list[tuple[float, str]] = field(default_factory=list)
    replies: dict[str, list[Reply]] = field(default_factory=dict)
    reports: list[tuple[float, dict[str, Any]]] = field(default_factory=list)
    actions: list[dict[str, Any]] = field(default_factory=list)
    killed: str | None = None
    ended: float = 0.0

    def span(self, phase: str) -> tuple[float, float]:
        place = [name for _, name in self.phases].index(phase)
        times = [*(at for at, _ in self.phases), self.ended]
        return times[place], times[place + 1]


class Scenario:
    """A phase lasts its time and until its goal is reached. The `short` form is quicker, and has no slowdown."""

    def __init__(self, system: System, short: bool) -> None:
        self._system, self._short, self.record = system, short, Record()
        self._pace = _SHORT_PACE if short else 1.0
        self._link = Link(system.broker_url, Mqtt(), "default", ("scale/+", "route/+"), self._hear)
        self._rps: Callable[[], float | None] = lambda: _LOW_RPS
        self._measured: dict[str, dict[str, float]] = {}

    def _hear(self, topic: str, raw: bytes, retained: bool) -> None:
        since, phase = self.record.phases[-1] if self.record.phases else (time.monotonic(), "start")
        self.record.actions.append(
            {"phase": phase, "seconds": round(time.monotonic() - since, 1), "topic": topic, **json.loads(raw)}
        )

    def _published(self) -> dict[str, dict[str, float]]:
        return self._measured

    async def _prepare(self) -> None:
        """Whatever must be done before the first request."""

    async def _watch(self) -> None:
        """Publishes what is measured, and keeps the daemon's view for its predictions."""
        ports, meter = self._system.ports, Meter(self._system)
        while True:
            self._measured = await meter.reports()
            await self._link.publish(self._published().items())
            status = await request_json("vsps", "GET", f"http://127.0.0.1:{ports['http']}/api/status", 30)
            if status["report"]:
                self.record.reports.append((time.monotonic(), status["report"]))
            await asyncio.sleep(0.5)

    def _has_left(self, dc: str) -> bool:
        """`dc` has given up its traffic and its servers, and all demand is served.

        Where the traffic went is not asked: that depends on the latency that was learned, and so on the machine.
        """
        if not self.record.reports:
            return False
        report = self.record.reports[-1][1]
        site = next(site for site in report["datacenters"] if site["name"] == dc)
        small = site["desired"] <= 2 if site["healthy"] else not site["load_rps"]
        return small and not report["unserved_rps"]

    def _no_backlog(self) -> bool:
        """A datacenter with a trickle of traffic has too few requests for a mean."""
        busy = (report for report in self._measured.values() if report.get("load_rps", 0.0) > _LOW_RPS)
        return all(report.get("latency_ms", 0.0) <= SLA_MS for report in busy)

    async def _phase(self, name: str, seconds: float, goal: Callable[[], bool] = lambda: True) -> None:
        self.record.phases.append((time.monotonic(), name))
        await asyncio.sleep(seconds * self._pace)
        deadline = time.monotonic() + _MOST_WAIT_SECONDS
        while not goal():
            if time.monotonic() > deadline:
                log = self._system.last_logged()
                raise TimeoutError(f'"{name}" did not reach its goal. Measured: {self._measured}. The daemon:\n{log}')
            await asyncio.sleep(0.2)

    async def _ramp(self, name: str, seconds: float, start: float, end: float) -> None:
        began, length = time.monotonic(), seconds * self._pace
        self._rps = lambda: start + (end - start) * min(1.0, (time.monotonic() - began) / length)
        await self._phase(name, seconds)

    async def _script(self) -> None:
        await self._phase("first move", 30, lambda: self._has_left("central"))
        await self._ramp("load rises", 75, _LOW_RPS, _HIGH_RPS)
        self._system.set_price("east", 3.0)
        await self._phase("price changes", 45, lambda: self._has_left("east"))
        await self._phase("steady", 20)
        if not self._short:
            self._system.set_service_rate(_SLOW_RATE)
            await self._phase(SLOWDOWN, 60)
        # Without learning the queue only grows after a slowdown, and would drown what the later phases show.
        if self._short or self._system.learn:
            await self._ramp("load falls", 40, _HIGH_RPS, _LOW_RPS)
            await self._fail_over()
        self.record.ended, self._rps = time.monotonic(), lambda: None

    def _busiest(self, among: Iterable[str]) -> str:
        """What was learned may have moved the traffic, so the busiest datacenter is found by the newest routes."""
        routes = {action["topic"]: action["weights"] for action in self.record.actions if "weights" in action}
        return max(among, key=lambda dc: sum(split.get(dc, 0) for split in routes.values()))

    async def _fail_over(self) -> None:
        self.record.killed = killed = self._busiest(PRICES)
        self._system.kill(killed)
        await self._phase(FAILURE, 30, lambda: self._no_backlog() and self._has_left(killed))
        await self._phase("after failover", 20)

    async def run(self) -> Record:
        await self._prepare()
        async with self._link.connected(), asyncio.TaskGroup() as group:
            watching = group.create_task(self._watch())
            loads = {
                client: group.create_task(
                    generate(
                        f"http://127.0.0.1:{self._system.ports[client]}/",
                        lambda: self._rps(),
                        _REQUEST_TIMEOUT_SECONDS,
                        n,
                    )
                )
                for n, client in enumerate(RTT_MS)
            }
            await self._script()
            self.record.replies = {client: await load for client, load in loads.items()}
            watching.cancel()
        return self.record
