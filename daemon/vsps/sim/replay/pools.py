"""What each pool ran, cost and lost in a replay."""

from collections import Counter, defaultdict
from typing import NamedTuple

from vsps.model.bill import fleet_bill
from vsps.model.problem import Problem
from vsps.sim.replay.run import Step
from vsps.sim.stock import Stock, spot_pools


class PoolUse(NamedTuple):
    # DC/POOL, or DC for a datacenter's own servers.
    pool: str
    spot: bool
    mean_servers: float
    cost: float
    # The share of the time for which it could be had, and how often it was taken away while it had servers.
    in_stock: float
    losses: int


class PoolTally:
    def __init__(self, problem: Problem, stock: Stock, step_seconds: float) -> None:
        self._problem, self._stock, self._step_hours, self._steps = problem, stock, step_seconds / 3600, 0
        self._steps_at: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._lacking, self._losses = Counter[str](), Counter[str]()

    def add(self, step: Step) -> None:
        self._steps += 1
        self._lacking.update(self._stock.lacking(step.seconds))
        self._losses.update(step.lost)
        for row in step.datacenters:
            self._steps_at[row.datacenter][row.billed] += 1

    def uses(self) -> list[PoolUse]:
        """Their costs add up to the bill without its traffic."""
        spot, uses = set(spot_pools(self._problem)), []
        for key, pool in self._problem.all_pools.items():
            steps_at = self._steps_at[key] + Counter({0: self._steps - self._steps_at[key].total()})
            servers = sum(count * steps for count, steps in steps_at.items()) / self._steps
            cost = sum(fleet_bill({key: pool}, {key: count}).total * steps for count, steps in steps_at.items())
            in_stock = 1 - self._lacking[key] / self._steps
            uses.append(PoolUse(key, key in spot, servers, cost * self._step_hours, in_stock, self._losses[key]))
        return uses
