"""The read-only HTTP server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from vsps.adapters.errors import OutsideError
from vsps.inputs.fields import split_address
from vsps.service.board import Board


class _Pages:
    def __init__(self, board: Board, registry: CollectorRegistry) -> None:
        self._board, self._registry = board, registry

    async def metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def healthz(self, request: web.Request) -> web.Response:
        return _verdict(None if self._board.healthy else "cycles are not finishing")

    async def readyz(self, request: web.Request) -> web.Response:
        if not self._board.connected():
            return _verdict("not connected to the broker")
        return _verdict(None if self._board.cycles else "no cycle has finished yet")

    async def plan(self, request: web.Request) -> web.Response:
        if self._board.target is None:
            return web.json_response({"error": "no cycle has finished yet"}, status=503)
        return web.json_response(self._board.target.to_dict())

    async def status(self, request: web.Request) -> web.Response:
        response = web.json_response(self._board.status())
        response.enable_compression()
        return response


def _verdict(fault: str | None) -> web.Response:
    return web.Response(text=f"{fault or 'ok'}\n", status=503 if fault else 200)


@asynccontextmanager
async def serve(listen: str, board: Board, registry: CollectorRegistry) -> AsyncIterator[str]:
    """Yields the server's URL."""
    pages, app = _Pages(board, registry), web.Application()
    app.add_routes(
        [
            web.get("/metrics", pages.metrics),
            web.get("/healthz", pages.healthz),
            web.get("/readyz", pages.readyz),
            web.get("/api/plan", pages.plan),
            web.get("/api/status", pages.status),
        ]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *split_address(listen)).start()
        except OSError as error:
            raise OutsideError(f"cannot listen on {listen}: {error.strerror}; set another http.listen") from None
        yield f"http://{listen.rpartition(':')[0]}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
