"""A simulated fleet and its users on MQTT, in real time: the daemon cannot tell it from a real one."""

import asyncio
import math
import random
import time
from contextlib import suppress

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.contracts import Message
from vsps.adapters.errors import OutsideError
from vsps.inputs import payloads
from vsps.inputs.config.schema import Config
from vsps.model.capacity import peak_rps_each
from vsps.model.plan import Plan, load_and_reach, plan_for
from vsps.model.weights import flows_of, routing_of
from vsps.sim.demo.world import PEAK_SHARES
from vsps.sim.errors import NO_ERRORS, Errors
from vsps.sim.fleet import SimulatedDatacenter
from vsps.solvers.paper.nearest import nearest_routes

_SWING, _OWN_MARGIN = 0.45, 1.15
_TICKS_AN_RTT = 10
_DAY = 86_400
# Relative noise of the measurements, and the SLAs after which a request times out.
_LATENCY_NOISE, _UTILIZATION_NOISE, _TIMEOUT_SLAS = 0.04, 0.015, 3


class LiveFleet:
    """Starts as a nearest-DC fleet. Demand swings around the config's, with each client's peak at its own time.

    Until a first action arrives, as beside a dry-run, it scales itself like the autoscaler that vsps would replace.
    """

    def __init__(self, config: Config, url: str, day_seconds: float, errors: Errors = NO_ERRORS) -> None:
        self._problem, self._day_seconds, self._errors = config.problem(), day_seconds, errors
        self._tick_seconds = min(config.schedule.fast_seconds, config.control.stale_seconds / 3)
        self._link = Link(url, config.mqtt, config.service, ("scale/+", "route/+"), self._obey)
        self._began, self._random = time.monotonic(), random.Random(1)
        clients = list(self._problem.demand_rps)
        self._peaks = {client: PEAK_SHARES.get(client, n / len(clients)) for n, client in enumerate(clients)}
        start, self._commanded = self._nearest(self._demand()), False
        self._weights = routing_of(start.routes)
        self._datacenters = {
            name: SimulatedDatacenter(min(start.servers[name], dc.limit), config.control.boot_seconds)
            for name, dc in self._problem.datacenters.items()
        }

    @property
    def _seconds(self) -> float:
        """Simulated time since the start."""
        return (time.monotonic() - self._began) / self._day_seconds * _DAY

    @property
    def share_of_day(self) -> float:
        return self._seconds / _DAY % 1

    def failing(self) -> dict[str, float]:
        """The share of requests that fails now, in each datacenter where any does."""
        shares = {name: self._errors.failing(name, self._seconds) for name in self._datacenters}
        return {name: share for name, share in shares.items() if share}

    def _demand(self) -> dict[str, float]:
        return {
            client: mean
            * (1 + _SWING * math.cos(math.tau * (self.share_of_day - self._peaks[client])))
            * self._random.gauss(1, 0.003)
            for client, mean in self._problem.demand_rps.items()
        }

    def _nearest(self, demand: dict[str, float]) -> Plan:
        roomy = self._problem.with_demand({client: _OWN_MARGIN * rps for client, rps in demand.items()})
        return plan_for(roomy, nearest_routes(roomy))

    def _obey(self, topic: str, raw: bytes, retained: bool) -> None:
        kind, _, name = topic.partition("/")
        self._commanded = True
        with suppress(payloads.Rejected):
            if kind == "route":
                self._weights[name] = payloads.route(name, payloads.decode(raw)).weights
            elif name in self._datacenters:
                self._datacenters[name].scale(payloads.scale(name, payloads.decode(raw)).servers, time.monotonic())

    def _measured(self, name: str, ready: int, load_rps: float) -> dict[str, float]:
        """The servers behave as the config says, but for their errors."""
        model = self._problem.datacenters[name].capacity
        answered = self._errors.answered_rps(name, self._seconds, model, ready, load_rps)
        counted = {"load_rps": load_rps, "error_rps": load_rps - answered}
        if not answered:
            return counted
        ms = min(model.delay_ms(ready, answered), _TIMEOUT_SLAS * self._problem.sla_ms)
        busy = answered / (ready * peak_rps_each(model))
        return counted | {
            "latency_ms": round(ms * self._random.lognormvariate(0, _LATENCY_NOISE), 3),
            "utilization": round(min(busy * self._random.lognormvariate(0, _UTILIZATION_NOISE), 1.0), 3),
        }

    def _reports(self, tick: int) -> list[Message]:
        demand = self._demand()
        for name, servers in () if self._commanded else self._nearest(demand).servers.items():
            self._datacenters[name].scale(min(servers, self._problem.datacenters[name].limit), time.monotonic())
        load, _ = load_and_reach(self._problem, flows_of(self._weights, demand))
        messages: list[Message] = [(f"demand/{client}", {"rps": round(rps, 1)}) for client, rps in demand.items()]
        for name, dc in self._datacenters.items():
            dc.advance(time.monotonic())
            measured = self._measured(name, dc.ready, load.get(name, 0.0))
            messages.append((f"state/{name}", {"desired": dc.desired, "ready": dc.ready, **measured}))
        if tick % _TICKS_AN_RTT == 0:
            for client, rtts in self._problem.rtt_ms.items():
                jittered = {dc: round(ms + self._random.uniform(0, 0.3), 2) for dc, ms in rtts.items()}
                messages.append((f"rtt/{client}", {"ms": jittered}))
        return messages

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._link.run())
            tick = 0
            while True:
                await self._link.synced.wait()
                with suppress(OutsideError):
                    await self._link.publish(self._reports(tick), qos=0)
                tick += 1
                await asyncio.sleep(self._tick_seconds)
