"""The trials that are running, and the ones that failed."""

from enum import StrEnum
from typing import NamedTuple

from vsps.control.estimate.readings import Times

# Periods until a trial that failed may be made again. The wait triples with each further failure, up to the second.
FIRST_WAIT_PERIODS, MOST_WAIT_PERIODS = 10, 240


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

    failures: int
    until: float


class Book:
    """A datacenter has at most one trial of each step."""

    def __init__(self) -> None:
        self.running: dict[tuple[str, Step], Trial] = {}
        self.setbacks: dict[tuple[str, Step], Setback] = {}

    def get(self, dc: str, step: Step) -> Trial | None:
        return self.running.get((dc, step))

    def allows(self, dc: str, step: Step, now: float) -> bool:
        return (dc, step) not in self.setbacks or now >= self.setbacks[dc, step].until

    def is_spent(self, step: Step, now: float) -> bool:
        """Whether any datacenter is trying this step, or has just failed at it. A shared fault needs only one trial."""
        waiting = (kind is step and now < setback.until for (_, kind), setback in self.setbacks.items())
        return any(kind is step for _, kind in self.running) or any(waiting)

    def failed_lately(self, dc: str, step: Step, times: Times) -> bool:
        last = self.setbacks.get((dc, step))
        return last is not None and times.now < last.until + MOST_WAIT_PERIODS * times.period

    def begin(self, dc: str, step: Step, why: Why, now: float) -> None:
        self.running[dc, step] = Trial(dc, step, why, now)

    def end(self, dc: str, step: Step) -> None:
        """It was kept, or is no longer needed."""
        self.running.pop((dc, step), None)

    def fail(self, dc: str, step: Step, times: Times) -> None:
        self.end(dc, step)
        failures = self.setbacks[dc, step].failures + 1 if self.failed_lately(dc, step, times) else 1
        periods = min(FIRST_WAIT_PERIODS * 3 ** min(failures - 1, 16), MOST_WAIT_PERIODS)
        self.setbacks[dc, step] = Setback(failures, times.now + periods * times.period)

    def forgive(self, dc: str, step: Step) -> None:
        self.setbacks.pop((dc, step), None)

    def keep_only(self, datacenters: set[str]) -> None:
        self.running = {key: trial for key, trial in self.running.items() if key[0] in datacenters}
        self.setbacks = {key: setback for key, setback in self.setbacks.items() if key[0] in datacenters}
