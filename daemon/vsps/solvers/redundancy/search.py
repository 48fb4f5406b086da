"""`auto` with `redundancy: 1`. It takes turns: reaches that suit the fleet, then the cheapest fleet for the reaches."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.model.bill import fixed_cost
from vsps.model.evaluate import evaluate
from vsps.model.plan import Flows, Plan, best_of, served_part
from vsps.model.problem import Problem
from vsps.solvers import tuning, work
from vsps.solvers.bound.reduced_costs import cost_step, rounded_up
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import Network
from vsps.solvers.redundancy.bound import floor_of, linear_bound, split_bound
from vsps.solvers.redundancy.failover import combine
from vsps.solvers.redundancy.master import Cut, Master
from vsps.solvers.redundancy.scenarios import Scenarios


class _Design(NamedTuple):
    """A fleet, and the reaches with which it serves each scenario. `cost` is beyond what is paid for in any case."""

    cost: float
    servers: Floats
    levels: list[Ints]


class RedundantSearch:
    """Improves a plan that is already protected, and bounds it. `unprotected` is the best plan without redundancy."""

    def __init__(self, problem: Problem, plan: Plan, unprotected: Plan, budget: Budget) -> None:
        self._problem, self._plan, self._budget = problem, plan, budget
        self._unprotected_bound = (unprotected.lower_bound or 0.0) if unprotected.unserved == plan.unserved else 0.0
        network = Network(problem)
        self._scenarios = Scenarios(network, plan, budget.share(0.25))
        self._bound = self._floor = floor_of(self._scenarios)
        self._fixed = fixed_cost(served_part(problem, plan.unserved))
        self._cuts: list[Cut] = []
        self._fractional = self._whole = _Design(math.inf, network.servers_of(unprotected).astype(float), [])

    def run(self) -> Plan:
        # Turning a design into routes for every loss, and checking them, cannot be cut short.
        finishing = len(self._scenarios.all) * work.plan_pass(self._problem) * tuning.REDUNDANT_FINISH_PASSES
        left = self._budget.seconds_left
        self._search(self._budget.at_most(max(left - finishing, left / 2)))
        plan = best_of(filter(None, [self._plan_of(self._whole), self._plan]))
        bound = max(self._unprotected_bound, self._bound if self._serves_all_scenarios(plan) else 0.0)
        return replace(plan, lower_bound=min(rounded_up(bound, cost_step(self._problem)), plan.cost_per_hour))

    def _search(self, budget: Budget) -> None:
        scenarios, random = self._scenarios, np.random.default_rng(budget.seed)
        start = self._fractional.servers
        if linear := linear_bound(scenarios, scenarios.network.servers_of(self._plan).astype(float), budget.share(0.3)):
            self._bound, start, self._cuts = linear
        self._turn(start, 0, budget.share(0.6))
        idle, split = 0, False
        for turn in budget.turns():
            if idle == tuning.REDUNDANT_IDLE_ROUNDS or self._done(budget):
                break
            before = self._whole.cost
            self._restore(self._fractional)
            self._turn(self._perturbed(start, random), turn, budget)
            idle = 0 if self._whole.cost < before * (1 - budget.gap) else idle + 1
            if turn == 2:
                split = self._raise_bound(budget.share(0.6))
        if not split:
            self._raise_bound(budget)

    def _perturbed(self, cheapest: Floats, random: np.random.Generator) -> Floats:
        """A fleet between the best and the relaxation's. It is too small, so that reaches have a reason to improve."""
        servers = self._fractional.servers
        size = servers.sum() * (1 - np.exp(random.uniform(*np.log(tuning.REDUNDANT_SQUEEZE))))
        # A shift to cheaper facilities only pays once all the scenarios have changed their reaches for it.
        servers = servers + random.uniform(0, tuning.REDUNDANT_MOST_SHIFT) * (cheapest - servers)
        fleet: Floats = servers * size / max(servers.sum(), 1e-9)
        return fleet

    def _done(self, budget: Budget) -> bool:
        bound = rounded_up(max(self._bound, self._unprotected_bound), cost_step(self._problem))
        return budget.done(self._floor + self._whole.cost, bound, self._fixed)

    def _raise_bound(self, budget: Budget) -> bool:
        """The slower bound, unless the quick one is close already. Returns whether it was tried."""
        if self._done(replace(budget, gap=max(budget.gap, tuning.SPLIT_BOUND_ABOVE_GAP))):
            return False
        scenarios, best = self._scenarios, self._fractional
        traffic = best.cost - scenarios.fleet_cost(best.servers)
        self._bound = max(self._bound, split_bound(scenarios, best.servers, traffic, budget))
        return True

    def _turn(self, servers: Floats, turn: int, budget: Budget) -> None:
        scenarios = self._scenarios
        servers = np.clip(servers, scenarios.fewest, scenarios.limits)
        if turn:
            scenarios.adapt(servers, turn, budget.share(0.3))
        enough = scenarios.enough(servers, budget)
        master = Master(scenarios, self._cuts)
        master.cut_off(servers, enough, tuning.BENDERS_TOLERANCE_SERVERS, budget)
        design = self._design(master.fractional_fleet(enough, budget.share(0.85)), budget)
        # Taking a slightly dearer design lets the search move along a plateau.
        if design.cost < self._fractional.cost * 1.001:
            self._fractional = design
        if design.cost < self._whole.cost:
            whole = self._design(master.whole_fleet(design.servers, budget.share(0.3)), budget, whole=True)
            self._whole = min(self._whole, whole, key=lambda design: design.cost)

    def _design(self, servers: Floats, budget: Budget, whole: bool = False) -> _Design:
        scenarios = self._scenarios
        cost = scenarios.fleet_cost(servers, whole) + scenarios.traffic_cost(servers, budget)
        return _Design(cost, servers, [scenario.levels for scenario in scenarios.all])

    def _restore(self, design: _Design) -> None:
        for scenario, levels in zip(self._scenarios.all, design.levels, strict=True):
            scenario.levels = levels

    def _plan_of(self, design: _Design) -> Plan | None:
        self._restore(design)
        routes: dict[str | None, Flows] = self._scenarios.routes(design.servers, self._budget)
        plan = combine(self._problem, routes)
        return plan if evaluate(self._problem, plan).valid else None

    def _serves_all_scenarios(self, plan: Plan) -> bool:
        """The bound is on plans that serve each client as much as the scenarios ask."""
        network = self._scenarios.network
        for scenario in self._scenarios.all:
            lost = "" if scenario.lost is None else network.facilities[scenario.lost].name
            unserved = (plan.failover or {}).get(lost, plan).unserved
            short = np.array([unserved.get(client, 0.0) for client in network.clients])
            if (network.demand * (1 + 1e-7) - short < scenario.demand).any():
                return False
        return True
