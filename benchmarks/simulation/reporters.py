"""The agents that report on demand and datacenters: their names, their clocks and their false samples."""

from collections import Counter

from simulation.broker import Broker
from simulation.stage import Stage
from simulation.told import WRONG_CLOCK, Body


class Reporters:
    def __init__(self, stage: Stage, broker: Broker) -> None:
        self._stage, self._broker, self._retains = stage, broker, stage.dice.random() < 0.7
        # By sender: how far its clock is ahead, and how often it was deployed under a new name.
        self.ahead_seconds: dict[str, float] = {}
        self.renames: Counter[str] = Counter()

    def send(self, sender: str, topic: str, body: Body) -> None:
        if self._stage.has("silent", sender):
            return
        body = body | {"ts": self._stage.now}
        if not topic.startswith("rtt") and (ahead := self.ahead_seconds.get(sender)):
            body |= {"ts": self._stage.now + ahead, WRONG_CLOCK: True}
        if topic.startswith("demand") and self.renames[sender]:
            body["source"] = f"pod-{self.renames[sender]}"
        self._broker.post(topic, body, self._retains)
