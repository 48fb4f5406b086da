"""Gives any plan the spare servers and the routes to survive the loss of one datacenter.

A loss disturbs few clients. All others keep the very split objects of the normal routes, and cost no work.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

from vsps.model.bill import bill_of
from vsps.model.loads import ChangedLoads
from vsps.model.plan import Failover, Flows, Plan, changes, plan_for, scaled, settle, unshared
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.packing import Packing
from vsps.solvers.shortage import serve_most

# From the lost datacenter and the servers bought so far, to where the traffic goes; None if nothing has to move.
Rerouting = Callable[[str, Mapping[str, int]], Packing | None]


def protect(problem: Problem, plan: Plan, budget: Budget, earlier: Mapping[str, Failover] | None = None) -> Plan:
    """Lose each datacenter in turn, and add what the others then lack. Later losses reuse those spares.

    `earlier` failover routes are kept where they still fit. A client that a loss did not move follows the plan.
    """
    if not problem.redundancy:
        return plan
    normal, undisturbed = Packing(problem), _undisturbed(problem, earlier or {})
    normal.adopt(plan.routes)

    def reroute(lost: str, servers: Mapping[str, int]) -> Packing | None:
        kept = (earlier or {}).get(lost)
        if not kept and not normal.loads.load_rps.get(lost):
            return None
        left = normal.without(lost, servers)
        if kept:
            moved = {client: kept.routes.get(client, {}) for client in unshared(kept.routes, undisturbed)}
            left.adopt({client: {} for client in moved} | scaled(moved, problem.demand_rps))
        # Past the deadline each loss still gets valid routes, but no search for a better fit.
        left.place_all(0 if budget.spent else math.inf)
        return left

    return protect_by(problem, plan, budget, reroute)


def protect_by(problem: Problem, plan: Plan, budget: Budget, reroute: Rerouting) -> Plan:
    """`protect`, with the caller's way of placing the traffic after each loss."""
    servers, failover = dict(plan.servers), {}
    budget.charge(work.plan_pass(problem))
    pass_each = work.plan_pass(problem) / max(1, len(problem.demand_rps))
    while waiting := [dc for dc, count in servers.items() if count and dc not in failover]:
        lost = max(waiting, key=servers.__getitem__)
        left = reroute(lost, servers)
        if left is None:
            failover[lost] = Failover(plan.routes, plan.unserved)
            continue
        moved = changes(plan.routes, left.routes)
        budget.charge(2 * pass_each * len(moved))
        after = _settled(problem, plan, moved)
        needs = {dc: left.loads.servers(dc, count) for dc, count in left.servers.items() if count > servers[dc]}
        if not budget.spent and (stuck := list(filter(left.nearest, after.unserved))):
            near = _around(problem, stuck, lost).with_at_least(servers)
            found = serve_most(near, plan_for(near, after.routes, left.servers), budget.share(1 / len(waiting)))
            after = _settled(problem, plan, moved | found.routes)
            needs |= found.servers
        servers.update({dc: count for dc, count in needs.items() if count > servers[dc]})
        failover[lost] = after
    cost = bill_of(problem, servers, plan.routes).total
    return replace(plan, servers=servers, cost_per_hour=cost, failover=failover, lower_bound=None)


def combine(problem: Problem, routes: Mapping[str | None, Flows]) -> Plan:
    """The fewest servers for these routes by lost datacenter; None stands for no loss."""
    plan = plan_for(problem, routes[None])
    normal = ChangedLoads(problem, problem.rtt_ms, plan.routes)
    servers, failover = dict(plan.servers), {}
    while waiting := [dc for dc, count in servers.items() if count and dc not in failover]:
        for lost in waiting:
            failover[lost] = _settled(problem, plan, changes(routes[None], routes.get(lost, routes[None])))
            loads = normal.under(changes(plan.routes, failover[lost].routes))
            for dc in loads.load_rps:
                if not loads.fits(dc, servers[dc]):
                    servers[dc] = loads.servers(dc, servers[dc])
    return replace(plan, servers=servers, cost_per_hour=bill_of(problem, servers, plan.routes).total, failover=failover)


def _settled(problem: Problem, plan: Plan, moved: Flows) -> Failover:
    """The plan's normal routes, but for the clients that moved."""
    routes, unserved = settle(problem, moved, filter(problem.demand_rps.__contains__, moved))
    short_anyway = {client: rps for client, rps in plan.unserved.items() if client not in moved}
    differing = {client: split for client, split in routes.items() if split != plan.routes.get(client)}
    return Failover(plan.routes | differing, short_anyway | unserved)


def _around(problem: Problem, clients: Iterable[str], lost: str) -> Problem:
    """What is left after a loss, cut down to the part that could make room for these clients."""
    usable = problem.usable
    dcs, size = {dc for client in clients for dc in usable[client]} - {lost}, 0
    while size < len(dcs):
        size = len(dcs)
        near = {client: rps for client, rps in problem.demand_rps.items() if not dcs.isdisjoint(usable[client])}
        dcs = dcs.union(*map(usable.__getitem__, near)) - {lost}
    left = {name: dc for name, dc in problem.datacenters.items() if name in dcs}
    return replace(problem, datacenters=left, demand_rps=near, redundancy=0, kb_per_request={})


def _undisturbed(problem: Problem, failover: Mapping[str, Failover]) -> dict[str, dict[str, float]]:
    """Each client's split in the normal routes of that time, known by being the same object after two losses.

    A client for which it is not known gets a new empty split, which no loss shares.
    """
    normal: dict[str, dict[str, float] | None] = dict.fromkeys(problem.demand_rps)
    unknown = list(normal)
    for one, other in pairwise(after.routes for after in failover.values()):
        normal |= {client: one.get(client) for client in unknown if one.get(client) is other.get(client)}
        unknown = [client for client in unknown if normal[client] is None]
    return {client: {} if split is None else split for client, split in normal.items()}


def exposed_clients(problem: Problem) -> dict[str, str]:
    """The clients that only one datacenter can serve, each with that datacenter."""
    return {client: next(iter(dcs)) for client, dcs in problem.usable.items() if len(dcs) == 1}
