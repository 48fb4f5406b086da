"""When a solver must stop."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count

DEFAULT_GAP = 5e-4


class SolverError(Exception):
    """A solver refused the problem or found no plan in its time. The message says why."""


@dataclass(frozen=True)
class Budget:
    """`gap` is close enough to stop at. `rounds` caps the work whatever the clock says, so runs repeat."""

    deadline: float = math.inf
    gap: float = DEFAULT_GAP
    rounds: int | None = None
    seed: int = 0

    @classmethod
    def of(cls, seconds: float, gap: float = DEFAULT_GAP, rounds: int | None = None, seed: int = 0) -> "Budget":
        return cls(time.monotonic() + seconds, gap, rounds, seed)

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        return time.monotonic() >= self.deadline

    def turns(self) -> Iterable[int]:
        """Numbers for the rounds after the first."""
        return count(1) if self.rounds is None else range(1, self.rounds)

    def share(self, fraction: float) -> "Budget":
        """A budget that ends after this fraction of the time left."""
        return replace(self, deadline=time.monotonic() + self.seconds_left * fraction)
