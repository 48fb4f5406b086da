"""A command's ways to a service's daemons: the Unix socket, the HTTP port, the state folder and the broker."""

import asyncio
import errno
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import aiohttp

from vsps.adapters.clients.daemon import ask, url_of
from vsps.adapters.clients.mqtt import Link
from vsps.adapters.clients.unix import address_of, socket_path
from vsps.adapters.clients.web import request_json
from vsps.adapters.errors import OutsideError
from vsps.adapters.spool import Spool
from vsps.adapters.store import Store
from vsps.control.observe.overrides import Override
from vsps.inputs import payloads
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError
from vsps.inputs.payloads import Payload
from vsps.service.actuate.journal import overrides_in
from vsps.service.runtime.broker_address import running_broker

_ASK_SECONDS, _POLL_SECONDS = 3.0, 0.05
# The daemon answers an order once it has tried to write it to its state file.
_ORDER_SECONDS = 10.0
# Some brokers send retained messages a moment late.
_RETAINED_SECONDS = 0.5


def stored_overrides(config: Config) -> list[Override]:
    """The newest of each in the state folder, as far as this user may read it."""
    waiting, _ = Spool(config.state_dir, config.service).read()
    found = [override for overrides in waiting.values() for override in overrides]
    with suppress(OutsideError, InputError, OSError, TypeError):
        found += overrides_in(Store(config.state_file).load().state)
    return list({each.key: each for each in sorted(found, key=lambda each: each.issued)}.values())


class Channel:
    """What it knows is the newest that any of those ways has shown."""

    def __init__(self, config: Config, path: Path) -> None:
        self.config, self._config_file, self.url = config, str(path.resolve()), url_of(config.http.listen)
        self.socket = socket_path(config.state_dir, config.service)
        self.overrides: dict[str, Override] = {}
        # By key, the `ts` of the override that a leader has obeyed, that a dry-run has, and that the broker holds.
        self.obeyed: dict[str, float] = {}
        self.previewed: dict[str, float] = {}
        self.on_broker: dict[str, float] = {}
        self.handback: Payload | None = None
        # What the config's daemon on this machine says of itself; and one of the same service with another config.
        self.daemon: Payload | None = None
        self.namesake: Payload | None = None
        self.by_socket = self.denied = False
        self.link: Link | None = None
        self.broker_fault: OutsideError | None = None

    @asynccontextmanager
    async def opened(self, with_broker: bool = True) -> AsyncIterator["Channel"]:
        """The broker is tried only if the socket does not answer."""
        await self.look()
        if not self.daemon or self.daemon["mode"] == "dry-run":
            self._take(stored_overrides(self.config))
        async with AsyncExitStack() as stack:
            if with_broker and self.config.has_broker and not self.by_socket:
                try:
                    await self._connect(stack)
                except OutsideError as error:
                    self.broker_fault = error
            yield self

    async def _connect(self, stack: AsyncExitStack) -> None:
        config = self.config
        # An embedded broker has only its own daemon, so there a dry-run may confirm too.
        topics = "override/#", "status", *([] if config.mqtt.url else ["preview"])
        link = Link(await running_broker(config), config.mqtt, config.service, topics, self._hear)
        await stack.enter_async_context(link.connected())
        self.link = link
        await self.comes_true(lambda: bool(self.on_broker), _RETAINED_SECONDS)

    def _hear(self, topic: str, raw: bytes, retained: bool) -> None:
        with suppress(payloads.Rejected):
            payload, key = payloads.decode(raw), topic.removeprefix("override/")
            if key == topic:
                self._take_progress(payload, dry_run=topic == "preview")
            else:
                self._take([override := payloads.override(key, payload, 0.0)])
                self.on_broker[key] = override.issued

    def _take(self, overrides: Iterable[Override]) -> None:
        for override in overrides:
            if override.issued >= self.overrides.get(override.key, override).issued:
                self.overrides[override.key] = override

    def _take_progress(self, payload: Payload, dry_run: bool) -> None:
        (self.previewed if dry_run else self.obeyed).update(payloads.times_by_key(payload.get("overrides_seen")))
        self.handback = self.handback if dry_run else payloads.handback(payload)

    async def look(self) -> None:
        """Asks the daemon on this machine. One whose state folder is not the config's names its own over HTTP."""
        reply = await self._ask_socket()
        if reply is None and (heard := await self._ask_http()):
            if (advertised := socket_path(Path(heard["state_dir"]), self.config.service)) != self.socket:
                self.socket = advertised
                reply = await self._ask_socket()
            self.daemon = reply or heard
        else:
            self.daemon = reply
        self.by_socket = reply is not None
        if self.daemon:
            self._take(payloads.overrides_from(self.daemon["overrides"], 0.0))
            self._take_progress(self.daemon, dry_run=self.daemon["mode"] == "dry-run")

    async def _ask_socket(self) -> Any:
        with suppress(OutsideError):
            return await self.request("GET", _ASK_SECONDS)
        return None

    async def _ask_http(self) -> Any:
        with suppress(OutsideError):
            reply = await ask(self.url, "overrides", _ASK_SECONDS)
            if reply.get("service") == self.config.service and reply.get("state_dir"):
                same_folder = Path(reply["state_dir"]) == self.config.state_dir
                if same_folder or reply["config_file"] == self._config_file:
                    return reply
                self.namesake = reply
        return None

    async def request(self, method: str, seconds: float = _ORDER_SECONDS, **options: Any) -> Any:
        try:
            with address_of(self.socket) as address:
                with socket.socket(socket.AF_UNIX) as probe:
                    probe.settimeout(seconds)
                    probe.connect(address)
                connector = aiohttp.UnixConnector(address)
                url = "http://localhost/api/overrides"
                return await request_json(str(self.socket), method, url, seconds, connector=connector, **options)
        except OSError as error:
            self.denied = error.errno in (errno.EACCES, errno.EPERM)
            raise OutsideError(f"{self.socket}: {error.strerror}") from None

    async def comes_true(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
            if self.daemon or not self.link:
                await self.look()
        return condition()
