"""The true state of one datacenter, and of a pool."""

import math
from dataclasses import replace
from typing import Any

from simulation.serving import Servers
from simulation.stage import Stage

_COLD_BOOTS = 2


class Datacenter:
    def __init__(self, stage: Stage, name: str, servers: int, boot_seconds: float, usual: Servers) -> None:
        self._stage, self.name, self._boot_seconds = stage, name, boot_seconds
        # For each server, the time from which it is ready.
        self._ready_at = [0.0] * servers
        self.price: float | None = None
        self._usual = usual
        # What each counts for while its trouble lasts.
        self._ailing: dict[str, Any] = {}
        self.stray_rps = 0.0
        self._seq = 0

    @property
    def desired(self) -> int:
        return len(self._ready_at)

    @property
    def launched(self) -> int:
        return sum(at < math.inf for at in self._ready_at)

    @property
    def ready(self) -> int:
        now = self._stage.now
        return sum(at <= now for at in self._ready_at)

    @property
    def cold(self) -> int:
        now = self._stage.now
        return sum(now - _COLD_BOOTS * self._boot_seconds < at <= now for at in self._ready_at)

    @property
    def servers(self) -> Servers:
        return replace(self._usual, **{key: to for key, to in self._ailing.items() if self._stage.has(key, self.name)})

    @property
    def healthy(self) -> bool:
        return not self._stage.has("down", self.name)

    def ail(self, seconds: float, **changes: float) -> None:
        """Changes fields of its `servers` for a time."""
        self._ailing |= changes
        for key in changes:
            self._stage.start(key, self.name, seconds)

    def scale(self, servers: int) -> None:
        """A shrink cancels launches before it stops ready servers."""
        stage = self._stage
        boot = self._boot_seconds * (8 if stage.has("slow boots", self.name) else 1)
        start = self._launch_time()
        launched = [start + boot * stage.dice.uniform(0.6, 1) for _ in range(servers - self.desired)]
        self._ready_at = sorted(self._ready_at + launched)[:servers]

    def _launch_time(self) -> float:
        return self._stage.now + self._stage.seconds_left("no stock", self.name)

    def obey(self, servers: int, seq: int) -> None:
        """As the docs ask of a consumer, it drops a message that a later one has overtaken."""
        if seq > self._seq:
            self._seq = seq
            self.scale(servers)

    def lose(self, servers: int) -> None:
        """They are replaced at once, but the new ones have to boot."""
        desired, self._ready_at = self.desired, self._ready_at[servers:]
        self.scale(desired)


class Pool(Datacenter):
    """Only its counts and its price matter. An order that finds no stock is not launched until `restock`."""

    def _launch_time(self) -> float:
        return math.inf if self._stage.has("no stock", self.name) else self._stage.now

    def restock(self) -> None:
        desired, self._ready_at = self.desired, self._ready_at[: self.launched]
        self.scale(desired)
