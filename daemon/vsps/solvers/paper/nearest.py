"""The baseline: each client goes to its nearest datacenter, and spills over only from a full one."""

from vsps.model.plan import Flows, Plan
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.packing import Packing
from vsps.solvers.redundancy.failover import protect


def nearest_routes(problem: Problem) -> Flows:
    demand = problem.demand_rps
    return {client: {next(iter(dcs)): demand[client]} for client, dcs in problem.usable.items() if dcs}


def nearest(problem: Problem, budget: Budget) -> Plan:
    packing = Packing(problem)
    packing.adopt(nearest_routes(problem))
    budget.charge(work.plan_pass(problem))
    for client, dcs in problem.usable.items():
        for dc, rtt in dcs.items():
            if not packing.missing_rps(client):
                break
            room = packing.loads.room_rps(dc, problem.datacenters[dc].limit, rtt)
            if room > 0:
                packing.add(client, dc, min(room, packing.missing_rps(client)))
    return packing.plan()


def protect_nearest(problem: Problem, plan: Plan, budget: Budget) -> Plan:
    """After a loss, too, each client goes to the nearest datacenter that is left."""
    return protect(problem, plan, budget, reroute=lambda left: nearest(left, budget))
