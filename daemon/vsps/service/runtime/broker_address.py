"""Which broker a config means: its own URL, or the embedded one of the daemon that runs it."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from vsps.adapters.clients.daemon import ask, url_of
from vsps.adapters.errors import OutsideError
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError


def _note(config: Config) -> Path:
    return config.state_dir / f"{config.service}.broker"


@asynccontextmanager
async def broker_for(config: Config, announce: bool) -> AsyncIterator[str | None]:
    """For a daemon. With `announce`, it leaves the embedded broker's URL where `running_broker` looks."""
    if config.mqtt.url or not config.has_broker:
        yield config.mqtt.url
        return
    from vsps.adapters.broker import embedded_broker

    async with embedded_broker(config.mqtt.embedded_port) as url:
        if announce:
            with suppress(OSError):
                config.state_dir.mkdir(parents=True, exist_ok=True)
                _note(config).write_text(url)
        try:
            yield url
        finally:
            if announce:
                with suppress(OSError):
                    _note(config).unlink()


async def running_broker(config: Config, wait_seconds: float = 0.0) -> str:
    """For the commands that talk to a daemon. A dry-run leaves no file, so the daemon is asked first."""
    if config.mqtt.url:
        return config.mqtt.url
    if not config.has_broker:
        raise InputError("this command works through MQTT, and the config has `mqtt: false`")
    deadline, url = time.monotonic() + wait_seconds, url_of(config.http.listen)
    while True:
        with suppress(OutsideError):
            status = await ask(url, "status", 5)
            if status.get("service") == config.service and status.get("embedded_broker"):
                return str(status["embedded_broker"])
        with suppress(OSError):
            return _note(config).read_text().strip()
        if time.monotonic() >= deadline:
            raise OutsideError(
                f"the config has no mqtt.url, and no daemon runs its embedded broker (none of the service "
                f"{config.service} answers at {url}); start one with `vsps run`"
            )
        await asyncio.sleep(0.25)
