"""Post-Opt (Algorithm 3): remove servers for as long as the request-distribution LP stays feasible."""

import math
from functools import cache

import numpy as np

from vsps.model.arrays import Floats, Ints
from vsps.model.plan import Plan, plan_for, served_part
from vsps.model.problem import Problem
from vsps.solvers import tuning, work
from vsps.solvers.budget import Budget
from vsps.solvers.lp.highs import INFINITY, Program, run_lp, values_of
from vsps.solvers.lp.network import CLOSED, Network
from vsps.solvers.paper.wsc import wsc
from vsps.solvers.shortage import serve_most

# A re-solve after one change takes a quarter of the pivots without cost perturbation, and with Devex pricing.
_WARM_OPTIONS = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


def wsc_opt(problem: Problem, budget: Budget) -> Plan:
    return post_opt(problem, serve_most(problem, wsc(problem, budget), budget.share(0.3)), budget)


def post_opt(problem: Problem, plan: Plan, budget: Budget) -> Plan:
    """A server stays if the traffic that it displaces would cost more than it does."""
    network = Network(served_part(problem, plan.unserved))
    if not network.facilities or plan.cost_per_hour <= network.floor:
        return plan
    levels = network.levels_of(plan.routes)
    servers = [each.rung_from(max(plan.servers[each.name], each.fewest)) for each in network.facilities]
    lp = _Distribution(network, levels, (plan.cost_per_hour - network.offset) / float(network.demand.sum()))
    budget.charge(work.setup(problem))

    def provision(index: int, count: int) -> None:
        servers[index] = count
        lp.provision(index, count)

    @cache
    def step_down(index: int, count: int, stride: int) -> tuple[int, float]:
        """The count after shedding at least so many servers, as far as it can, and what that saves."""
        facility = network.facilities[index]
        if not facility.curve:
            return count - stride, stride * facility.cost
        fewer = min(facility.rung_below(count - stride), count)
        return fewer, float(np.diff(facility.curve.whole(np.array([fewer, count])))[0])

    def cost_to_load_ratio(index: int) -> float:
        fewer, saving = step_down(index, servers[index], 1)
        displaced = loads[index] - network.facilities[index].capacity(int(levels[index]), fewer)
        return saving / displaced if displaced > 0 else math.inf

    for index, count in enumerate(servers):
        provision(index, count)
    if (flows := lp.solve(budget)) is None:
        return plan
    strides = {
        n: math.ceil(servers[n] * tuning.POST_OPT_STRIDE_SHARE) for n, level in enumerate(levels) if level != CLOSED
    }
    while strides and not budget.spent:
        loads = np.add.reduceat(flows, network.first_pair[:-1])
        index = max(strides, key=cost_to_load_ratio)
        before, facility = servers[index], network.facilities[index]
        stride = min(strides[index], before - facility.fewest)
        fewer, saving = step_down(index, before, stride) if stride else (before, 0.0)
        provision(index, fewer)
        after = lp.solve(budget) if fewer < before else None
        if after is not None and (after - flows) @ network.pair_cost <= saving:
            flows = after
            continue
        provision(index, before)
        strides[index] = stride // 2
        if not strides[index]:
            # Capacities only fall from here, so a server that cannot go now never can.
            del strides[index]
    improved = plan_for(problem, network.routes_of(flows), plan.servers)
    return improved if improved.cost_per_hour <= plan.cost_per_hour else plan


class _Distribution:
    """The request-distribution LP at fixed reaches, kept warm."""

    def __init__(self, network: Network, levels: Ints, typical_cost_per_rps: float) -> None:
        self._network, self._levels = network, levels
        # HiGHS's tolerances are absolute, so flows and costs are scaled to suit them.
        self._unit_rps, self._unit_cost = float(network.demand.mean()) / 1000, typical_cost_per_rps or 1.0
        demand, program = network.demand / self._unit_rps, Program()
        high = np.where(network.pair_level <= levels[network.pair_facility], INFINITY, 0.0)
        self._flows = program.columns(len(high), network.pair_cost / self._unit_cost, high=high)
        self._loads = program.columns(len(levels), high=0.0)
        program.put(program.rows(len(demand), demand, demand)[network.pair_client], self._flows, 1)
        balances = program.rows(len(levels), 0.0, 0.0)
        program.put(balances[network.pair_facility], self._flows, 1)
        program.put(balances, self._loads, -1)
        self._highs = program.load(**_WARM_OPTIONS)

    def provision(self, index: int, servers: int) -> None:
        facility, column = self._network.facilities[index], int(self._loads[index])
        capacity = facility.capacity(int(self._levels[index]), servers)
        cost = self._network.problem.datacenters[facility.name].on_demand_cost(servers)
        self._highs.changeColBounds(column, 0.0, capacity / self._unit_rps)
        # The paper leaves the cost per load open; this is the facility's cost over its capacity.
        self._highs.changeColCost(column, cost / capacity / self._unit_cost if capacity else 0.0)

    def solve(self, budget: Budget) -> Floats | None:
        """The flows; None if there are none, or there is no answer in time."""
        return values_of(self._highs)[self._flows] * self._unit_rps if run_lp(self._highs, budget) else None
