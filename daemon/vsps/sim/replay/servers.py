"""The simulated servers as they really are, which need not be as the config says."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from vsps.model.capacity import CapacityModel, has_economies_of_scale, is_divisible
from vsps.model.problem import Problem
from vsps.sim.errors import NO_ERRORS, Errors
from vsps.sim.stock import NEVER_LOST, Stock


@dataclass(frozen=True)
class Paced:
    """A model whose servers do all their work `speed` times as fast."""

    stated: CapacityModel
    speed: float

    @property
    def economies_of_scale(self) -> bool:
        return has_economies_of_scale(self.stated)

    @property
    def divisible(self) -> bool:
        return is_divisible(self.stated)

    def delay_ms(self, servers: int, load_rps: float) -> float:
        return self.stated.delay_ms(servers, load_rps / self.speed) / self.speed

    def capacity_rps(self, servers: int, budget_ms: float) -> float:
        return self.speed * self.stated.capacity_rps(servers, budget_ms * self.speed)


@dataclass(frozen=True)
class Slowdown:
    """`speed` is a factor on the usual one. Times count from the trace's start."""

    speed: float
    from_seconds: float = 0.0
    until_seconds: float = math.inf
    # Empty for all.
    datacenters: frozenset[str] = frozenset()


class Span(NamedTuple):
    from_seconds: float
    until_seconds: float
    problem: Problem


@dataclass(frozen=True)
class Servers:
    """`speed` is a factor on the config's."""

    speed: float = 1.0
    slowdown: Slowdown | None = None
    # Of the noise in what they report. With None they report only their counts.
    seed: int | None = None
    errors: Errors = NO_ERRORS
    stock: Stock = NEVER_LOST

    def spans(self, stated: Problem) -> list[Span]:
        """The true problem over time, without gaps. The first span has the usual speed, and may be empty."""
        usual, slow = _paced(stated, self.speed, frozenset()), self.slowdown
        if slow is None:
            return [Span(0.0, math.inf, usual)]
        return [
            Span(0.0, slow.from_seconds, usual),
            Span(slow.from_seconds, slow.until_seconds, _paced(usual, slow.speed, slow.datacenters)),
            Span(slow.until_seconds, math.inf, usual),
        ]


AS_STATED = Servers()


def place_at(spans: list[Span], seconds: float) -> int:
    return next(place for place, span in enumerate(spans) if seconds < span.until_seconds)


def _paced(problem: Problem, speed: float, names: frozenset[str]) -> Problem:
    if speed == 1:
        return problem
    datacenters = {
        name: replace(dc, capacity=Paced(dc.capacity, speed)) if name in names or not names else dc
        for name, dc in problem.datacenters.items()
    }
    return replace(problem, datacenters=datacenters)
