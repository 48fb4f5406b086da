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
from vsps.model.units import counts_for, in_units
from vsps.model.weights import flows_of, routing_of
from vsps.sim.demo.reclaims import Reclaims
from vsps.sim.demo.world import PEAK_SHARES
from vsps.sim.errors import NO_ERRORS, Errors
from vsps.sim.fleet import SimulatedDatacenter, load_shares
from vsps.sim.stock import NEVER_LOST, Stock, spot_pools, without_pools
from vsps.solvers.paper.nearest import nearest_routes

_SWING, _OWN_MARGIN = 0.45, 1.15
_TICKS_AN_RTT = 10
_DAY = 86_400
# Relative noise of the measurements, and the SLAs after which a request times out.
_LATENCY_NOISE, _UTILIZATION_NOISE, _TIMEOUT_SLAS = 0.04, 0.015, 3


class LiveFleet:
    """Starts as a nearest-DC fleet without spot. Demand swings around the config's, each client's at its own time.

    Until a first action arrives, as beside a dry-run, it scales itself like the autoscaler that vsps would replace.
    """

    def __init__(
        self, config: Config, url: str, day_seconds: float, errors: Errors = NO_ERRORS, stock: Stock = NEVER_LOST
    ) -> None:
        self._problem, self._day_seconds, self._errors = config.problem(), day_seconds, errors
        self._stock, self._stocked_at, self._overloaded = stock, 0.0, False
        self._on_demand = in_units(without_pools(self._problem, spot_pools(self._problem)))
        self._tick_seconds = min(config.schedule.fast_seconds, config.control.stale_seconds / 3)
        self._link = Link(
            url, config.mqtt, config.service, ("scale/#" if self._problem.pools else "scale/+", "route/+"), self._obey
        )
        self._began, self._random = time.monotonic(), random.Random(1)
        clients = list(self._problem.demand_rps)
        self._peaks = {client: PEAK_SHARES.get(client, n / len(clients)) for n, client in enumerate(clients)}
        start, self._commanded = self._nearest(self._demand()), False
        self._weights = routing_of(start.routes)
        boots = config.policy().boot_seconds
        # By DC for each datacenter's own servers, and by DC/POOL.
        self._datacenters = {
            key: SimulatedDatacenter(servers, boots.get(key, config.control.boot_seconds))
            for key, servers in self._counts(start).items()
        }
        self._reclaims = Reclaims(self._datacenters, spot_pools(self._problem))

    @property
    def _seconds(self) -> float:
        """Simulated time since the start."""
        return (time.monotonic() - self._began) / self._day_seconds * _DAY

    @property
    def share_of_day(self) -> float:
        return self._seconds / _DAY % 1

    def failing(self) -> dict[str, float]:
        """The share of requests that fails now, in each datacenter where any does."""
        shares = {name: self._errors.failing(name, self._seconds) for name in self._problem.datacenters}
        return {name: share for name, share in shares.items() if share}

    def reclaims(self) -> dict[str, str]:
        """How each spot pool stands that is lost, or has lately been."""
        return self._reclaims.stages(self._overloaded)

    def _demand(self) -> dict[str, float]:
        return {
            client: mean
            * (1 + _SWING * math.cos(math.tau * (self.share_of_day - self._peaks[client])))
            * self._random.gauss(1, 0.003)
            for client, mean in self._problem.demand_rps.items()
        }

    def _nearest(self, demand: dict[str, float]) -> Plan:
        roomy = self._on_demand.with_demand({client: _OWN_MARGIN * rps for client, rps in demand.items()})
        return plan_for(roomy, nearest_routes(roomy))

    def _counts(self, nearest: Plan) -> dict[str, int]:
        counts, pools = counts_for(self._on_demand, nearest), self._problem.all_pools
        return {key: min(counts.get(key, pool.min_servers), pool.limit) for key, pool in pools.items()}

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
        for key, servers in () if self._commanded else self._counts(self._nearest(demand)).items():
            self._datacenters[key].scale(servers, time.monotonic())
        since, self._stocked_at = self._stocked_at, self._seconds
        lost = self._stock.apply(self._datacenters, since, self._stocked_at, time.monotonic())
        self._reclaims.update(lost, self._stocked_at)
        for dc in self._datacenters.values():
            dc.advance(time.monotonic())
        problem, ready = self._problem, {key: dc.ready for key, dc in self._datacenters.items()}
        load, _ = load_and_reach(problem, flows_of(self._weights, demand))
        self._overloaded = any(rps > problem.capacity_rps(n, problem.units(n, ready), 0.0) for n, rps in load.items())
        messages: list[Message] = [(f"demand/{client}", {"rps": round(rps, 1)}) for client, rps in demand.items()]
        for name in problem.datacenters:
            dc, measured = (
                self._datacenters[name],
                self._measured(name, problem.units(name, ready), load.get(name, 0.0)),
            )
            messages.append((f"state/{name}", {"desired": dc.desired, "ready": dc.ready, **measured}))
            for key, share in load_shares(problem, name, ready).items():
                pool = self._datacenters[key]
                counts = {"desired": pool.desired, "launched": pool.launched, "ready": pool.ready}
                messages.append((f"state/{key}", counts | {"load_rps": share * measured["load_rps"]}))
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
