"""An MQTT broker that loses, delays and repeats messages, and one process's link to it."""

import asyncio
import json
from collections import deque
from collections.abc import Callable, Iterable

from simulation.judge import Judge, Writer
from simulation.ledger import Ledger
from simulation.stage import Stage
from simulation.told import Body
from vsps.adapters.contracts import Message
from vsps.adapters.errors import OutsideError
from vsps.service.ingest.inbox import Inbox

_SUBSCRIBED = ("demand/", "rtt/", "state/", "override/", "scale/", "route/")


class Broker:
    def __init__(self, stage: Stage, ledger: Ledger, on_scale: Callable[[str, Body], None]) -> None:
        self._stage, self.ledger, self._on_scale = stage, ledger, on_scale
        self.retained: dict[str, Body] = {}
        self.links: list[Link] = []
        self._recent: deque[tuple[str, Body]] = deque(maxlen=30)

    def post(self, topic: str, body: Body, retain: bool = True) -> None:
        if self._stage.has("broker down"):
            return
        if retain:
            self.retained[topic] = body
        kind, _, subject = topic.partition("/")
        if kind == "route":
            self.ledger.apply(subject, body["weights"])
        elif kind == "scale":
            self._carry(topic, self._on_scale, subject, body)
        if topic.startswith(_SUBSCRIBED):
            self._recent.append((topic, body))
            self._fan_out(topic, body)

    def repeat(self) -> None:
        if self._recent:
            self._fan_out(*self._stage.dice.choice(self._recent))

    def stop(self, seconds: float, forget: bool) -> None:
        self._stage.start("broker down", "", seconds)
        self._recent.clear()
        for link in list(self.links):
            link.cut()
        if forget:
            self.retained.clear()

    def _fan_out(self, topic: str, body: Body) -> None:
        for link in self.links:
            self._carry(topic, link.receive, link.epoch, topic, body)

    def _carry(self, topic: str, deliver: Callable[..., None], *args: object) -> None:
        stage = self._stage
        # Orders are acknowledged, so they can be late but not lost.
        if topic.startswith("override") or not stage.strikes("drop"):
            late = stage.strikes("delay") or stage.has("broker lags")
            stage.loop.call_later(stage.dice.uniform(0, 12 if late else 0.02), deliver, *args)


class Link:
    def __init__(self, stage: Stage, broker: Broker, judge: Judge, writer: Writer, inbox: Inbox) -> None:
        self._stage, self._broker, self._judge, self._writer, self._inbox = stage, broker, judge, writer, inbox
        self.synced, self.epoch = asyncio.Event(), 0
        self.fault: str | None = None
        self.on_synced: Callable[[], None] = lambda: None
        self._will: Message | None = None
        self._closed = asyncio.Event()

    async def run(self) -> None:
        stage = self._stage
        while True:
            await asyncio.sleep(stage.dice.uniform(0.01, 0.3))
            if stage.has("broker down") or stage.has("cut off", self._writer.name):
                await asyncio.sleep(3)
                continue
            self._closed.clear()
            self.epoch += 1
            self._broker.links.append(self)
            self._inbox.new_connection()
            stage.note(f"{self._writer.name} connects")
            for topic, body in self._broker.retained.items():
                if topic.startswith(_SUBSCRIBED):
                    self.receive(self.epoch, topic, body, retained=True)
            self.synced.set()
            self.on_synced()
            try:
                await self._closed.wait()
            finally:
                self._close()

    def receive(self, epoch: int, topic: str, body: Body, retained: bool = False) -> None:
        if epoch == self.epoch and self.synced.is_set() != retained:
            self._writer.told.message(topic, body, retained)
            self._inbox.take(topic, json.dumps(body).encode(), retained)

    def set_topics(self, topics: object) -> None:
        """This broker sends every topic anyway."""

    def set_will(self, will: Message | None) -> None:
        """A will is fixed when connecting, so a change makes a new connection."""
        if will != self._will:
            self._will = will
            self._close()

    def cut(self) -> None:
        if self._will and self.synced.is_set():
            self._broker.post(self._will[0], dict(self._will[1]))
        self._close()

    def _close(self) -> None:
        if self in self._broker.links:
            self._broker.links.remove(self)
        self.synced.clear()
        self._closed.set()

    async def publish(self, messages: Iterable[Message], retain: bool = False, qos: int = 1) -> None:
        stage, epoch = self._stage, self.epoch
        batch = [(topic, json.loads(json.dumps({"ts": stage.now, **body}))) for topic, body in messages]
        if not batch:
            return
        if not self.synced.is_set():
            raise OutsideError("broker: not connected")
        self._have_judged(batch)
        await asyncio.sleep(stage.dice.uniform(0, 0.02))
        # An ACL refuses in silence.
        denied = ("route/", "scale/") if stage.has("denied") else ()
        for topic, body in batch:
            if body.get("seq") and stage.strikes("cut while publishing"):
                self.cut()
            if epoch != self.epoch or not self.synced.is_set():
                raise OutsideError("broker: connection lost")
            if not topic.startswith(denied):
                self._broker.post(topic, body, retain)

    def _have_judged(self, batch: list[tuple[str, Body]]) -> None:
        judge, writer, ledger, routes = self._judge, self._writer, self._broker.ledger, {}
        for topic, body in batch:
            kind, _, subject = topic.partition("/")
            site = writer.told.news.scenario.all_sites.get(subject)
            if kind in ("scale", "route"):
                judge.numbered(writer, topic, body["seq"])
            if kind == "route":
                routes[subject] = body["weights"]
                if body["reason"] == "resend":
                    judge.resend(writer, subject, body["weights"])
            # For a datacenter with a scaler, the message only informs.
            elif kind == "scale" and not (site and site.has_scaler):
                judge.scale(writer, subject, body["servers"])
        judge.routes(writer, ledger, routes, ledger.held)
