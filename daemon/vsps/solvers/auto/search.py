"""The anytime search behind `auto`: Lagrangian ascent for the bound, local search and annealing for the plan."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from random import Random

import numpy as np

from vsps.model.arrays import Floats
from vsps.model.evaluate import evaluate
from vsps.model.plan import Flows, Plan, plan_for, restricted
from vsps.solvers import tuning, work
from vsps.solvers.auto.annealing import Annealing
from vsps.solvers.auto.cuts import CutPool
from vsps.solvers.bound.reduced_costs import cost_step, fix_and_solve, rounded_up
from vsps.solvers.bound.volume import VolumeAlgorithm
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution
from vsps.solvers.lp.network import Network
from vsps.solvers.lp.reach_search import Choice, ReachSearch
from vsps.solvers.packing import refit


class Search:
    """Lowers the cost of a plan that serves all of the network's demand, and raises the lower bound."""

    def __init__(self, network: Network, plan: Plan, prices: Mapping[str, float], budget: Budget) -> None:
        self.network, self._incumbent, self._budget = network, plan, budget
        # With very many clients the plan comes from the aggregated problem, and the time goes into the bound.
        self._bound_share = 0.4 if len(network.clients) <= tuning.AGGREGATE_ABOVE_CLIENTS else 1.0
        self._dual = VolumeAlgorithm.warm(network, prices, budget.share(self._bound_share / 2))
        self._step, self._proved = cost_step(network.problem), 0.0
        budget.charge(work.setup(network.problem) + work.bands(len(self._dual.relaxation.bands)))

    @property
    def _cost(self) -> float:
        return self._incumbent.cost_per_hour

    @property
    def _bound(self) -> float:
        return min(rounded_up(max(self._dual.bound, self._proved), self._step), self._cost)

    def run(self, decompose: bool = True) -> Plan:
        budget = self._budget
        if not self._done(budget):
            self._dual.ascend(self._cost, budget.share(self._bound_share))
        random, large = (
            Random(budget.seed),
            decompose and len(self.network.pair_facility) > tuning.DECOMPOSE_ABOVE_PAIRS,
        )
        if not self._done(budget):
            starts = [self._dual.levels_at(quantile) for quantile in (0.5, 0.75, 0.9)]
            self._descend(starts, random, budget.share(0.25 if large else 0.5))
            (self._improve_by_cluster if large else self._improve)(random, budget)
        return replace(self._incumbent, lower_bound=self._bound, prices=self._dual.by_client())

    def _done(self, budget: Budget) -> bool:
        return budget.spent or self._cost <= self._bound * (1 + budget.gap)

    def _improve_by_cluster(self, random: Random, budget: Budget) -> None:
        """Every LP solve is slow at this size, so search one cluster at a time, with its present traffic."""
        problem, prices = self.network.problem, self._dual.by_client()
        seconds = budget.seconds_left / tuning.CLUSTERS_PER_BUDGET
        for turn in budget.turns():
            if self._done(budget):
                return
            cluster = self._cluster(self.network.servers_of(self._incumbent), random)
            datacenters = {
                (name := self.network.facilities[index].name): problem.datacenters[name] for index in cluster
            }
            inside = restricted(self._incumbent.routes, datacenters)
            demand = {client: sum(split.values()) for client, split in inside.items() if split}
            part = replace(problem, datacenters=datacenters, demand_rps=demand)
            before = plan_for(part, inside)
            budget.charge(3 * work.plan_pass(problem))
            if before.cost_per_hour and demand:
                brief = replace(budget.at_most(seconds), rounds=tuning.ROUNDS_PER_CLUSTER, seed=turn)
                after = Search(Network(part), before, prices, brief).run(decompose=False).routes
                outside = restricted(self._incumbent.routes, problem.datacenters.keys() - datacenters.keys())
                self._offer({client: split | after.get(client, {}) for client, split in outside.items()})

    def _improve(self, random: Random, budget: Budget) -> None:
        level_shares = self._dual.level_shares()
        idle, stall_limit = 0, min(tuning.STALL_ROUNDS_BEFORE_MIP, len(level_shares) // 2)
        for turn in budget.turns():
            if self._done(budget):
                return
            before = self._cost
            # A MIP solve has no rounds to count, so a budget of rounds leaves it out.
            if idle >= stall_limit and budget.rounds is None:
                # The MIP rarely finishes in a short time, which is better spent on annealing.
                self._solve_restricted_mip(replace(budget.share(0.15 if budget.seconds_left < 4 else 0.7), seed=turn))
                stall_limit = 4 * stall_limit + 4
            elif idle and turn % tuning.ROUNDS_PER_RESTART == 0:
                self._dual.ascend(self._cost, budget.share(0.2))
                levels = [random.choices(list(shares), list(shares.values()))[0] for shares in level_shares]
                self._descend([levels], random, budget.share(0.25))
            else:
                self._anneal(self._incumbent, random, budget)
            idle = 0 if self._cost < before else idle + 1

    def _offer_flows(self, flows: Floats | None) -> Plan | None:
        return None if flows is None else self._offer(self.network.routes_of(flows))

    def _offer(self, routes: Flows) -> Plan | None:
        """Returns the plan for these routes if it is valid. What they leave unserved is placed greedily."""
        problem = self.network.problem
        plan = refit(problem, routes)
        if plan.unserved or not evaluate(problem, plan).valid:
            return None
        if plan.cost_per_hour <= self._cost:
            self._incumbent = plan
        return plan

    @cached_property
    def _reaches(self) -> ReachSearch:
        typical = self._cost / float(self.network.demand.sum())
        lp = Distribution(
            self.network, typical, tuning.UNSERVED_PENALTY_FACTOR * max(typical, float(self._dual.prices.max()))
        )
        return ReachSearch(lp, self._dual.level_shares())

    @cached_property
    def _cuts(self) -> CutPool:
        return CutPool(self.network)

    def _descend(self, starts: list[list[int]], random: Random, budget: Budget) -> None:
        def value_at(levels: list[int]) -> float:
            self._reaches.move_to([Choice(level) for level in levels], budget)
            return self._reaches.value

        value_at(min(starts, key=value_at))
        self._reaches.descend(random, budget.share(0.9))
        if self._reaches.value < self._cost or len(starts) > 1:
            plan = self._offer_flows(self._reaches.flows(budget))
            # With whole servers it is dearer than the incumbent, but its LP value is lower, so anneal from it.
            if plan and plan is not self._incumbent and self._reaches.value < self._cost and budget.rounds != 1:
                self._anneal(plan, random, budget)

    def _anneal(self, plan: Plan, random: Random, budget: Budget) -> None:
        network, level_shares = self.network, self._dual.level_shares()
        servers = network.servers_of(plan)
        hints = {index: level_shares[index] for index in self._cluster(servers, random)}
        generator = np.random.default_rng(random.getrandbits(32))
        chains = Annealing(self._cuts, network.levels_of(plan.routes), servers, hints, generator)
        self._offer_flows(chains.run(budget))
        budget.charge(work.plan_pass(network.problem))

    def _cluster(self, servers: list[int], random: Random) -> list[int]:
        """Facilities that could take each other's traffic, starting from a random one that runs servers."""
        running = np.array(servers) > 0
        cluster = random.choices(range(len(servers)), (running + 1e-6).tolist())
        affinity = np.array([random.uniform(0.1, 1.0) for _ in servers]) * (0.5 + running)
        shared = np.zeros(len(servers))
        for _ in range(random.choice(tuning.CLUSTER_SIZES) - 1):
            shared += self.network.neighbours_of(cluster[-1])
            shared[cluster] = -math.inf
            if shared.max() <= 0:
                break
            cluster.append(int((shared * affinity).argmax()))
        return cluster

    def _solve_restricted_mip(self, budget: Budget) -> None:
        found = fix_and_solve(self._dual, self._cost - self._step / 2, budget)
        self._proved = max(self._proved, found.bound)
        self._offer_flows(found.flows)
