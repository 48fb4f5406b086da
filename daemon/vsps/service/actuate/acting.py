"""The daemon's hands: leadership, the state file and everything that writes. Dry-run builds none of it."""

import time

import structlog

from vsps.adapters.clients.mqtt import Link
from vsps.control.actions import Action
from vsps.control.controller import Controller
from vsps.control.observe.overrides import Orders, Override
from vsps.control.observe.telemetry import UNDATED
from vsps.control.state import Memory
from vsps.control.step import Decision
from vsps.inputs.config.schema import Config
from vsps.inputs.payloads import Payload
from vsps.service.actuate.journal import Journal, Recalled, state_path
from vsps.service.actuate.publisher import OFFLINE, Publisher, unpublished_routes
from vsps.service.ingest.inbox import Inbox
from vsps.service.integrations import Integrations
from vsps.service.runtime.clock import steady_now
from vsps.service.runtime.leadership import Leadership
from vsps.service.status.board import Board
from vsps.service.status.metrics import Metrics

log = structlog.get_logger()

# With the broker out of reach this long, a new leader goes on with what it knows.
_BROKER_WAIT_SECONDS = 10.0


class Acting:
    def __init__(
        self,
        config: Config,
        controller: Controller,
        link: Link,
        inbox: Inbox,
        board: Board,
        metrics: Metrics,
        leadership: Leadership,
    ) -> None:
        self._controller, self._link, self._inbox = controller, link, inbox
        self._leadership = leadership
        self.journal = Journal(state_path(config), board, metrics)
        self._recalled = self.journal.recall(controller.forecaster)
        for order in self._recalled.overrides:
            inbox.take_override(order)
        for client in self._recalled.sources.keys() & controller.config.demand_rps.keys():
            for source, rps in self._recalled.sources[client].items():
                inbox.telemetry.report_demand(client, rps, UNDATED, source)
        self._publisher = Publisher(link, inbox, self.may_act)
        self._term: int | None = None
        self._elected_at: float | None = None
        self.follow_election()

    def may_act(self) -> bool:
        """Checked before each write: leading, and in the same term that the memory belongs to."""
        return self._leadership.leading and self._term == self._leadership.term

    def authority(self) -> Orders | None:
        return Orders.at(time.time(), self._inbox.overrides.values()) if self.may_act() else None

    def follow_election(self) -> None:
        # Only the leader's death may mark the service offline.
        self._link.set_will(OFFLINE if self._leadership.leading else None)
        self._elected_at = steady_now() if self._leadership.leading else None

    def prepare(self) -> bool:
        """Whether this cycle acts. A new leader first learns what its predecessor published."""
        if self._leadership.leading and not self.may_act() and self._elected_at is not None:
            broker_is_down = steady_now() - self._elected_at > _BROKER_WAIT_SECONDS
            if self._link.synced.is_set() or broker_is_down:
                self._take_over()
        return self.may_act()

    def _take_over(self) -> None:
        recalled, self._recalled = self._recalled, Recalled()
        echoes = list(self._inbox.echoes.values())
        # With the clock as a floor, numbers keep rising even if both the file and the broker lost them.
        seq = max(recalled.seq, self._controller.memory.seq, int(time.time() * 1000))
        superseded = any(echo.seq > recalled.seq for echo in echoes)
        target = None if superseded else recalled.target
        memory = Memory.resumed(
            steady_now(),
            seq,
            [*recalled.actions, *echoes],
            recalled.old_routes,
            target,
            self._controller.settings.stale_seconds,
        )
        self._controller.resume(memory)
        self._publisher = Publisher(self._link, self._inbox, self.may_act)
        self._term = self._leadership.term
        log.info("acting", routes_resumed=len(memory.routes))

    def unapplied_routes(self, integrations: Integrations) -> frozenset[str]:
        memory = self._controller.memory
        memory.seq = max([memory.seq, *(echo.seq for echo in self._inbox.echoes.values())])
        unpublished = frozenset(route.client for route in unpublished_routes(memory, self._inbox))
        return unpublished | integrations.unapplied(memory.weights())

    def actions_of(self, decision: Decision) -> list[Action]:
        repeats = self._publisher.repeats(decision, self._controller.settings.stale_seconds)
        return [*decision.actions, *repeats]

    async def remember(self, memory: Memory | None, record: Payload | None = None) -> None:
        await self.journal.save(memory, self._inbox, self._controller.forecaster, record)

    async def publish(self, actions: list[Action], plan: Payload, report: Payload, obeyed: list[Override]) -> None:
        status = {
            "status": "online",
            "online": True,
            "leader": self._leadership.identity,
            "overrides": report["overrides"],
            "overrides_seen": {order.key: order.issued for order in obeyed},
        }
        await self._publisher.send(actions, plan, status)

    async def sign_off(self) -> None:
        if self._link.synced.is_set():
            await self._publisher.sign_off()
