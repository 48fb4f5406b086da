"""The default solver: starts from the best quick plan, improves it until the time is up, and bounds it."""

from collections.abc import Sequence
from dataclasses import replace

from vsps.model.bill import least_cost
from vsps.model.plan import Plan, best_of, plan_for, scaled, served_part
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.auto.aggregation import Aggregation, should_aggregate
from vsps.solvers.auto.search import Search
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import Network
from vsps.solvers.packing import refit
from vsps.solvers.paper.joint import joint
from vsps.solvers.paper.nearest import nearest, protect_nearest
from vsps.solvers.redundancy.failover import protect
from vsps.solvers.redundancy.search import RedundantSearch
from vsps.solvers.shortage import serve_most


def auto(problem: Problem, budget: Budget, starts: Sequence[Plan] = ()) -> Plan:
    """`starts` may have been made for other demand or RTTs: only their splits and prices are used."""
    refitted = [refit(problem, scaled(start.routes, problem.demand_rps)) for start in starts]
    budget.charge(len(starts) * work.plan_pass(problem))
    greedy, baseline = joint(problem, budget), nearest(problem, budget)
    first = serve_most(problem, best_of([*refitted, greedy, baseline]), budget.share(0.5))
    prices = next((start.prices for start in starts if start.prices), {})
    plan = _improve(problem, first, prices, replace(budget.share(0.06), rounds=1) if problem.redundancy else budget)
    if not problem.redundancy:
        return plan
    share = budget.share(0.3)
    protected = [protect(problem, old, share, start.failover) for old, start in zip(refitted, starts, strict=True)]
    protected += [protect(problem, greedy, share), protect_nearest(problem, baseline, share)]
    best = best_of(protected if budget.spent else [*protected, protect(problem, plan, share)])
    bound = (plan.lower_bound or 0.0) if best.unserved == plan.unserved else 0.0
    if any(best.routes.values()) and not budget.spent:
        best = RedundantSearch(problem, best, plan, budget).run()
    return replace(
        best,
        prices=plan.prices,
        unserved_reasons=plan.unserved_reasons,
        lower_bound=best.lower_bound or bound,
    )


def _improve(problem: Problem, plan: Plan, prices: dict[str, float], budget: Budget) -> Plan:
    """In overload, the bound is on plans that serve each client as much as this one does."""
    served = served_part(replace(problem, redundancy=0) if problem.redundancy else problem, plan.unserved)
    floor = least_cost(served)
    if plan.cost_per_hour <= floor or budget.spent:
        return replace(plan, lower_bound=floor)
    network, start = Network(served), plan_for(served, plan.routes, plan.servers)
    budget.charge(work.setup(served))
    if aggregate := should_aggregate(network, budget):
        aggregation = Aggregation(served)
        budget.charge(4 * work.setup(served))
        routes, prices = aggregation.disaggregate(auto(aggregation.problem, budget.share(0.55)))
        start = best_of([start, refit(served, routes)])
    # With very many clients the plan comes from the aggregated problem, and the time left goes into the bound.
    found = Search(network, start, prices, budget).run(anneal=not aggregate)
    return replace(found, unserved=plan.unserved, unserved_reasons=plan.unserved_reasons)
