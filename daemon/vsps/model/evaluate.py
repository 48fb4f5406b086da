"""The evaluator: checks and prices a plan from the delay formulas, trusting no solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from vsps.model.bill import bill_of
from vsps.model.plan import Flows, Plan, load_and_reach
from vsps.model.problem import Problem

_TOLERANCE = 5e-7


@dataclass(frozen=True)
class Evaluation:
    """The three tables cover the datacenters with traffic; `response_ms` is the farthest client's."""

    faults: tuple[str, ...]
    cost_per_hour: float
    load_rps: dict[str, float]
    reach_ms: dict[str, float]
    response_ms: dict[str, float]

    @property
    def valid(self) -> bool:
        return not self.faults


def evaluate(problem: Problem, plan: Plan) -> Evaluation:
    """Check a plan against its problem, failover included."""
    faults = [f"{dc}: no such datacenter" for dc in plan.servers if dc not in problem.datacenters]
    for name, dc in problem.datacenters.items():
        servers = plan.servers.get(name, 0)
        if not dc.min_servers <= servers <= dc.limit or servers != int(servers):
            faults.append(f"{name}: {servers} servers is outside its limits")
    cost = bill_of(problem, plan.servers, plan.routes).total
    if not math.isclose(cost, plan.cost_per_hour, rel_tol=_TOLERANCE):
        faults.append(f"the plan states {plan.cost_per_hour} an hour, but costs {cost}")
    if (plan.lower_bound or 0.0) > cost * (1 + _TOLERANCE):
        faults.append("the lower bound is above the cost")
    load, reach, response = _check_traffic(problem, plan.servers, plan.routes, plan.unserved, faults)
    if problem.redundancy:
        for lost in (dc for dc, servers in plan.servers.items() if servers):
            after = (plan.failover or {}).get(lost)
            if after is None:
                faults.append(f"{lost}: no failover routes")
                continue
            later: list[str] = []
            _check_traffic(problem, {**plan.servers, lost: 0}, after.routes, after.unserved, later)
            faults += [f"without {lost}: {fault}" for fault in later]
    return Evaluation(tuple(faults), cost, load, reach, response)


def _check_traffic(
    problem: Problem,
    servers: Mapping[str, int],
    routes: Flows,
    unserved: Mapping[str, float],
    faults: list[str],
) -> tuple[dict[str, float], dict[str, float], dict[str, float]]:
    faults += [f"{client}: no such client" for client in routes.keys() - problem.demand_rps.keys()]
    for client, demand in problem.demand_rps.items():
        split, short = routes.get(client, {}), unserved.get(client, 0.0)
        if short < 0 or not abs(sum(split.values()) + short - demand) <= _TOLERANCE * demand:
            faults.append(f"{client}: routed and unserved rates do not add up to its demand")
        allowed = problem.allowed[client]
        for dc, rps in split.items():
            if rps < 0 or (rps > 0 and dc not in allowed):
                faults.append(f"{client}: impossible route of {rps} req/s to {dc}")
    load, reach = load_and_reach(problem, routes)
    response = {
        dc: problem.response_ms(dc, int(servers.get(dc, 0)), rps, reach[dc])
        for dc, rps in load.items()
        if dc in problem.datacenters
    }
    for dc, response_ms in response.items():
        if not response_ms <= problem.sla_ms + _TOLERANCE:
            faults.append(f"{dc}: its farthest client waits {response_ms:.3f} ms")
    return load, reach, response
