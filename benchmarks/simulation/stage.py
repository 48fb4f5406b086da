"""What all parts of one run share: the time, the dice, the troubles in force and the record of events."""

import random
import zlib
from collections import Counter, deque
from collections.abc import Callable

from simulation.loop import VirtualClock, VirtualLoop


class Stage:
    def __init__(self, seed: int) -> None:
        self.dice = random.Random(seed)
        self.loop = VirtualLoop(self.dice)
        self.clock = VirtualClock(self.loop)
        self.counts: Counter[str] = Counter()
        self.events: deque[str] = deque(maxlen=1000)
        # Of all events so far. Two runs with the same digest went the same way.
        self.digest = 0
        self.failure: str | None = None
        self._until: dict[tuple[str, str], float] = {}
        self._armed: set[str] = set()
        self._ambushes: list[Callable[[], None]] = []

    @property
    def now(self) -> float:
        return self.clock.unix()

    def note(self, event: str) -> None:
        if self.failure is None:
            self.events.append(f"{self.loop.time():9.3f}  {event}")
            self.digest = zlib.crc32(self.events[-1].encode(), self.digest)

    def fail(self, kind: str, why: str) -> None:
        """Only the first failure counts, because later ones may follow from it."""
        if self.failure is None:
            self.note(f"{kind}: {why}")
            self.counts[kind] += 1
            self.failure = f"{kind}: {why}"

    def start(self, trouble: str, subject: str, seconds: float) -> None:
        self._until[trouble, subject] = self.now + seconds

    def has(self, trouble: str, subject: str = "") -> bool:
        return (trouble, subject) in self._until and self.now < self._until[trouble, subject]

    def seconds_left(self, trouble: str, subject: str) -> float:
        return max(0.0, self._until.get((trouble, subject), 0.0) - self.now)

    def arm(self, mishap: str) -> None:
        """It happens once, at the next chance."""
        self._armed.add(mishap)

    def strikes(self, mishap: str) -> bool:
        armed = mishap in self._armed
        self._armed.discard(mishap)
        return armed

    def ambush(self, fault: Callable[[], None]) -> None:
        """Holds a fault back until a replica is between looking and writing, where it does the most harm."""
        self._ambushes.append(fault)

    def spring_ambushes(self) -> None:
        while self._ambushes:
            self.loop.call_soon(self._ambushes.pop())

    def calm(self) -> None:
        self._until.clear()
        self._armed.clear()
        self._ambushes.clear()
