"""The trials that are running, and the ones that failed."""

from enum import StrEnum
from typing import NamedTuple

from vsps.control.estimate.capacity.readings import Times
from vsps.control.estimate.capacity.server_type import MEMORY_PERIODS

# Factors on the load of a server: the least step of a trial, and the largest that latency alone may ask for.
LEAST_STEP = 1.1
LARGEST_STEP = 1.5
# Periods until a trial that failed may be made again. The wait triples with each further failure.
FIRST_WAIT_PERIODS = 10
# Periods, or readings, for which good news is watched before it counts.
WATCH = 5


class Step(StrEnum):
    GROW = "grow"
    SHRINK = "shrink"
    MOVE = "move"
    RETURN = "return"


class Why(StrEnum):
    ERRORS = "errors"
    LATENCY = "latency"
    UNPROVEN_LOAD = "unproven_load"
    OLD_LIMIT = "old_limit"
    GOOD_PROBE = "good_probe"
    HEALTHY = "healthy"


class Trial(NamedTuple):
    datacenter: str
    step: Step
    why: Why
    began: float


class Setback(NamedTuple):
    """How often a step has failed in one datacenter, and when it may be tried again."""

    failures: int = 0
    until: float = float("-inf")


class Book:
    """A datacenter has at most one trial of each step."""

    def __init__(self) -> None:
        self.running: dict[tuple[str, Step], Trial] = {}
        self.setbacks: dict[tuple[str, Step], Setback] = {}

    def allows(self, dc: str, step: Step, now: float) -> bool:
        return now >= self.setbacks.get((dc, step), Setback()).until

    def is_spent(self, step: Step, now: float) -> bool:
        """Whether any datacenter is trying this step, or has just failed at it. A shared fault needs only one trial."""
        waiting = (key for key, setback in self.setbacks.items() if now < setback.until)
        return any(kind is step for _, kind in (*self.running, *waiting))

    def recent_failures(self, dc: str, step: Step, times: Times) -> int:
        failures, until = self.setbacks.get((dc, step), Setback())
        return failures if times.now < until + MEMORY_PERIODS * times.period else 0

    def begin(self, dc: str, step: Step, why: Why, now: float) -> None:
        self.running[dc, step] = Trial(dc, step, why, now)

    def end(self, dc: str, step: Step) -> Trial | None:
        """It was kept, or is no longer needed."""
        return self.running.pop((dc, step), None)

    def fail(self, dc: str, step: Step, times: Times) -> None:
        self.end(dc, step)
        earlier = self.recent_failures(dc, step, times)
        periods = min(FIRST_WAIT_PERIODS * 3 ** min(earlier, 16), MEMORY_PERIODS)
        self.setbacks[dc, step] = Setback(earlier + 1, times.now + periods * times.period)
