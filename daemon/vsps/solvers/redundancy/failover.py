"""Gives any plan the spare servers and the routes to survive the loss of one datacenter."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from vsps.model.bill import bill_of
from vsps.model.plan import Failover, Flows, Plan, plan_for, restricted, scaled, settle
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.shortage import serve_most


def protect(
    problem: Problem,
    plan: Plan,
    budget: Budget,
    earlier: Mapping[str, Failover] | None = None,
    reroute: Callable[[Problem], Plan] | None = None,
) -> Plan:
    """Lose each datacenter in turn, and add what the others then lack. Later losses reuse those spares.

    `earlier` failover routes are kept where they still fit. `reroute` solves each loss afresh instead.
    """
    if not problem.redundancy:
        return plan
    servers, failover = dict(plan.servers), {}
    while waiting := [dc for dc, count in servers.items() if count and dc not in failover]:
        lost = max(waiting, key=servers.__getitem__)
        left = problem.without(lost).with_at_least(servers)
        if earlier and lost in earlier:
            start = scaled(earlier[lost].routes, problem.demand_rps)
        elif any(lost in split for split in plan.routes.values()):
            start = restricted(plan.routes, left.datacenters)
        else:
            failover[lost] = Failover(plan.routes, plan.unserved)
            continue
        # Past the deadline each loss still gets valid routes, but no search for a better fit.
        first = reroute(left) if reroute else refit(left, start, evict=not budget.spent)
        budget.charge(2 * work.plan_pass(left))
        after = serve_most(left, first, budget.share(1 / len(waiting)))
        servers.update(after.servers)
        failover[lost] = Failover(after.routes, after.unserved)
    cost = bill_of(problem, servers, plan.routes).total
    return replace(plan, servers=servers, cost_per_hour=cost, failover=failover, lower_bound=None)


def combine(problem: Problem, routes: Mapping[str | None, Flows]) -> Plan:
    """The fewest servers for these routes by lost datacenter; None stands for no loss."""
    plan = plan_for(problem, routes[None])
    needs = {lost: plan_for(problem, after).servers for lost, after in routes.items() if lost is not None}
    servers, failover = dict(plan.servers), {}
    while waiting := [dc for dc, count in servers.items() if count and dc not in failover]:
        for lost in waiting:
            failover[lost] = Failover(*settle(problem, routes.get(lost, routes[None])))
            servers = {dc: max(count, needs.get(lost, servers)[dc]) for dc, count in servers.items()}
    return replace(plan, servers=servers, cost_per_hour=bill_of(problem, servers, plan.routes).total, failover=failover)


def exposed_clients(problem: Problem) -> dict[str, str]:
    """The clients that only one datacenter can serve, each with that datacenter."""
    return {client: next(iter(dcs)) for client, dcs in problem.usable.items() if len(dcs) == 1}
