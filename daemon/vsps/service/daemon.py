"""Starts the daemon's parts, keeps them running, and stops them in order."""

import asyncio
import signal
from contextlib import AsyncExitStack
from pathlib import Path

import structlog

from vsps.adapters.clients.mqtt import Link
from vsps.control.controller import Controller
from vsps.control.observe.telemetry import Telemetry
from vsps.control.scaling.tracking import pending
from vsps.control.state import Memory
from vsps.inputs.config.load import load_config
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError
from vsps.service.actuate.acting import Acting
from vsps.service.cycle import Cycle
from vsps.service.ingest.inbox import TOPICS, Inbox
from vsps.service.integrations import Integrations
from vsps.service.runtime.broker_address import broker_for
from vsps.service.runtime.leadership import Leadership, lock_for
from vsps.service.runtime.pacing import Pacing
from vsps.service.runtime.schedule import Job
from vsps.service.runtime.solving import Solving, fast_limit, hard_deadline
from vsps.service.runtime.tasks import running, stop_on_signals
from vsps.service.status import http
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics

log = structlog.get_logger()

_NEEDS_RESTART = ("service", "mqtt", "http", "state_dir", "leader")


class Daemon:
    def __init__(self, config: Config, broker_url: str, dry_run: bool, path: Path | None = None) -> None:
        self._config, self._path, self.broker_url, self.url = config, path, broker_url, ""
        problem = config.problem()
        self._inbox = Inbox(Telemetry(problem, config.control))
        self._link = Link(broker_url, config.mqtt, config.service, TOPICS, self._inbox.take, self._inbox.new_connection)
        self.board = Board(config.service, "dry-run" if dry_run else "standby", self._link.synced.is_set)
        self._metrics = Metrics(self.board, self._inbox)
        self._controller = Controller(problem, config.control, config.schedule.fast_seconds, bool(config.routers))
        self._solving = Solving(self._metrics)
        self._leadership = (
            Leadership() if dry_run or not config.leader else Leadership(lock_for(config), config.leader.lease_seconds)
        )
        parts = self._controller, self._link, self._inbox, self.board, self._metrics
        self._acting = None if dry_run else Acting(config, *parts, self._leadership)
        self._cycle = Cycle(*parts, self._solving, self._acting)
        self._fast = Job("fast", self._run_cycle, config.schedule.fast_seconds)
        self._thorough = Job("thorough", self._run_thorough, config.schedule.thorough_seconds)
        self._pacing = Pacing(self._inbox, self._link, self._fast.run_now)
        self._fleet_seen, self._reload_due = asyncio.Event(), False
        self._integrations = self._integrations_for(config)
        self._set_stall_limit()

    def _set_stall_limit(self) -> None:
        schedule = self._config.schedule
        self.board.stall_seconds = 3 * schedule.fast_seconds + hard_deadline(fast_limit(schedule)) + 15

    def _integrations_for(self, config: Config) -> Integrations:
        authority = self._acting.authority if self._acting else None
        return Integrations(config, self._inbox, self.board, self._metrics, authority)

    def request_reload(self) -> None:
        self._reload_due = True
        self._fast.run_now()

    async def _reload(self, path: Path) -> None:
        try:
            config = await asyncio.to_thread(load_config, path)
            if changed := [key for key in _NEEDS_RESTART if getattr(config, key) != getattr(self._config, key)]:
                raise InputError(f"{path}: a change to {', '.join(changed)} needs a restart")
            integrations = self._integrations_for(config)
        except InputError as error:
            self.board.faults["config"] = f"not reloaded: {error}"
            self._metrics.reloads.labels("failed").inc()
            log.error("reload_failed", error=str(error))
            return
        await self._integrations.stop()
        self._config, self._integrations, problem = config, integrations, config.problem()
        self._inbox.telemetry.configure(problem, config.control)
        self._controller.configure(problem, config.control, config.schedule.fast_seconds, bool(config.routers))
        integrations.start()
        # Growth that the old outlets had in hand goes on.
        commands = (site.command for site in self._controller.memory.sites.values() if site.command and pending(site))
        integrations.send([c.action for c in commands if c.action.servers > c.action.previous], Memory())
        self._fast.set_interval(config.schedule.fast_seconds)
        self._thorough.set_interval(config.schedule.thorough_seconds)
        self._set_stall_limit()
        self.board.faults.pop("config", None)
        self._metrics.reloads.labels("ok").inc()
        log.info("reloaded", path=str(path))

    async def _run_cycle(self) -> None:
        if self._reload_due and self._path:
            self._reload_due = False
            await self._reload(self._path)
        await self._pacing.let_newcomers_in()
        await self._cycle.run(self._config, self._integrations)
        if self.board.outlook and self.board.outlook.observation.states:
            self._fleet_seen.set()

    async def _run_thorough(self) -> None:
        await self._fleet_seen.wait()
        if self.board.outlook and self.board.target:
            await self._solving.thorough(self.board.outlook.planning, self.board.target, self._config.schedule)

    async def _control(self) -> None:
        await asyncio.gather(self._solving.warm_up(), self._pacing.first_inputs(self._config.schedule.fast_seconds))
        await self._fast.run()

    def _elected(self) -> None:
        if self._acting:
            self._acting.follow_election()
            self.board.mode = "active" if self._acting.may_act() else "standby"

    async def run(self, stop: asyncio.Event, started: asyncio.Event | None = None) -> None:
        store = self._acting.journal.store if self._acting else None
        async with AsyncExitStack() as stack:
            self.url = await stack.enter_async_context(
                http.serve(self._config.http.listen, self.board, self._metrics, store)
            )
            log.info(
                "started",
                service=self._config.service,
                http=self.url,
                broker=self.broker_url,
                dry_run=not self._acting,
            )
            stack.push_async_callback(self._leadership.resign)
            links = [self._link.run(), self._leadership.run(self._elected, self.board.faults)]
            await stack.enter_async_context(running(links, stop))
            if self._acting:
                stack.push_async_callback(self._acting.sign_off)
            stack.push_async_callback(self._solving.stop)
            self._integrations.start()
            # A reload replaces them, so the ones to stop are looked up at the end.
            stack.push_async_callback(lambda: self._integrations.stop())
            work = [self._control(), self._thorough.run(), self._pacing.wake_on_each_connection()]
            await stack.enter_async_context(running(work, stop))
            if started:
                started.set()
            await stop.wait()
        log.info("stopped")


async def serve(config: Config, path: Path, dry_run: bool) -> None:
    """Run until SIGTERM or SIGINT."""
    stop = stop_on_signals()
    async with broker_for(config, announce=not dry_run) as url:
        daemon = Daemon(config, url, dry_run, path)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, daemon.request_reload)
        await daemon.run(stop)
