"""When a solver must stop: at a time, or after an amount of work."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count

DEFAULT_GAP = 5e-4


class SolverError(Exception):
    """A solver refused the problem or found no plan in its time. The message says why."""


@dataclass
class WorkClock:
    """Counts the work charged to it, in estimated seconds."""

    seconds: float = 0.0


@dataclass(frozen=True)
class Budget:
    """`gap` is close enough to stop at. `rounds` caps the work whatever the clock says, so runs repeat.

    `deadline` is a reading of `work` if there is one, and otherwise of the monotonic clock.
    """

    deadline: float = math.inf
    gap: float = DEFAULT_GAP
    rounds: int | None = None
    seed: int = 0
    work: WorkClock | None = None

    @classmethod
    def of(cls, seconds: float, gap: float = DEFAULT_GAP, rounds: int | None = None, seed: int = 0) -> "Budget":
        return cls(time.monotonic() + seconds, gap, rounds, seed)

    @classmethod
    def of_work(
        cls, work_seconds: float, gap: float = DEFAULT_GAP, rounds: int | None = None, seed: int = 0
    ) -> "Budget":
        """A budget that reads no clock, so the same input always gives the same plan.

        Solving uses it up, also through its shares. Make a new one to repeat a solve.
        """
        return cls(work_seconds, gap, rounds, seed, WorkClock())

    def _now(self) -> float:
        return time.monotonic() if self.work is None else self.work.seconds

    def charge(self, work_seconds: float) -> None:
        """Count work done. Every loop that runs until the budget is spent must charge some on each pass."""
        if self.work is not None:
            self.work.seconds += work_seconds

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - self._now())

    @property
    def spent(self) -> bool:
        return self._now() >= self.deadline

    def done(self, cost: float, bound: float, fixed_cost: float = 0.0) -> bool:
        """Whether to stop. The gap is taken on the part of the cost that a plan can change."""
        return self.spent or cost - bound <= self.gap * max(0.0, bound - fixed_cost) + 1e-12 * cost

    def turns(self) -> Iterable[int]:
        """Numbers for the rounds after the first."""
        return count(1) if self.rounds is None else range(1, self.rounds)

    def share(self, fraction: float) -> "Budget":
        """A budget that ends after this fraction of the time left."""
        return self.at_most(self.seconds_left * fraction)

    def at_most(self, seconds: float) -> "Budget":
        """A budget that ends after this long, or with this one if that is sooner."""
        return replace(self, deadline=min(self.deadline, self._now() + seconds))
