"""The run: load rises and falls, a price changes, and a datacenter is killed."""

import asyncio
import csv
import json
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from proof.system import RTT_MS, System
from vsps.adapters.clients.mqtt import Link
from vsps.adapters.clients.web import request_json
from vsps.adapters.routers.haproxy import runtime_command
from vsps.adapters.sources.load import Reply, generate
from vsps.inputs.config.schema import Mqtt

FAILURE = "datacenter killed"
_LOW_RPS, _HIGH_RPS = 35.0, 90.0
_DEMAND_WINDOW_SECONDS = 5
_MOST_WAIT_SECONDS = 90
_REQUEST_TIMEOUT_SECONDS = 30


@dataclass
class Record:
    """Times are monotonic seconds."""

    phases: list[tuple[float, str]] = field(default_factory=list)
    replies: dict[str, list[Reply]] = field(default_factory=dict)
    reports: list[tuple[float, dict[str, Any]]] = field(default_factory=list)
    actions: list[dict[str, Any]] = field(default_factory=list)


class Scenario:
    """A phase lasts its time, times `pace`, and until its goal is reached; a slow machine only makes it longer."""

    def __init__(self, system: System, pace: float) -> None:
        self._system, self._pace, self.record = system, pace, Record()
        self._link = Link(system.broker_url, Mqtt(), "default", ("scale/+", "route/+"), self._hear)
        self._rps: Callable[[], float | None] = lambda: _LOW_RPS

    def _hear(self, topic: str, raw: bytes, retained: bool) -> None:
        self.record.actions.append({"phase": self.record.phases[-1][1], "topic": topic, **json.loads(raw)})

    async def _watch(self) -> None:
        """Publishes demand from HAProxy's request counters, and keeps the daemon's view for its predictions."""
        ports, history = self._system.ports, deque[tuple[float, dict[str, int]]](maxlen=2 * _DEMAND_WINDOW_SECONDS + 1)
        while True:
            table = await runtime_command(f"127.0.0.1:{ports['admin']}", "show stat -1 1 -1", 30)
            rows = csv.DictReader(table.removeprefix("# ").splitlines())
            history.append((time.monotonic(), {r["pxname"]: int(r["req_tot"]) for r in rows if r["pxname"] in RTT_MS}))
            (then, before), (now, after) = history[0], history[-1]
            if now - then > 2:
                await self._link.publish(
                    (f"demand/{c}", {"rps": (after[c] - before[c]) / (now - then)}) for c in RTT_MS
                )
            status = await request_json("vsps", "GET", f"http://127.0.0.1:{ports['http']}/api/status", 30)
            if status["report"]:
                self.record.reports.append((now, status["report"]))
            await asyncio.sleep(0.5)

    def _settled_on(self, dc: str, idle: str) -> bool:
        """Most traffic is at `dc`, with enough servers, and `idle` has given up its own."""
        if not self.record.reports:
            return False
        report = self.record.reports[-1][1]
        sites = {site["name"]: site for site in report["datacenters"]}
        serving = sites[dc]["load_rps"] > 0.6 * report["demand_rps"] and not report["unserved_rps"]
        return serving and (not sites[idle]["healthy"] or sites[idle]["desired"] <= 2)

    async def _phase(self, name: str, seconds: float, goal: Callable[[], bool] = lambda: True) -> None:
        self.record.phases.append((time.monotonic(), name))
        await asyncio.sleep(seconds * self._pace)
        async with asyncio.timeout(_MOST_WAIT_SECONDS):
            while not goal():
                await asyncio.sleep(0.2)

    async def _ramp(self, name: str, seconds: float, start: float, end: float) -> None:
        began, length = time.monotonic(), seconds * self._pace
        self._rps = lambda: start + (end - start) * min(1.0, (time.monotonic() - began) / length)
        await self._phase(name, seconds)

    async def _script(self) -> None:
        await self._phase("first move", 30, lambda: self._settled_on("east", idle="central"))
        await self._ramp("load rises", 60, _LOW_RPS, _HIGH_RPS)
        self._system.set_price("east", 3.0)
        await self._phase("price changes", 45, lambda: self._settled_on("west", idle="east"))
        await self._ramp("load falls", 45, _HIGH_RPS, _LOW_RPS)
        self._system.kill("west")
        await self._phase(FAILURE, 20, lambda: self._settled_on("central", idle="west"))
        await self._phase("after failover", 20)
        self._rps = lambda: None

    async def run(self) -> Record:
        self.record.phases.append((time.monotonic(), "first move"))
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
