"""Reads the daemon's inputs from the broker and the configured systems once, for a preview. It publishes nothing."""

import asyncio
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import structlog

from vsps.adapters.clients.daemon import ask
from vsps.adapters.clients.mqtt import Link
from vsps.adapters.errors import OutsideError
from vsps.control.actions import Reason, Route, Stage
from vsps.control.observe.observation import Delivery, Observation
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.schema import Config
from vsps.model.weights import Weights
from vsps.service.ingest.inbox import Inbox, topics_for
from vsps.service.ingest.probes import Probes
from vsps.service.ingest.readers import Read, readers
from vsps.service.runtime.broker_address import running_broker
from vsps.service.runtime.clock import Clock
from vsps.service.status.health import describe
from vsps.service.systems import Systems
from vsps.tools.channel import Channel

log = structlog.get_logger()

# RTTs and further demand sources may trail the reports that complete the picture.
_LINGER_SECONDS = 1.0


async def _try(system: tuple[str, str], read: Read) -> None:
    try:
        await read()
    except Exception as error:
        log.warning("adapter_failed", system=" ".join(system), error=describe(error))


async def read_live(config: Config, path: Path, wait_seconds: float) -> Observation:
    """Listens until every client and datacenter has reported, or for `wait_seconds`."""
    inbox = Inbox(Telemetry(config.problem(), config.control, smooth_rtt=False), Clock())
    async with AsyncExitStack() as stack:
        listening = config.has_broker and await _listen(stack, config, inbox)
        systems = Systems.of(config)
        inbox.scaler_managed = systems.scalers.keys()
        reads = (_try(kind, read) for kind, read in readers(config, systems, inbox).items())
        await asyncio.gather(Probes(config, inbox).settle(), *reads)
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_seconds):
                while listening and not inbox.observe().complete:
                    await asyncio.sleep(0.1)
                await asyncio.sleep(_LINGER_SECONDS * listening)
    routes = {echo.client: echo for echo in inbox.echoes.values() if isinstance(echo, Route)}
    async with Channel(config, path).opened(with_broker=False) as channel:
        for override in channel.overrides.values():
            inbox.take_local(override)
        if not listening and channel.daemon and channel.daemon["mode"] == "active":
            routes = await _routes_of(channel.url)
    return inbox.observe(Delivery(watched=routes))


async def _listen(stack: AsyncExitStack, config: Config, inbox: Inbox) -> bool:
    """Where Prometheus gives the demand, a preview can do without the broker."""
    try:
        topics = topics_for(inbox.telemetry.problem)
        link = Link(await running_broker(config), config.mqtt, config.service, topics, inbox.take)
        await stack.enter_async_context(link.connected())
    except OutsideError as error:
        if not (config.prometheus and config.prometheus.demand):
            raise
        if config.mqtt.url:
            log.warning("mqtt_unavailable", error=str(error))
        return False
    return True


async def _routes_of(url: str) -> dict[str, Route]:
    with suppress(OutsideError):
        clients = ((await ask(url, "status"))["report"] or {}).get("clients", ())
        applied = (c for c in clients if c["weights"] and c["stage"] in (None, Stage.APPLIED))
        return {c["name"]: Route(c["name"], Weights(c["weights"]), Reason.RESEND, 0) for c in applied}
    return {}
