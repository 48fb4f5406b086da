"""The baseline: each client goes to its nearest datacenter, and spills over only from a full one."""

from collections.abc import Mapping

from vsps.model.plan import Flows, Plan
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.packing import Packing
from vsps.solvers.redundancy.failover import protect_by


def nearest_routes(problem: Problem) -> Flows:
    demand = problem.demand_rps
    return {client: {next(iter(dcs)): demand[client]} for client, dcs in problem.usable.items() if dcs}


def nearest(problem: Problem, budget: Budget) -> Plan:
    packing = Packing(problem)
    packing.adopt(nearest_routes(problem))
    budget.charge(work.plan_pass(problem))
    _spill(packing)
    return packing.plan()


def protect_nearest(problem: Problem, plan: Plan, budget: Budget) -> Plan:
    """After a loss, too, each client goes to the nearest datacenter that is left."""
    if not problem.redundancy:
        return plan
    normal, demand = Packing(problem), problem.demand_rps
    normal.adopt(nearest_routes(problem))
    in_use = {dc for split in plan.routes.values() for dc in split}
    local: dict[str | None, list[str]] = {}
    for client in demand:
        local.setdefault(normal.nearest(client), []).append(client)

    def reroute(lost: str, servers: Mapping[str, int]) -> Packing | None:
        if lost not in in_use:
            return None
        left = normal.without(lost, servers)
        left.adopt({client: {dc: demand[client]} for client in local.get(lost, ()) if (dc := left.nearest(client))})
        _spill(left)
        return left

    return protect_by(problem, plan, budget, reroute)


def _spill(packing: Packing) -> None:
    for client in packing.short_clients():
        for dc, rtt in packing.problem.usable[client].items():
            if not (missing := packing.missing_rps(client)):
                break
            room = packing.loads.room_rps(dc, packing.limits[dc], rtt)
            if room > 0:
                packing.add(client, dc, min(room, missing))
                packing.grow(dc)
