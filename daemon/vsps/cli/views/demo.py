"""The demo: a broker, the daemon and a simulated fleet in one process, shown live."""

import asyncio
import logging
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from vsps.adapters.broker import embedded_broker, free_port
from vsps.cli.terminal import console
from vsps.cli.views import status as status_view
from vsps.inputs.errors import InputError
from vsps.inputs.fields import split_address
from vsps.service.daemon import Daemon
from vsps.service.runtime import logs
from vsps.service.runtime.tasks import running, stop_on_signals
from vsps.sim.demo.live_fleet import LiveFleet
from vsps.sim.demo.world import DAY_SECONDS, ERRORS, STOCK, demo_config

_LINE_SECONDS = 2.0


async def run_demo(seconds: float | None, listen: str | None) -> None:
    listen = listen or f"127.0.0.1:{free_port(9714)}"
    try:
        split_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    logs.configure(logging.WARNING)
    stop, started = stop_on_signals(), asyncio.Event()
    with TemporaryDirectory(prefix="vsps-demo-") as folder:
        config = demo_config(listen, Path(folder))
        async with embedded_broker(0) as url:
            daemon, fleet = Daemon(config, url, dry_run=False), LiveFleet(config, url, DAY_SECONDS, ERRORS, STOCK)
            async with running([fleet.run(), _show(daemon, fleet, started)], stop):
                if seconds:
                    asyncio.get_running_loop().call_later(seconds, stop.set)
                await daemon.run(stop, started)
    if not console().is_terminal:
        console().print(status_view.render(daemon.board.status() | {"connected": True}))


async def _show(daemon: Daemon, fleet: LiveFleet, started: asyncio.Event) -> None:
    await started.wait()
    out = console()
    out.print(f"Status page: {daemon.url}/   Broker: {daemon.broker_url}")

    def time_of_day() -> str:
        return time.strftime("%H:%M", time.gmtime(fleet.share_of_day * 86_400))

    def faults() -> str:
        failing = (f" Simulated fault: {dc} fails {share:.0%} of requests." for dc, share in fleet.failing().items())
        reclaims = (f" Simulated reclaim: {pool} {stage}." for pool, stage in fleet.reclaims().items())
        return "".join((*failing, *reclaims))

    def view() -> RenderableType:
        title = (
            f"Simulated fleet and demand, {time_of_day()} UTC. A day takes {DAY_SECONDS / 60:g} minutes. Ctrl-C stops."
        )
        heading, status = Text.assemble((title, "dim"), (faults(), "yellow")), daemon.board.status()
        # Recent actions get the lines that are left.
        room = out.height - len(out.render_lines(Group(heading, status_view.render(status, recent=1))))
        return Group(heading, status_view.render(status, recent=max(1, room)))

    if out.is_terminal:
        with Live(view(), console=out, auto_refresh=False) as live, suppress(asyncio.CancelledError):
            while True:
                await asyncio.sleep(0.5)
                live.update(view(), refresh=True)
        return
    while True:
        await asyncio.sleep(_LINE_SECONDS)
        if daemon.board.report:
            out.print(f"Simulated {time_of_day()} UTC. {status_view.cost_line(daemon.board.report)}{faults()}")
