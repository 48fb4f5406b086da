"""Post-Opt (Algorithm 3): remove servers for as long as the request-distribution LP stays feasible."""

import math

from vsps.model.plan import Plan, plan_for, served_part
from vsps.model.problem import Problem
from vsps.solvers import tuning, work
from vsps.solvers.budget import Budget
from vsps.solvers.lp.distribution import Distribution, Supply
from vsps.solvers.lp.network import CLOSED, Network
from vsps.solvers.paper.wsc import wsc


def wsc_opt(problem: Problem, budget: Budget) -> Plan:
    return post_opt(problem, wsc(problem, budget), budget)


def post_opt(problem: Problem, plan: Plan, budget: Budget) -> Plan:
    network = Network(served_part(problem, plan.unserved))
    if not network.facilities or not plan.cost_per_hour:
        return plan
    levels, servers = network.levels_of(plan.routes), network.servers_of(plan)
    lp = Distribution(network, plan.cost_per_hour / float(network.demand.sum()))
    budget.charge(work.setup(problem))

    def provision(index: int, count: int) -> None:
        facility = network.facilities[index]
        servers[index], capacity = count, facility.capacity(levels[index], count)
        # The paper leaves the cost per load open; this is the facility's cost over its capacity.
        lp.set_supply(index, Supply(0, 0.0, capacity, count / capacity if capacity else 0.0))

    def cost_to_load_ratio(index: int) -> float:
        facility = network.facilities[index]
        displaced = loads[index] - facility.capacity(levels[index], servers[index] - 1)
        return facility.cost / displaced if displaced > 0 else math.inf

    for index, level in enumerate(levels):
        lp.set_level(index, level)
        provision(index, servers[index])
    if lp.solve(budget) is None:
        return plan
    flows = lp.flows()
    loads = lp.loads(flows)
    strides = {
        n: math.ceil(servers[n] * tuning.POST_OPT_STRIDE_SHARE) for n, level in enumerate(levels) if level != CLOSED
    }
    while strides and not budget.spent:
        index = max(strides, key=cost_to_load_ratio)
        before = servers[index]
        stride = min(strides[index], before - network.facilities[index].fewest)
        provision(index, before - stride)
        if stride and lp.solve(budget) is not None:
            flows = lp.flows()
            loads = lp.loads(flows)
            continue
        provision(index, before)
        strides[index] = stride // 2
        if not strides[index]:
            # Capacities only fall from here, so a server that cannot go now never can.
            del strides[index]
    improved = plan_for(problem, network.routes_of(flows), plan.servers)
    return improved if improved.cost_per_hour <= plan.cost_per_hour else plan
