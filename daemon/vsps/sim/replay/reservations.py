"""How many more servers it would have paid to reserve, judged by the counts that a replay was billed for."""

from collections import Counter, defaultdict
from typing import NamedTuple

from vsps.model.problem import Datacenter, Problem
from vsps.sim.replay.run import Step


class Advice(NamedTuple):
    datacenter: str
    reserved: int
    # The share of the present reservation's server-hours that ran. None without a reservation.
    reserved_use: float | None
    reserve_more: int
    # Over the whole trace.
    saving: float


class Usage:
    """For each datacenter, the number of steps that it spent at each count."""

    def __init__(self, step_seconds: float) -> None:
        self._step_hours, self._steps = step_seconds / 3600, 0
        self._steps_at: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def add(self, step: Step) -> None:
        self._steps += 1
        for row in step.datacenters:
            self._steps_at[row.datacenter][row.billed] += 1

    def advice(self, problem: Problem, discount: float) -> list[Advice]:
        """`discount` is a share of the on-demand price. Present reservations are paid in any case, and so they stay."""
        concerned = (name for name, dc in problem.datacenters.items() if name in self._steps_at or dc.reserved.servers)
        return [self._advice(name, problem.datacenters[name], discount) for name in concerned]

    def _advice(self, name: str, dc: Datacenter, discount: float) -> Advice:
        steps_at, reserved = self._steps_at.get(name, Counter()), dc.reserved.servers
        # The nth server is worth reserving if it runs for a larger share of the time than is left of its price.
        paid_steps, running_steps, best = (1 - discount) * self._steps, 0, 0
        for count in sorted(steps_at, reverse=True):
            running_steps += steps_at[count]
            if running_steps > paid_steps * (1 + 1e-9):
                best = count
                break
        more = max(0, best - reserved) if dc.cost_per_hour else 0
        covered = sum(steps * dc.on_demand_cost(min(count, reserved + more)) for count, steps in steps_at.items())
        saving = (covered - more * dc.cost_per_hour * paid_steps) * self._step_hours
        used = sum(steps * min(count, reserved) for count, steps in steps_at.items())
        return Advice(name, reserved, used / (reserved * self._steps) if reserved else None, more, saving)
