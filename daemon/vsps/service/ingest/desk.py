"""Takes an operator's overrides without the broker: from the Unix socket, and from files in the state folder."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import structlog
from aiohttp import web

from vsps.adapters.clients.unix import address_of, socket_path
from vsps.adapters.spool import Spool
from vsps.control.observe.overrides import Override
from vsps.inputs import payloads
from vsps.inputs.config.schema import DEFAULT_STATE_DIR, Config
from vsps.service.status.board import Board

log = structlog.get_logger()

_POLL_SECONDS = 0.5
# Puts overrides in force at once, and then says whether they are in the state file too.
Obey = Callable[[Sequence[Override]], Awaitable[bool]]


class Desk:
    """The socket works on a full disk. The files work before the start, and for a dry-run, which has no socket."""

    def __init__(self, config: Config, board: Board, obey: Obey) -> None:
        self._spools, self._path = _spools(config, board.config_file), socket_path(config.state_dir, config.service)
        self._board, self._obey = board, obey
        board.order_dirs = [spool.folder.resolve() for spool in self._spools]

    async def collect(self) -> None:
        faults = []
        for spool in self._spools:
            found, wrong = await asyncio.to_thread(spool.read)
            faults += wrong
            if found and await self._obey([override for overrides in found.values() for override in overrides]):
                await asyncio.to_thread(spool.remove, found)
        self._board.set_fault("orders", faults[0] if faults else None)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.collect()

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        """Control goes on if there can be no socket."""
        app = web.Application()
        app.add_routes([web.get("/api/overrides", self._show), web.post("/api/overrides", self._take)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        async with AsyncExitStack() as stack:
            sock = stack.enter_context(socket.socket(socket.AF_UNIX))
            stack.push_async_callback(runner.cleanup)
            try:
                _bind(sock, self._path)
                stack.callback(_remove, self._path)
                await web.SockSite(runner, sock).start()
            except OSError as error:
                fault = self._board.faults["operator socket"] = f"{self._path}: {error.strerror or error}"
                log.warning("no_operator_socket", error=fault)
            yield

    async def _show(self, request: web.Request) -> web.Response:
        return web.json_response(self._board.orders())

    async def _take(self, request: web.Request) -> web.Response:
        try:
            overrides = payloads.order(await request.read(), self._board.unix_time())
        except payloads.Rejected as fault:
            return web.json_response({"error": str(fault)}, status=400)
        return web.json_response({"saved": await self._obey(overrides)})


def _spools(config: Config, config_file: Path | None) -> list[Spool]:
    """A command lacks the $STATE_DIRECTORY of a service manager, so it leaves its orders in the default folder."""
    spools = [Spool(config.state_dir, config.service)]
    if config_file and "state_dir" not in config.model_fields_set:
        default = config_file.parent / DEFAULT_STATE_DIR
        with suppress(OSError):
            if default.resolve() != config.state_dir.resolve():
                spools.append(Spool(default, config.service, [config_file.stat().st_uid]))
    return spools


def _bind(sock: socket.socket, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with address_of(path) as address, socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(address) == 0:
            raise OSError(0, "another daemon listens there; give each a state_dir of its own")
        path.unlink(missing_ok=True)
        sock.bind(address)
    # Before it listens, so that nobody else can ever connect.
    path.chmod(0o600)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
