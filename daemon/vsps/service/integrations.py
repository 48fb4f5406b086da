"""The tasks that read from, and write to, the configured systems."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from vsps.adapters.contracts import Router, Scaler
from vsps.control.actions import Scale
from vsps.control.routing.draining import with_draining
from vsps.control.state import Memory
from vsps.inputs.config.schema import Config
from vsps.model.plan import Routes
from vsps.service.actuate.outlets import Authority, RouterOutlet, ScalerOutlet
from vsps.service.ingest.inbox import Inbox
from vsps.service.ingest.promql import RttReader, read_demand
from vsps.service.runtime.clock import steady_now
from vsps.service.runtime.tasks import cancel
from vsps.service.status.board import Board
from vsps.service.status.health import Health
from vsps.service.status.metrics import Metrics
from vsps.service.systems import Systems

Read = Callable[[], Awaitable[None]]


def readers(config: Config, systems: Systems, inbox: Inbox) -> dict[tuple[str, str], Read]:
    """By kind and name, each call that brings an input."""

    async def read_state(dc: str, scaler: Scaler) -> None:
        # Dated from the request, so that a slow reply cannot pass for news.
        asked = steady_now()
        inbox.take_count(dc, await scaler.read(), asked)

    found: dict[tuple[str, str], Read] = {
        ("scaler", dc): partial(read_state, dc, s) for dc, s in systems.scalers.items()
    }
    if systems.prometheus and config.prometheus and config.prometheus.demand:
        found["prometheus", "demand"] = partial(
            read_demand, systems.prometheus, config.prometheus.demand, inbox.telemetry
        )
    if systems.prometheus and config.prometheus and config.prometheus.rtt:
        found["prometheus", "rtt"] = RttReader(systems.prometheus, config.prometheus.rtt, inbox.telemetry).read
    return found


class Integrations:
    """For one version of the config. Without an `authority`, as in dry-run, nothing that writes is built."""

    def __init__(
        self, config: Config, inbox: Inbox, board: Board, metrics: Metrics, authority: Authority | None
    ) -> None:
        systems, cycle_seconds = Systems.of(config), config.schedule.fast_seconds
        self._inbox, self._managed, self._healths = inbox, set(systems.scalers), list[Health]()
        self._tasks: list[asyncio.Task[None]] = []

        def health(kind: str, name: str, call: str) -> Health:
            self._healths.append(Health(kind, name, call, board, metrics))
            return self._healths[-1]

        async def look_at(router: Router) -> None:
            await router.check(inbox.telemetry.problem.usable)

        seconds = min(cycle_seconds, config.control.stale_seconds / 3)
        self._polls = [(read, health(*key, "read"), seconds) for key, read in readers(config, systems, inbox).items()]
        self._scalers: dict[str, ScalerOutlet] = {}
        self._routers: list[RouterOutlet] = []
        if authority is None:
            self._polls += [
                (partial(look_at, r), health("router", r.name, "read"), r.poll_seconds) for r in systems.routers
            ]
            return
        for dc, scaler in systems.scalers.items():
            self._scalers[dc] = ScalerOutlet(scaler, health("scaler", dc, "write"), authority, cycle_seconds)
        for router in systems.routers:
            drifted, names = metrics.route_drifts.labels(router.name).inc, [dc.name for dc in config.datacenters]
            self._routers.append(
                RouterOutlet(router, health("router", router.name, "write"), authority, names, drifted)
            )

    def start(self) -> None:
        self._inbox.scaler_managed = self._managed
        work = [_poll(*poll) for poll in self._polls]
        work += [outlet.run() for outlet in self._scalers.values()] + [outlet.run() for outlet in self._routers]
        self._tasks = [asyncio.create_task(job) for job in work]

    async def stop(self) -> None:
        await cancel(self._tasks)
        for health in self._healths:
            health.retire()

    def send(self, scales: Iterable[Scale], memory: Memory) -> None:
        for scale in scales:
            if scale.datacenter in self._scalers:
                self._scalers[scale.datacenter].send(scale)
        if self._routers:
            formerly = {dc for split in with_draining({}, memory).values() for dc in split}
            weights = memory.weights()
            for router in self._routers:
                router.want(weights, formerly)

    def unapplied(self, routes: Routes) -> set[str]:
        return {client for router in self._routers for client in router.unapplied(routes)}


async def _poll(read: Read, health: Health, seconds: float) -> None:
    while True:
        await health.attempt(read)
        await asyncio.sleep(seconds)
