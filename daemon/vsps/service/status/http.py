"""The read-only HTTP server."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.resources import files

from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from vsps.adapters.errors import OutsideError
from vsps.adapters.store import Store
from vsps.inputs.errors import unknown_subject
from vsps.inputs.fields import split_address
from vsps.model.explain import explain
from vsps.service.status.board import Board
from vsps.service.status.learned_config import learned_config
from vsps.service.status.metrics import Metrics
from vsps.service.status.pools import loss_rate, pool_rows
from vsps.service.status.report import present_state, without_inputs

_MOST_DECISIONS = 1000
_TOO_EARLY = {"error": "no cycle has finished yet"}
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class _Pages:
    def __init__(self, board: Board, metrics: Metrics, store: Store | None) -> None:
        self._board, self._metrics, self._store = board, metrics, store
        self._files = {file.name: file.read_bytes() for file in files(__package__).joinpath("page").iterdir()}

    async def metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._metrics), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def healthz(self, request: web.Request) -> web.Response:
        return _verdict(None if self._board.healthy else "cycles are not finishing")

    async def readyz(self, request: web.Request) -> web.Response:
        return _verdict("\n".join(self._board.unready), "ok" if self._board.mode != "standby" else "ok: standby")

    async def overrides(self, request: web.Request) -> web.Response:
        return web.json_response(self._board.orders())

    async def plan(self, request: web.Request) -> web.Response:
        if self._board.target is None:
            return web.json_response(_TOO_EARLY, status=503)
        return web.json_response(self._board.target.to_dict())

    async def status(self, request: web.Request) -> web.Response:
        response = web.json_response(self._board.status(_number(request, "since")))
        response.enable_compression()
        return response

    async def history(self, request: web.Request) -> web.Response:
        limit = int(min(max(_number(request, "limit") or 20, 1), _MOST_DECISIONS))
        decisions = list(self._board.decisions)[: -limit - 1 : -1]
        if self._store and self._board.mode == "active" and "state file" not in self._board.faults:
            with suppress(OutsideError):
                decisions = await asyncio.to_thread(self._store.decisions, limit)
            # The file learns how far an action has come only with the next cycle.
            live = {action["seq"]: action for decision in self._board.decisions for action in decision["actions"]}
            decisions = [d | {"actions": [live.get(a["seq"], a) for a in d["actions"]]} for d in decisions]
        return web.json_response(
            {"decisions": decisions if _number(request, "inputs") else [*map(without_inputs, decisions)]}
        )

    async def explain(self, request: web.Request) -> web.Response:
        board, name = self._board, request.query.get("name", "")
        if not (board.situation and board.target and board.report):
            return web.json_response(_TOO_EARLY, status=503)
        problem = board.situation.with_real_rtts()
        lines = await asyncio.to_thread(explain, problem, board.target, name)
        if not lines:
            known = [*problem.all_pools, *problem.demand_rps]
            return web.json_response({"lines": [], "error": unknown_subject(name, known)})
        return web.json_response({"lines": [*lines, "", *present_state(board.report, name, board.mode == "active")]})

    async def learned(self, request: web.Request) -> web.Response:
        situation, report = self._board.situation, self._board.report
        if not (situation and report):
            return web.json_response(_TOO_EARLY, status=503)
        config = await asyncio.to_thread(learned_config, situation, report)
        losses = [f"{pool['name']} is expected to be {loss_rate(pool)}" for pool in pool_rows(report) if pool["spot"]]
        reply = {"config": config, "verified": report["attainment"]["verified"], "losses": losses}
        return web.json_response(reply | report["learning"])

    async def file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _CONTENT_TYPES[name.rpartition(".")[2]]
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8", headers=_PAGE_HEADERS)


def _number(request: web.Request, key: str) -> float | None:
    try:
        value = float(request.query.get(key, ""))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _verdict(fault: str | None, otherwise: str = "ok") -> web.Response:
    return web.Response(text=f"{fault or otherwise}\n", status=503 if fault else 200)


@asynccontextmanager
async def serve(listen: str, board: Board, metrics: Metrics, store: Store | None) -> AsyncIterator[str]:
    """Yields the server's URL."""
    pages, app = _Pages(board, metrics, store), web.Application()
    app.add_routes(
        [
            web.get("/", pages.file),
            web.get("/page/{name}", pages.file),
            web.get("/api/history", pages.history),
            web.get("/api/explain", pages.explain),
            web.get("/api/learned", pages.learned),
            web.get("/api/overrides", pages.overrides),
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
