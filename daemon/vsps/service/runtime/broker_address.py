"""Which broker a config means: its own URL, or the embedded one of the daemon that runs it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from vsps.adapters.errors import OutsideError
from vsps.inputs.config.schema import Config


def _note(config: Config) -> Path:
    return config.state_dir / f"{config.service}.broker"


@asynccontextmanager
async def broker_for(config: Config, announce: bool) -> AsyncIterator[str]:
    """For a daemon. With `announce`, it leaves the embedded broker's URL where `running_broker` looks."""
    if config.mqtt.url:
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


def running_broker(config: Config) -> str:
    """For the commands that talk to a daemon."""
    try:
        return config.mqtt.url or _note(config).read_text().strip()
    except OSError:
        raise OutsideError("the config has no mqtt.url, and no daemon runs its embedded broker") from None
