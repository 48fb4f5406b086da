"""When a greedy plan leaves demand unserved: serve the most that can be served, and say why not more."""

from dataclasses import replace
from random import Random

import numpy as np

from vsps.model.arrays import Floats
from vsps.model.evaluate import evaluate
from vsps.model.plan import Plan, plan_for
from vsps.model.problem import MOST_SERVERS, Problem
from vsps.model.wording import some
from vsps.solvers import tuning, work
from vsps.solvers.bound.reduced_costs import fix_and_solve
from vsps.solvers.bound.volume import VolumeAlgorithm
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution
from vsps.solvers.lp.network import Network
from vsps.solvers.lp.reach_search import Choice, ReachSearch


def serve_most(problem: Problem, plan: Plan, budget: Budget) -> Plan:
    """The plan itself, or one that leaves less unserved; with a reason for each client still short."""
    if not plan.unserved:
        return plan
    proved = False
    if not budget.spent and any(problem.usable[client] for client in plan.unserved):
        search = _Search(replace(problem, redundancy=0), plan)
        budget.charge(2 * work.setup(problem))
        search.run(budget)
        plan, proved = search.plan, search.bound > 1e-7 * float(search.network.demand.sum())
    return replace(plan, unserved_reasons={client: reason(problem, client, proved) for client in plan.unserved})


def reason(problem: Problem, client: str, proved: bool) -> str:
    """`proved` says that no plan serves everyone who can be reached."""
    if not problem.allowed[client]:
        return "it has no RTT to any datacenter that it may use"
    if not problem.usable[client]:
        dc, rtt = next(iter(problem.allowed[client].items()))
        if problem.datacenters[dc].limit == 0:
            return f"its nearest datacenter, {dc}, may run no servers, and no other can meet the SLA"
        return f"no datacenter can meet the SLA of {problem.sla_ms:g} ms; the nearest, {dc}, is {rtt:g} ms away"
    names = list(problem.usable[client])
    listed = some(names, 5)
    if proved:
        capped = any(problem.datacenters[name].max_servers is not None for name in names)
        limit = "max_servers" if capped else f"the limit of {MOST_SERVERS:,} servers a datacenter"
        return f"demand exceeds what {limit} allows in its reach ({listed})"
    return f"no room was found in its reach ({listed}) within the time limit; a plan may still exist"


class _Search:
    """Minimises the req/s left unserved, with every facility fixed at its largest useful size and at no cost."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self.plan, self.bound = problem, plan, 0.0
        fleet = {facility.name: facility.most_useful(facility.levels - 1) for facility in Network(problem).facilities}
        self.network = Network(problem.with_fleet(fleet))

    def _short_rps(self, plan: Plan) -> float:
        return sum(rps for client, rps in plan.unserved.items() if self._problem.usable[client])

    def _offer(self, flows: Floats | None) -> None:
        if flows is not None:
            plan = plan_for(self._problem, self.network.routes_of(flows))
            better = self._short_rps(plan) < self._short_rps(self.plan) * (1 - 1e-6)
            if better and evaluate(self._problem, plan).valid:
                self.plan = plan

    def _done(self, budget: Budget) -> bool:
        return budget.spent or self._short_rps(self.plan) <= self.bound * (1 + budget.gap)

    def run(self, budget: Budget) -> None:
        network, random = self.network, Random(budget.seed)
        reaches = ReachSearch(Distribution(network, 1.0, penalty=1.0))

        def descend(levels: list[int]) -> None:
            reaches.move_to([Choice(level) for level in levels], budget)
            reaches.descend(random, budget.share(0.5))
            self._offer(reaches.flows(budget))
            budget.charge(work.plan_pass(self._problem))

        descend(network.levels_of(self.plan.routes))
        if self._done(budget):
            return
        dual = VolumeAlgorithm(network, np.maximum(reaches.prices, 0.0), ceiling=1.0)
        budget.charge(work.bands(len(dual.relaxation.bands)))
        for turn in range(
            tuning.SHORTAGE_ROUNDS if budget.rounds is None else min(tuning.SHORTAGE_ROUNDS, budget.rounds)
        ):
            dual.ascend(self._short_rps(self.plan), budget.share(0.3))
            self.bound = max(self.bound, dual.bound)
            if self._done(budget):
                return
            if turn % 3 == 1:
                found = fix_and_solve(dual, self._short_rps(self.plan), budget.share(0.7), penalty=1.0)
                self.bound = max(self.bound, found.bound)
                self._offer(found.flows)
            else:
                descend([random.choices(list(s), list(s.values()))[0] for s in dual.level_shares()])
