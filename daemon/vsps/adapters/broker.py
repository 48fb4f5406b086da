"""The embedded MQTT broker, for trying vsps out: loopback only, no persistence, no access control."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker

from vsps.adapters.errors import OutsideError


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
        return port


@asynccontextmanager
async def embedded_broker(preferred_port: int) -> AsyncIterator[str]:
    """Yields the broker's URL."""
    for noisy in ("amqtt", "transitions"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    address = f"127.0.0.1:{free_port(preferred_port)}"
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            "session_expiry_interval": 60,
        }
    )
    try:
        await broker.start()
    except Exception as error:
        raise OutsideError(f"the embedded broker cannot listen on {address}: {error}") from None
    try:
        yield f"mqtt://{address}"
    finally:
        with suppress(TimeoutError):
            async with asyncio.timeout(2):
                await broker.shutdown()
