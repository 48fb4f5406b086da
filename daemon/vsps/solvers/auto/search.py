"""The anytime search behind `auto`: annealing for the plan, Lagrangian ascent for the bound, a MIP to close the gap."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from vsps.model.arrays import Ints
from vsps.model.bill import fixed_cost
from vsps.model.evaluate import evaluate
from vsps.model.plan import Flows, Plan
from vsps.solvers import tuning, work
from vsps.solvers.bound.reduced_costs import cost_step, fix_and_solve, rounded_up
from vsps.solvers.bound.volume import VolumeAlgorithm, quick_bound
from vsps.solvers.budget import Budget
from vsps.solvers.kernel.router import FLEXIBLE, Cooling, Router, unserved_penalty
from vsps.solvers.lp.network import Network
from vsps.solvers.packing import refit


class Search:
    """Lowers the cost of a plan that serves all of the network's demand, and raises the lower bound."""

    def __init__(self, network: Network, plan: Plan, prices: Mapping[str, float], budget: Budget) -> None:
        self.network, self._incumbent, self._prices, self._budget = network, plan, prices, budget
        self._fixed, self._step = fixed_cost(network.problem), cost_step(network.problem)
        self._dual: VolumeAlgorithm | None = None
        self._proved = quick_bound(network)
        self._first_steps = tuning.ANNEAL_STEPS_PER_PAIR * len(network.pair_client)

    @property
    def _cost(self) -> float:
        return self._incumbent.cost_per_hour

    @property
    def _bound(self) -> float:
        return min(rounded_up(max(self._dual.bound if self._dual else 0.0, self._proved), self._step), self._cost)

    @property
    def _done(self) -> bool:
        return self._budget.done(self._cost, self._bound, self._fixed)

    def run(self, anneal: bool = True) -> Plan:
        budget = self._budget
        if self._prices or not anneal:
            # Earlier prices may prove at once that the earlier plan is still good.
            self._ascend(budget.share(0.2 if anneal else 1.0))
        if anneal and not self._done:
            servers = self.network.servers_of(self._incumbent)
            start = self._router.efficient_levels(self.network.mean_servers(servers))
            self._anneal(start, self._first_steps, 0, budget.share(tuning.FIRST_ANNEAL_SHARE))
            self._ascend(budget.share(0.6))
            self._improve()
        prices = self._dual.by_client() if self._dual else dict(self._prices)
        return replace(self._incumbent, lower_bound=self._bound, prices=prices)

    def _improve(self) -> None:
        """Ever longer runs of annealing, until several in a row have found nothing."""
        budget, idle = self._budget, 0
        for turn in budget.turns():
            if self._done or idle == tuning.IDLE_ROUNDS:
                return
            before = self._cost
            if self._dual and turn % 2:
                levels = self._dual.levels_at(0.75)
            else:
                levels = self.network.levels_of(self._incumbent.routes)
            steps = self._first_steps * min(2 ** (turn - 1), tuning.ANNEAL_MOST_GROWTH)
            # What is left after a few shares is too short to share again.
            self._anneal(levels, steps, turn, budget.share(0.6 if turn < 8 else 1.0))
            self._ascend(budget.share(0.3))
            idle = 0 if before - self._cost > budget.gap * (before - self._fixed) / 10 else idle + 1
            # Where annealing only creeps towards a distant bound, waiting for it to idle would leave the MIP no time.
            far = turn == 1 and not replace(budget, gap=tuning.MIP_EARLY_ABOVE_GAP).done(
                self._cost, self._bound, self._fixed
            )
            # A MIP solve has no rounds to count, so a budget of rounds leaves it out.
            if (idle == 1 or far) and self._dual and budget.rounds is None and not self._done:
                self._solve_restricted_mip(self._dual, turn)

    @cached_property
    def _router(self) -> Router:
        return Router(self.network, unserved_penalty(self.network, self._cost), self._budget)

    def _anneal(self, levels: Ints, steps: float, turn: int, budget: Budget) -> None:
        network, router = self.network, self._router
        servers = network.servers_of(self._incumbent)
        server_cost = network.server_cost(servers) or (self._cost - network.floor) / 100
        hot, cold = (server_cost * servers for servers in tuning.ANNEAL_TEMPERATURE)
        # Moving a reach shifts a share of a facility's load, so large facilities have high barriers.
        hot += server_cost * tuning.ANNEAL_HEAT_PER_SERVER * network.mean_servers(servers)
        router.start(levels, FLEXIBLE, budget)
        cooling = Cooling(steps, (hot, cold), tuning.ANNEAL_ROUNDING_WEIGHT)
        found = router.anneal(cooling, budget.seed + 7919 * turn, budget)
        if network.floor + found.cost < self._cost * (1 - 1e-9):
            self._offer(router.routes(found.levels, found.servers, budget))

    def _ascend(self, budget: Budget) -> None:
        if self._done and (self._dual or not self._prices):
            return
        if self._dual is None:
            # Building it cannot be interrupted.
            building = work.setup(self.network.problem) + work.bands(
                tuning.INITIAL_BANDS * len(self.network.facilities)
            )
            if self._budget.seconds_left < 2 * building:
                return
            self._dual = VolumeAlgorithm.warm(self.network, self._prices, budget.share(0.5))
            budget.charge(work.bands(len(self._dual.relaxation.bands)))
        self._dual.ascend(self._cost, budget)

    def _solve_restricted_mip(self, dual: VolumeAlgorithm, turn: int) -> None:
        # The MIP rarely finishes in a short time, which is better spent on annealing.
        budget = self._budget.share(0.15 if self._budget.seconds_left < 4 else 0.7)
        budget = budget.at_most(tuning.MIP_LEAST_SECONDS + tuning.MIP_SECONDS_PER_PAIR * len(self.network.pair_client))
        found = fix_and_solve(dual, self._cost - self._step / 2, replace(budget, seed=turn))
        self._proved = max(self._proved, found.bound)
        if found.flows is not None:
            self._offer(self.network.routes_of(found.flows))

    def _offer(self, routes: Flows) -> None:
        """What these routes leave unserved is placed greedily."""
        problem = self.network.problem
        plan = refit(problem, routes)
        self._budget.charge(2 * work.plan_pass(problem))
        if plan.cost_per_hour <= self._cost and not plan.unserved and evaluate(problem, plan).valid:
            self._incumbent = plan
