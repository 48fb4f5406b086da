"""When simulated spot pools are taken away, and when they can be had again."""

import random
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from vsps.model.problem import Pool, Problem, pool_key
from vsps.sim.fleet import SimulatedDatacenter


class LossRate(NamedTuple):
    """Losses for each hour in stock, and the mean time until stock returns."""

    per_hour: float
    outage_seconds: float

    def changes(self, seconds: float, dice: random.Random) -> list[float]:
        """For `Stock`. Both waits are exponential."""
        changes: list[float] = []
        now = 0.0
        while self.per_hour and (lost := now + 3600 * dice.expovariate(self.per_hour)) < seconds:
            now = lost + self.outage_seconds * dice.expovariate(1)
            changes += [lost, now]
        return changes


@dataclass(frozen=True)
class Stock:
    # By DC/POOL, in seconds from the start: when it is lost, when it is back, when it is lost again, and so on.
    changes: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def lacking(self, seconds: float) -> frozenset[str]:
        return frozenset(key for key, changes in self.changes.items() if bisect_right(changes, seconds) % 2)

    def apply(self, fleet: Mapping[str, SimulatedDatacenter], since: float, seconds: float, now: float) -> list[str]:
        """Plays the changes between two times, and returns the pools that lost servers. `now` is the fleet's clock."""
        lost = []
        for key, changes in self.changes.items():
            before, after = bisect_right(changes, since), bisect_right(changes, seconds)
            # An outage takes the servers even if it is over by now.
            if after % 2 or after - before > 1:
                lost += [key] if fleet[key].launched else []
                fleet[key].reclaim()
            if not after % 2:
                fleet[key].restock(now)
        return lost


NEVER_LOST = Stock()


def spot_pools(problem: Problem) -> list[str]:
    return [key for key, pool in problem.pools.items() if pool.spot]


def without_pools(problem: Problem, keys: Collection[str]) -> Problem:
    def left(name: str) -> dict[str, Pool]:
        return {
            each: pool for each, pool in problem.datacenters[name].pools.items() if pool_key(name, each) not in keys
        }

    if not keys:
        return problem
    return replace(problem, datacenters={n: replace(dc, pools=left(n)) for n, dc in problem.datacenters.items()})
