"""Leadership, the state file and everything that writes. Dry-run builds none of it."""

from collections.abc import Callable, Collection, Mapping

import structlog

from vsps.adapters.contracts import Broker
from vsps.control.actions import Action, Route, Scale, Stage
from vsps.control.controller import Controller
from vsps.control.memory import Memory
from vsps.control.observe.observation import Delivery
from vsps.control.observe.overrides import Override
from vsps.control.observe.sources import UNDATED
from vsps.inputs.payloads import Payload, overrides_in_force
from vsps.service.actuate.gate import Gate
from vsps.service.actuate.journal import Journal, Recalled
from vsps.service.actuate.publisher import OFFLINE, Publisher, unechoed
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.leadership import Leadership
from vsps.service.status.metrics import Metrics

log = structlog.get_logger()

# With the broker out of reach this long, a new leader goes on with what it knows.
_BROKER_WAIT_SECONDS = 10.0


class Acting:
    def __init__(
        self,
        controller: Controller,
        broker: Broker,
        inbox: Inbox,
        journal: Journal,
        metrics: Metrics,
        leadership: Leadership,
        wake: Callable[[], None],
        has_broker: bool = True,
    ) -> None:
        self._controller, self._broker, self._inbox, self._leadership = controller, broker, inbox, leadership
        self.journal, self.gate = journal, Gate(controller, inbox, metrics, self.may_act, wake)
        self._recalled = journal.recall(controller, inbox.clock.steady())
        for override in self._recalled.overrides:
            inbox.take_override(override)
        for client in self._recalled.sources.keys() & controller.config.demand_rps.keys():
            for source, rps in self._recalled.sources[client].items():
                inbox.telemetry.report_demand(client, rps, UNDATED, source)
        self.gate.progress.recall(journal.open_actions())
        self._publisher = Publisher(broker, inbox, self.gate)
        self._term: int | None = None
        self._elected_at: float | None = None
        # The highest `seq` at a takeover without the broker, until the broker has been heard.
        self._unconfirmed_seq: int | None = None
        # While the broker is `_bypassed`, a route counts as applied once the routers hold it.
        self._has_broker, self._bypassed = has_broker, not has_broker
        self.follow_election()

    def may_act(self) -> bool:
        """Leading, and in the same term that the memory belongs to."""
        return self._leadership.leading and self._term == self._leadership.term

    def follow_election(self) -> None:
        # Only the leader's death may mark the service offline.
        self._broker.set_will(OFFLINE if self._leadership.leading else None)
        self._elected_at = self._inbox.clock.steady() if self._leadership.leading else None

    def prepare(self) -> bool:
        """Whether this cycle acts. A new leader first learns what its predecessor published."""
        if self._leadership.leading and not self.may_act() and self._elected_at is not None:
            broker_is_down = self._inbox.clock.steady() - self._elected_at > _BROKER_WAIT_SECONDS
            if self._broker.synced.is_set() or broker_is_down:
                self._take_over()
        return self.may_act()

    def _take_over(self) -> None:
        recalled, self._recalled = self._recalled, Recalled()
        echoes, clock = [*self._inbox.echoes.values(), *self._inbox.last_routes.values()], self._inbox.clock
        # With the clock as a floor, numbers keep rising even if both the file and the broker lost them.
        seq = max(recalled.seq, self._controller.memory.seq, int(clock.unix() * 1000))
        superseded = any(echo.seq > recalled.seq for echo in echoes)
        target, stale_seconds = None if superseded else recalled.target, self._controller.settings.stale_seconds
        # A step may be withdrawn only if no other leader has gone on from it.
        before_steps = recalled.before_steps if self._broker.synced.is_set() and not superseded else {}
        memory = Memory.resumed(
            clock.steady(), seq, [*recalled.actions, *echoes], recalled.draining, target, stale_seconds, before_steps
        )
        self._controller.resume(memory)
        self._unconfirmed_seq = None if self._broker.synced.is_set() else memory.seq
        self._publisher = Publisher(self._broker, self._inbox, self.gate)
        self._term = self._leadership.term
        self.gate.takeovers += 1
        log.info("acting", routes_resumed=len(memory.routes))

    def _take_inherited(self, memory: Memory) -> dict[str, Route]:
        """The broker's routes that are newer than those resumed. One that this leader has decided since stands."""
        resumed_seq, inherited = self._unconfirmed_seq, {}
        if resumed_seq is None:
            return {}
        if self._broker.synced.is_set():
            self._unconfirmed_seq = None
        for echo in self._inbox.last_routes.values():
            if echo.client in self._controller.config.demand_rps:
                own = memory.routes.get(echo.client)
                if own is None or (own.action.seq <= resumed_seq and own.action.seq < echo.seq):
                    inherited[echo.client] = echo
        return inherited

    def _follow_bypass(self, has_routers: bool) -> dict[str, Route]:
        """Leaving must not depend on the broker, and a handback can do without it because it removes no server.

        Afterwards, whoever reads the broker still follows the old routes. So those that it lacks are returned, to be
        treated like an earlier leader's: their traffic may be anywhere until they are out and have drained.
        """
        leaving = has_routers and self._inbox.in_force.handing_back and not self._broker.synced.is_set()
        was_bypassed, self._bypassed = self._bypassed, leaving or not self._has_broker
        if self._bypassed or not was_bypassed:
            return {}
        lacking = unechoed(self._controller.memory.standing, self._inbox)
        return {action.client: action for action in lacking if isinstance(action, Route)}

    def delivery(self, unapplied_in_routers: Collection[str], has_routers: bool = False) -> Delivery:
        inherited = self._follow_bypass(has_routers) | self._take_inherited(self._controller.memory)
        return self._delivery(unapplied_in_routers, self.gate.take_refusals(), inherited)

    def delivery_between_cycles(self, unapplied_in_routers: Collection[str]) -> Delivery | None:
        """Takes nothing from the next cycle. None while an earlier leader's routes wait for a full step."""
        if self._unconfirmed_seq is not None and self._broker.synced.is_set():
            return None
        self.gate.return_refusals(refused := self.gate.take_refusals())
        return self._delivery(unapplied_in_routers, refused, {})

    def _delivery(
        self, unapplied_in_routers: Collection[str], refused: Mapping[int, Stage], inherited: Mapping[str, Route]
    ) -> Delivery:
        lacking = [] if self._bypassed else unechoed(self._controller.memory.standing, self._inbox)
        unpublished = (action.client for action in lacking if isinstance(action, Route))
        missing = self._publisher.missing(lacking, self._controller.settings.stale_seconds)
        # The step forgets a scale action that never went out. The broker still has the one before it.
        scales = (
            action for action in missing if isinstance(action, Scale) and refused.get(action.seq) != Stage.DECIDED
        )
        return Delivery(
            frozenset([*unpublished, *unapplied_in_routers, *inherited]),
            refused,
            frozenset(action.client for action in missing if isinstance(action, Route)).difference(inherited),
            frozenset(action.datacenter for action in scales),
            max((echo.seq for echo in self._inbox.echoes.values()), default=0),
            inherited,
        )

    async def remember(self, memory: Memory | None, record: Payload | None = None) -> None:
        await self.journal.save(memory, self._inbox, self._controller, record)

    async def publish(
        self,
        actions: list[Action],
        obeyed: list[Override],
        interrupted: Callable[[], bool] = bool,
        handback: Payload | None = None,
    ) -> None:
        status = {
            "status": "online",
            "online": True,
            "leader": self._leadership.identity,
            "overrides": overrides_in_force(obeyed, self._inbox.clock.unix()),
            "overrides_seen": {override.key: override.issued for override in obeyed},
            "handback": handback,
        }
        await self._publisher.send(actions, status, interrupted)

    async def publish_overrides(self) -> None:
        await self._publisher.send_overrides()

    async def end_handback(self, obeyed: list[Override]) -> None:
        """It gives way to a pause, unless an operator has said something else meanwhile."""
        inbox = self._inbox
        if obeyed == inbox.overrides and self.may_act():
            earlier = (each.issued + 0.001 for each in obeyed if each.kind in ("pause", "handback"))
            # That they have the same time is how `vsps handback` tells this end from any other.
            issued = max(inbox.clock.unix(), *earlier)
            inbox.take_local(Override("pause", None, issued))
            inbox.take_local(Override("handback", None, issued, active=False))
            await self.journal.save_overrides(inbox)
            log.info("handed_back", text="vsps is paused, and can be stopped")

    async def publish_plan(self, plan: Payload) -> None:
        await self._publisher.send_plan(plan)

    async def publish_routes(self, routes: list[Route]) -> None:
        await self._publisher.send_routes(routes)

    async def sign_off(self) -> None:
        await self._publisher.sign_off()
