"""`auto` with `redundancy: 1`: finds spare capacity that serves in every failure, and bounds its cost."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from random import Random

import numpy as np

from vsps.model.evaluate import evaluate
from vsps.model.plan import Flows, Plan, best_of, served_part
from vsps.model.problem import Problem
from vsps.solvers import tuning, work
from vsps.solvers.bound.reduced_costs import cost_step, rounded_up
from vsps.solvers.bound.volume import VolumeAlgorithm, initial_prices
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution
from vsps.solvers.lp.network import CLOSED, Network
from vsps.solvers.lp.reach_search import Choice, ReachSearch
from vsps.solvers.redundancy.failover import combine
from vsps.solvers.redundancy.shared_fleet import SharedFleet, extensive_form, merge_routes, split_routes


class _Failure:
    """Answers whether a fleet carries the demand after one loss, moving reaches to make it fit."""

    def __init__(self, problem: Problem) -> None:
        self._network = Network(problem)
        self._search = ReachSearch(Distribution(self._network, 1.0, penalty=1.0))
        self._enough = 1e-9 * float(self._network.demand.sum())

    def reroute(self, routes: Flows, servers: Mapping[str, int], random: Random, budget: Budget) -> Flows | None:
        network, search = self._network, self._search
        search.move_to(
            list(map(Choice, network.levels_of(routes), [servers[s.name] for s in network.facilities])), budget
        )
        if search.value > self._enough:
            search.descend(random, budget)
        flows = search.flows(budget) if search.value <= self._enough else None
        return None if flows is None else network.routes_of(flows)


class RedundantSearch:
    """Each failure must serve what it serves in the starting plan."""

    def __init__(self, problem: Problem, plan: Plan, bound: float) -> None:
        self._problem, self._incumbent, self._bound = problem, plan, bound
        self._scenarios: dict[str | None, Problem] = {None: served_part(replace(problem, redundancy=0), plan.unserved)}
        for lost in {dc: None for dcs in problem.usable.values() for dc in dcs}:
            after = (plan.failover or {}).get(lost, plan)
            left = served_part(problem.without(lost), after.unserved)
            if any(left.demand_rps.values()):
                self._scenarios[lost] = left
        self._failures: dict[str | None, _Failure] = {}
        self._tightest_first = list(self._scenarios)

    def run(self, budget: Budget) -> Plan:
        random = Random(budget.seed)
        budget.charge(len(self._scenarios) * work.plan_pass(self._problem))
        pairs = sum(map(len, self._problem.usable.values()))
        if pairs * len(self._scenarios) <= tuning.SHARED_LP_MAX_TRIPLES:
            self._share_spares(random, budget)
        self._trim(self._incumbent, random, budget)
        return replace(self._incumbent, lower_bound=min(self._bound, self._incumbent.cost_per_hour))

    def _done(self, budget: Budget) -> bool:
        return budget.spent or self._incumbent.cost_per_hour <= self._bound * (1 + budget.gap)

    def _routes_of(self, plan: Plan) -> dict[str | None, Flows]:
        failover = plan.failover or {}
        return {lost: failover[lost].routes if lost in failover else plan.routes for lost in self._scenarios}

    def _offer(self, routes: Mapping[str | None, Flows]) -> Plan | None:
        nothing_left: dict[str | None, Flows] = {lost: {} for lost in self._incumbent.failover or ()}
        plan = combine(self._problem, nothing_left | dict(routes))
        if not evaluate(self._problem, plan).valid:
            return None
        self._incumbent = best_of([self._incumbent, plan])
        return plan

    def _share_spares(self, random: Random, budget: Budget) -> None:
        """Local search on the shared LP's reaches: from wide ones first, then from perturbations of the incumbent's."""
        network = Network(extensive_form(self._scenarios))
        typical = self._incumbent.cost_per_hour * len(self._scenarios) / float(network.demand.sum())
        penalty = tuning.UNSERVED_PENALTY_FACTOR * max(typical, float(np.median(initial_prices(network))))
        lp = SharedFleet(network, typical, penalty)
        budget.charge(2 * work.setup(network.problem))
        level_shares = self._raise_bound(lp, penalty, budget.share(0.2))
        search, levels, lowest = ReachSearch(lp, level_shares), _widest_efficient_levels(network), math.inf
        for _ in range(
            tuning.SHARED_LP_RESTARTS if budget.rounds is None else min(tuning.SHARED_LP_RESTARTS, budget.rounds)
        ):
            search.move_to([Choice(level) for level in levels], budget)
            search.descend(random, budget.share(0.55))
            flows = search.flows(budget)
            if flows is None or self._done(budget):
                return
            routes = split_routes(network.routes_of(flows), len(self._scenarios))
            plan = self._offer(dict(zip(self._scenarios, routes, strict=True)))
            if plan and search.value < lowest * 1.001:
                self._trim(plan, random, budget.share(0.8))
            lowest = min(lowest, search.value)
            levels = network.levels_of(merge_routes(list(self._routes_of(self._incumbent).values())))
            for index, facility in enumerate(network.facilities):
                if random.random() < 0.3:
                    levels[index] = random.randint(levels[index], facility.levels - 1)

    def _raise_bound(self, lp: SharedFleet, penalty: float, budget: Budget) -> list[dict[int, float]]:
        """However the costs are split among the failures, their separate optima add up to a bound.

        Returns the share of each level in those optima.
        """
        relaxed = lp.relaxed_prices(penalty, budget.share(0.5))
        if relaxed is None:
            return [{CLOSED: 1.0} for _ in lp.network.facilities]
        dual = VolumeAlgorithm(Network(extensive_form(self._scenarios, lp.cost_split(relaxed[1]))), relaxed[0])
        budget.charge(work.setup(dual.network.problem) + work.bands(len(dual.relaxation.bands)))
        dual.ascend(self._incumbent.cost_per_hour, budget)
        self._bound = max(self._bound, rounded_up(dual.bound, cost_step(self._problem)))
        return dual.level_shares()

    def _trim(self, plan: Plan, random: Random, budget: Budget) -> None:
        """Drop servers, or swap them for cheaper ones, while every failure can still be routed."""
        rejected: set[tuple[str, str | None]] = set()
        while not self._done(budget):
            for move in self._moves(plan):
                if move not in rejected and not budget.spent:
                    rejected.add(move)
                    routes = self._reroute_all(plan, *move, random, budget)
                    if routes:
                        budget.charge(len(routes) * work.plan_pass(self._problem))
                    if routes and (trimmed := self._offer(routes)) and trimmed.cost_per_hour < plan.cost_per_hour:
                        rejected.remove(move)
                        plan = trimmed
                        break
            else:
                return

    def _moves(self, plan: Plan) -> Iterator[tuple[str, str | None]]:
        dcs = self._problem.datacenters
        dearest = sorted((n for n in dcs if plan.servers[n] > dcs[n].min_servers), key=lambda n: -dcs[n].cost_per_hour)
        yield from ((name, None) for name in dearest)
        growable = [name for name, dc in dcs.items() if 0 < plan.servers[name] < dc.limit]
        for name in dearest:
            near = {dc for usable in self._problem.usable.values() if name in usable for dc in usable}
            yield from ((name, to) for to in growable if to in near and dcs[to].cost_per_hour < dcs[name].cost_per_hour)

    def _reroute_all(
        self, plan: Plan, smaller: str, larger: str | None, random: Random, budget: Budget
    ) -> dict[str | None, Flows] | None:
        servers = {dc: count - (dc == smaller) + (dc == larger) for dc, count in plan.servers.items()}
        routes = self._routes_of(plan)
        for lost in list(self._tightest_first):
            if lost not in self._failures:
                self._failures[lost] = _Failure(self._scenarios[lost])
                budget.charge(work.setup(self._scenarios[lost]))
            rerouted = self._failures[lost].reroute(routes[lost], servers, random, budget)
            if rerouted is None:
                self._tightest_first.remove(lost)
                self._tightest_first.insert(0, lost)
                return None
            routes[lost] = rerouted
            budget.charge(work.plan_pass(self._problem))
        return routes


def _widest_efficient_levels(network: Network) -> list[int]:
    """For each facility, the farthest level that keeps most of its capacity."""
    levels = []
    for facility in network.facilities:
        servers = max(facility.fewest_open, facility.most_useful(0), facility.most_useful(facility.levels // 2) // 2)
        enough = 0.85 * facility.capacity(0, servers)
        levels.append(
            max((k for k in range(facility.levels) if facility.capacity(k, servers) >= enough), default=CLOSED)
        )
    return levels
