"""Reads the daemon's inputs from the broker and the configured systems once, for a preview. It publishes nothing."""

import asyncio
from contextlib import suppress
from dataclasses import replace

import structlog

from vsps.adapters.clients.mqtt import Link
from vsps.control.actions import Route
from vsps.control.estimate.situation import as_overridden
from vsps.control.observe.observation import Delivery, Observation
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.schema import Config
from vsps.model.problem import Problem
from vsps.service.ingest.inbox import TOPICS, Inbox
from vsps.service.ingest.readers import Read, readers
from vsps.service.runtime.broker_address import running_broker
from vsps.service.runtime.clock import Clock
from vsps.service.status.health import describe
from vsps.service.systems import Systems

# RTTs and further demand sources may trail the reports that complete the picture.
_LINGER_SECONDS = 1.0


async def _try(system: tuple[str, str], read: Read) -> None:
    try:
        await read()
    except Exception as error:
        structlog.get_logger().warning("adapter_failed", system=" ".join(system), error=describe(error))


async def read_live(config: Config, wait_seconds: float) -> tuple[Problem, Observation]:
    """Listens until every client and datacenter has reported, or for `wait_seconds`."""
    problem = config.problem()
    inbox = Inbox(Telemetry(problem, config.control, smooth_rtt=False), Clock())
    async with Link(await running_broker(config), config.mqtt, config.service, TOPICS, inbox.take).connected():
        systems = Systems.of(config)
        inbox.scaler_managed = systems.scalers.keys()
        await asyncio.gather(*(_try(kind, read) for kind, read in readers(config, systems, inbox).items()))
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_seconds):
                while not inbox.observe().complete:
                    await asyncio.sleep(0.1)
                await asyncio.sleep(_LINGER_SECONDS)
    routes = {echo.client: echo for echo in inbox.echoes.values() if isinstance(echo, Route)}
    seen = inbox.observe(Delivery(watched=routes))
    datacenters = {name: as_overridden(name, dc, seen) for name, dc in problem.datacenters.items()}
    for name in seen.out_of_service:
        datacenters[name] = replace(datacenters[name], min_servers=0, max_servers=0)
    return replace(problem, datacenters=datacenters, demand_rps=seen.demand_rps, rtt_ms=seen.rtt_ms), seen
