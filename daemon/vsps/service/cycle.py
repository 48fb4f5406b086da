"""One control cycle: observe, solve, decide, act, record."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import structlog

from vsps.adapters.clients.mqtt import Link
from vsps.control.actions import Action, Hold, Route, Scale
from vsps.control.controller import Controller
from vsps.control.observe.overrides import Orders
from vsps.control.state import Memory
from vsps.control.step import Decision
from vsps.inputs.config.schema import Config
from vsps.inputs.payloads import Payload
from vsps.service.actuate.acting import Acting
from vsps.service.actuate.publisher import Previewer
from vsps.service.ingest.inbox import Inbox
from vsps.service.integrations import Integrations
from vsps.service.runtime.clock import steady_now
from vsps.service.runtime.solving import Solving
from vsps.service.status import report as reports
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics

log = structlog.get_logger()


class Cycle:
    """A standby and a dry-run decide like a leader, so their forecasts are warm and their pages true."""

    def __init__(
        self,
        controller: Controller,
        link: Link,
        inbox: Inbox,
        board: Board,
        metrics: Metrics,
        solving: Solving,
        acting: Acting | None,
    ) -> None:
        self._controller, self._link, self._inbox, self._board = controller, link, inbox, board
        self._metrics, self._solving, self._acting = metrics, solving, acting
        # Its own thread: the shared pool can fill up with name lookups that hang.
        self._thread = ThreadPoolExecutor(1)
        self._last_recorded: tuple[list[Hold], object] = [], None

    async def run(self, config: Config, integrations: Integrations) -> None:
        began, controller, acting = time.monotonic(), self._controller, self._acting
        loop = asyncio.get_running_loop()
        active = acting is not None and acting.prepare()
        unapplied = acting.unapplied_routes(integrations) if acting and active else frozenset()
        if not active:
            self._pretend()
            integrations.send([], Memory())
        overrides = list(self._inbox.overrides.values())
        seen = self._inbox.telemetry.observe(steady_now(), Orders.at(time.time(), overrides), unapplied)
        # In a thread, so that messages, scrapes and lease renewals go on meanwhile.
        outlook = await loop.run_in_executor(self._thread, controller.look, seen)
        candidates = await self._solving.candidates(outlook.planning, config.schedule)
        memory = controller.memory
        decision = await loop.run_in_executor(self._thread, controller.decide, outlook, candidates.plans)

        target = candidates.with_bound(reports.with_reasons(decision))
        report = await loop.run_in_executor(
            self._thread, reports.build, decision, target, candidates.nearest, overrides, time.time()
        )
        if Orders.at(time.time(), self._inbox.overrides.values()) != seen.orders:
            # An order came in meanwhile. Nothing has been sent, and the next cycle takes it into account.
            controller.memory = memory
            return
        actions = acting.actions_of(decision) if acting and active else decision.actions
        record = self._record(decision, report, actions, active)
        self._board.mode = "dry-run" if acting is None else "active" if active else "standby"
        if acting is None:
            await Previewer(self._link, self._inbox).send(decision, target.to_dict())
        elif active:
            # Written first: a crash may leave an action on file that never went out, which is the safe way round.
            await acting.remember(decision.memory, record)
            integrations.send(decision.scales, decision.memory)
            await acting.publish(actions, target.to_dict(), report, overrides)
            self._metrics.count(actions)
        else:
            await acting.remember(None)
        self._board.post(report, outlook, target)
        self._metrics.cycle_seconds.observe(time.monotonic() - began)
        self._log(decision, report, actions, time.monotonic() - began)

    def _pretend(self) -> None:
        """Nothing was sent: scale actions are due again, and routes on the broker are the real ones."""
        memory = self._controller.memory
        memory.sites = {name: site._replace(command=None, ready_cap=None) for name, site in memory.sites.items()}
        for echo in self._inbox.echoes.values():
            if isinstance(echo, Route) and echo.client in self._controller.config.demand_rps:
                memory.routes[echo.client] = echo

    def _record(self, decision: Decision, report: Payload, actions: list[Action], active: bool) -> Payload | None:
        """Only cycles that did or held something new go into the history."""
        done = [(a.datacenter, a.servers) if isinstance(a, Scale) else (a.client, a.weights) for a in actions]
        news = done and (active or done != self._last_recorded[1])
        if not news and decision.holds == self._last_recorded[0]:
            return None
        self._last_recorded = decision.holds, done
        record = reports.record(report, actions) | {"acted": active}
        self._board.decisions.append(reports.without_inputs(record))
        return record

    def _log(self, decision: Decision, report: Payload, actions: list[Action], seconds: float) -> None:
        log.info(
            "cycle",
            mode=self._board.mode,
            seconds=round(seconds, 3),
            solver=report["solver"],
            demand_rps=round(report["demand_rps"], 1),
            unserved_rps=round(report["unserved_rps"], 1),
            planned_cost=round(report["cost"]["planned"], 4),
            running_cost=round(report["cost"]["running"], 4),
            scales={a.datacenter: f"{a.previous} to {a.servers} ({a.reason})" for a in actions if isinstance(a, Scale)},
            routes=sum(isinstance(action, Route) for action in actions),
            holds=sorted({str(hold.reason) for hold in decision.holds}),
            stale=len(report["stale"]["clients"]) + len(report["stale"]["datacenters"]),
        )
