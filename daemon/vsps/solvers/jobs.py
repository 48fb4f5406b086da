"""The daemon's two solves, and the figures that it shows beside them. Replay runs the same functions."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from vsps.model.bill import least_cost
from vsps.model.plan import Plan, served_part
from vsps.model.problem import Problem
from vsps.solvers.bound.reduced_costs import cost_step, rounded_up
from vsps.solvers.bound.volume import VolumeAlgorithm
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import Network
from vsps.solvers.solve import run

# Moves smaller than `min_saving` are not made, so the last tenths of a percent are not worth solving for.
_THOROUGH_GAP = 0.005
_BOUND_ROUNDS = 10
# The cycle waits for the bound, which is only shown. Its prices carry over, so it tightens from cycle to cycle.
_BOUND_SECONDS = 0.2
LEAST_SECONDS = 1.0

# `Budget.of` for the clock, or `Budget.of_work` for results that repeat.
Budgeting = Callable[[float, float, int | None], Budget]


def fast_limit(cycle_seconds: float) -> float:
    return max(LEAST_SECONDS, cycle_seconds / 2)


def fast(problem: Problem, seconds: float, budgeting: Budgeting = Budget.of) -> Plan:
    return run(problem, "joint", budgeting(seconds, 0.01, 2))


def thorough(
    problem: Problem,
    seconds: float,
    starts: Sequence[Plan],
    rounds: int | None = None,
    budgeting: Budgeting = Budget.of,
) -> list[Plan]:
    """WSC-Opt's plan, then `auto`'s improvement on it and on `starts`."""
    budget = budgeting(seconds, _THOROUGH_GAP, rounds)
    covered = run(problem, "wsc-opt", budget.share(0.3))
    return [covered, run(problem, "auto", budget, [*starts, covered])]


@dataclass(frozen=True)
class Baselines:
    """For one problem: the nearest-DC plan, and a bound on plans that serve as much as the fast plan."""

    nearest: Plan
    lower_bound: float
    prices: dict[str, float]


def baselines(
    problem: Problem, plan: Plan, seconds: float, prices: Mapping[str, float], with_bound: bool = True
) -> Baselines:
    """Any prices give a valid bound, so the last ones only need a few steps on the present inputs."""
    deadline = time.monotonic() + seconds
    nearest = run(problem, "nearest", Budget(deadline, gap=0.01, rounds=1).share(0.4))
    budget = Budget(deadline, rounds=_BOUND_ROUNDS).share(0.4).at_most(_BOUND_SECONDS)
    bound = bound_under(problem, plan, prices, budget) if with_bound else (0.0, dict(prices))
    return Baselines(replace(nearest, failover=None), *bound)


def bound_under(
    problem: Problem, plan: Plan, prices: Mapping[str, float], budget: Budget
) -> tuple[float, dict[str, float]]:
    """A lower bound on serving what the plan serves, and the prices that prove it. It ignores redundancy."""
    network = Network(served_part(replace(problem, redundancy=0), plan.unserved))
    if not network.facilities or not plan.cost_per_hour:
        return least_cost(network.problem), {}
    search = VolumeAlgorithm.warm(network, prices, budget)
    search.ascend(plan.cost_per_hour, budget)
    return rounded_up(search.bound, cost_step(problem)), search.by_client()
