"""Everything that the daemon sends to the broker. In dry-run, only a `Previewer` is ever built."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict

from vsps.adapters.contracts import Broker, Message
from vsps.adapters.errors import OutsideError
from vsps.control.actions import Action, Route, Scale
from vsps.control.observe.overrides import Override
from vsps.control.step import Decision
from vsps.inputs.payloads import Payload, action_payload, action_record, override_payload, topic_of
from vsps.model.weights import Weights, narrowest, same_weights
from vsps.service.actuate.gate import Gate
from vsps.service.actuate.slimming import Slimming
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.logs import Throttle

OFFLINE: Message = ("status", {"status": "offline", "online": False})


def unechoed(actions: Iterable[Action], inbox: Inbox) -> list[Action]:
    """A refused publish looks like success, so an action counts as out only once the broker has sent it back."""

    def echoed(action: Action) -> bool:
        echo = inbox.echoes.get(topic_of(action))
        if isinstance(action, Scale):
            return isinstance(echo, Scale) and echo.servers == action.servers
        # An earlier echo proves nothing: other weights may have gone out since, and their echo been lost.
        return isinstance(echo, Route) and echo.seq >= action.seq and same_weights(echo.weights, action.weights)

    return [action for action in actions if not echoed(action)]


_SLA_KEYS = ("verified", "text", "within_sla", "basis", "goal", "error_share", "warning")


class Previewer:
    def __init__(self, broker: Broker, inbox: Inbox) -> None:
        self._broker, self._inbox = broker, inbox
        self._topic = Slimming(broker, "preview", inbox.clock.steady)

    async def send(self, decision: Decision, plan: Payload, report: Payload, obeyed: Iterable[Override]) -> None:
        routes = unechoed((route.action for route in decision.memory.routes.values()), self._inbox)
        actions = [action_record(action) for action in (*routes, *decision.scales)]
        sla = {key: report["attainment"][key] for key in _SLA_KEYS}
        holds = [asdict(hold) for hold in decision.holds]
        # The link logs its own failures, and the next cycle brings a new preview.
        preview = {"plan": plan, "actions": actions, "holds": holds, "sla": sla}
        preview |= {
            "cost": report["cost"],
            "saving": report["saving"],
            "overrides_seen": {o.key: o.issued for o in obeyed},
        }
        if self._broker.synced.is_set():
            await self._topic.publish(preview, retain=False)


class Publisher:
    """Publishes each action once. What the broker then lacks is reported to the controller, which decides again."""

    def __init__(self, broker: Broker, inbox: Inbox, gate: Gate) -> None:
        self._broker, self._inbox, self._gate = broker, inbox, gate
        self._epoch = 0
        self._plan: Payload = {}
        self._plan_topic = Slimming(broker, "plan", inbox.clock.steady)
        # By topic, the last action that was published on this connection, and when.
        self._published: dict[str, tuple[Action, float]] = {}
        self._throttle = Throttle()

    def missing(self, lacking: Iterable[Action], wait_seconds: float) -> list[Action]:
        """Of the standing actions that are `unechoed`, those to publish again. A broker loses them when it restarts."""
        if not self._broker.synced.is_set():
            return []
        self._follow_connection()
        missing, overdue = [], 0
        for action in lacking:
            sent, at = self._published.get(topic_of(action), (None, 0.0))
            seq = sent.seq if sent else None
            # A scale action needs no echo: the state reports show whether it arrived.
            late = isinstance(action, Route) and self._inbox.clock.steady() - at > wait_seconds
            if seq != action.seq or late:
                missing.append(action)
                overdue += seq == action.seq
        if overdue:
            self._throttle.warn("echo", "routes_not_echoed", routes=overdue, hint="check the broker's ACL")
        return missing

    def _follow_connection(self) -> None:
        if self._epoch != self._broker.epoch:
            self._epoch, self._plan, self._published = self._broker.epoch, {}, {}

    async def send(self, actions: Sequence[Action], status: Payload, interrupted: Callable[[], bool] = bool) -> None:
        """Once `interrupted`, the rest is left out. A shrink is then dropped, and all else counts as `missing`."""
        await self._send(actions, status, interrupted)
        for action in actions:
            if isinstance(action, Scale) and self._acts(action):
                self._gate.drop_if_unsent(action)

    async def _send(self, actions: Sequence[Action], status: Payload, interrupted: Callable[[], bool]) -> None:
        if not self._broker.synced.is_set():
            return
        if self._epoch != self._broker.epoch:
            # These may count on routes that the broker lacks. The next cycle, due at once, sends them all together.
            actions = [action for action in actions if isinstance(action, Scale)]
        self._follow_connection()
        if await self._publish(self._guarded(actions, interrupted)) and not interrupted():
            await self._publish([*self._lacking_overrides(), ("status", status)])

    async def send_overrides(self) -> None:
        """For a standby, which may have been given one that the leader has not heard of."""
        if self._broker.synced.is_set() and (messages := self._lacking_overrides()):
            await self._publish(messages, as_leader=False)

    def _lacking_overrides(self) -> list[Message]:
        """Those that are set go before those that are lifted, so that no gap opens where one takes another's place."""
        echoed = self._inbox.echoed_overrides
        lacking = [o for o in self._inbox.overrides if o.key not in echoed or echoed[o.key].issued < o.issued]
        return [(f"override/{o.key}", override_payload(o)) for o in sorted(lacking, key=lambda o: not o.active)]

    async def send_plan(self, plan: Payload) -> None:
        """After all else, because it is the one that a broker may find too large."""
        if not self._broker.synced.is_set() or self._epoch != self._broker.epoch:
            return
        essence = plan | {"solve_seconds": 0}
        if essence != self._plan and self._gate.may_act() and await self._plan_topic.publish(plan, retain=True):
            self._plan = essence

    async def send_routes(self, routes: Sequence[Route]) -> None:
        """Between cycles. On a new connection the next cycle sends them, with all else that the broker lacks."""
        if self._broker.synced.is_set() and self._epoch == self._broker.epoch:
            await self._publish(self._guarded(routes))

    def _guarded(self, actions: Sequence[Action], interrupted: Callable[[], bool] = bool) -> Iterator[Message]:
        """Lazy, so that each action is judged as its turn comes."""
        batch = [action for action in actions if isinstance(action, Route)]
        for action in sorted(actions, key=lambda action: action.seq):
            if interrupted():
                return
            topic = topic_of(action)
            if self._gate.allows(action, self._on_broker(topic), self._acts(action), batch):
                self._published[topic] = action, self._inbox.clock.steady()
                yield topic, action_payload(action)

    def _acts(self, action: Action) -> bool:
        """For a datacenter with a scaler, the message only informs."""
        return not (isinstance(action, Scale) and action.datacenter in self._inbox.scaler_managed)

    def _on_broker(self, topic: str) -> Weights | None:
        """The route on the broker. One that went out after its last echo may have arrived all the same."""
        echo, (sent, _) = self._inbox.echoes.get(topic), self._published.get(topic, (None, 0.0))
        if not isinstance(echo, Route):
            return None
        return (
            narrowest(echo.weights, sent.weights) if isinstance(sent, Route) and sent.seq > echo.seq else echo.weights
        )

    async def sign_off(self) -> None:
        """The broker sends no will after a clean disconnect."""
        if self._broker.synced.is_set():
            await self._publish([OFFLINE])

    async def _publish(self, messages: Iterable[Message], as_leader: bool = True) -> bool:
        try:
            await self._broker.publish((m for m in messages if not as_leader or self._gate.may_act()), retain=True)
        except OutsideError as error:
            self._throttle.warn("publish", "publish_failed", error=str(error))
            return False
        return True
