"""Everything that the daemon sends to the broker. In dry-run, only a `Previewer` is ever built."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from vsps.adapters.clients.mqtt import Link, Message
from vsps.adapters.errors import OutsideError
from vsps.control.actions import Action, Reason, Route, Scale
from vsps.control.routing.draining import same_weights
from vsps.control.state import Memory
from vsps.control.step import Decision
from vsps.inputs.payloads import Payload, action_payload, action_record, override_payload, topic_of
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.logs import Throttle

OFFLINE: Message = ("status", {"status": "offline", "online": False})


def unpublished_routes(memory: Memory, inbox: Inbox) -> list[Route]:
    """A refused publish looks like success, so a route counts as out only once the broker has sent it back."""
    return [
        route
        for route in memory.routes.values()
        if not (
            isinstance(echo := inbox.echoes.get(topic_of(route)), Route) and same_weights(echo.weights, route.weights)
        )
    ]


class Previewer:
    def __init__(self, link: Link, inbox: Inbox) -> None:
        self._link, self._inbox = link, inbox

    async def send(self, decision: Decision, plan: Payload) -> None:
        actions: list[Action] = [*unpublished_routes(decision.memory, self._inbox), *decision.scales]
        holds = [{"datacenter": hold.datacenter, "reason": hold.reason} for hold in decision.holds]
        # The link logs its own failures, and the next cycle brings a new preview.
        with suppress(OutsideError):
            await self._link.publish(
                [("preview", {"plan": plan, "actions": [*map(action_record, actions)], "holds": holds})]
            )


class Publisher:
    def __init__(self, link: Link, inbox: Inbox, may_act: Callable[[], bool]) -> None:
        self._link, self._inbox, self._may_act = link, inbox, may_act
        self._epoch = 0
        self._plan: Payload = {}
        # Datacenters whose count has not been compared with the broker's on this connection.
        self._unchecked: set[str] = set()
        self._missing_since: dict[str, float] = {}
        self._throttle = Throttle()

    def repeats(self, decision: Decision, patience_seconds: float) -> list[Action]:
        """Standing actions that the broker lacks, under new numbers. It loses them when it restarts."""
        memory, seen = decision.memory, decision.outlook.observation
        if not self._link.synced.is_set() or seen.orders.paused:
            return []
        reconnected = self._epoch != self._link.epoch
        just_decided = {topic_of(action) for action in decision.actions}
        missing = [route for route in unpublished_routes(memory, self._inbox) if topic_of(route) not in just_decided]
        self._missing_since = {r.client: self._missing_since.get(r.client, seen.now) for r in missing}
        repeats: list[Action] = []
        for route in missing:
            if reconnected or seen.now - self._missing_since[route.client] > patience_seconds:
                del self._missing_since[route.client]
                memory.routes[route.client] = replace(route, reason=Reason.RESEND, seq=memory.next_seq())
                repeats.append(memory.routes[route.client])
        if repeats and not reconnected:
            self._throttle.warn("echo", "routes_not_echoed", routes=len(repeats), hint="check the broker's ACL")
        self._unchecked = set(memory.sites) if reconnected else self._unchecked
        for name in sorted(self._unchecked & seen.states.keys() - seen.silent_datacenters):
            self._unchecked.remove(name)
            if f"scale/{name}" not in just_decided and (
                scale := self._lost_scale(memory, name, seen.states[name].desired)
            ):
                repeats.append(scale)
        self._epoch, self._plan = self._link.epoch, {} if reconnected else self._plan
        return repeats

    def _lost_scale(self, memory: Memory, name: str, desired: int) -> Scale | None:
        site = memory.sites.get(name)
        if site is None or site.command is None or site.unhealthy:
            return None
        action, echo = site.command.action, self._inbox.echoes.get(f"scale/{name}")
        # A shrink that never arrived is not repeated here: the controller has to decide it again.
        if action.servers < desired or (isinstance(echo, Scale) and echo.servers == action.servers):
            return None
        action = replace(action, previous=desired, reason=Reason.RESEND, seq=memory.next_seq())
        memory.sites[name] = site._replace(command=site.command._replace(action=action))
        return action

    async def send(self, actions: Sequence[Action], plan: Payload, status: Payload) -> None:
        messages: list[Message] = [(topic_of(a), action_payload(a)) for a in sorted(actions, key=lambda a: a.seq)]
        if self._link.synced.is_set():
            echoed = self._inbox.echoed_overrides
            lost = [o for key, o in self._inbox.overrides.items() if key not in echoed or echoed[key].issued < o.issued]
            messages += [(f"override/{order.key}", override_payload(order)) for order in lost]
        if (essence := plan | {"solve_seconds": 0}) != self._plan:
            messages.append(("plan", plan))
        if await self._publish([*messages, ("status", status)]):
            self._plan = essence

    async def sign_off(self) -> None:
        """The broker sends no will after a clean disconnect."""
        await self._publish([OFFLINE])

    async def _publish(self, messages: list[Message]) -> bool:
        try:
            await self._link.publish((message for message in messages if self._may_act()), retain=True)
        except OutsideError as error:
            self._throttle.warn("publish", "publish_failed", error=str(error))
            return False
        return True
