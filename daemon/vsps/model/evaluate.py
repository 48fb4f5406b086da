"""The evaluator: checks and prices a plan from the delay formulas, trusting no solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from vsps.model.bill import bill_of
from vsps.model.loads import ChangedLoads, Loads
from vsps.model.plan import Flows, Plan, changes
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
    counts = plan.counts
    faults = [f"{dc}: no such datacenter" for dc in plan.servers if dc not in problem.datacenters]
    faults += [f"{key}: no such pool" for key in counts if key not in plan.servers and key not in problem.pools]
    for key, pool in problem.all_pools.items():
        servers = counts.get(key, 0)
        if not pool.min_servers <= servers <= pool.limit or servers != int(servers):
            faults.append(f"{key}: {servers} servers is outside its limits")
    units = {dc: problem.units(dc, counts) for dc in problem.datacenters}
    cost = bill_of(problem, counts, plan.routes).total
    if not math.isclose(cost, plan.cost_per_hour, rel_tol=_TOLERANCE):
        faults.append(f"the plan states {plan.cost_per_hour} an hour, but costs {cost}")
    if (plan.lower_bound or 0.0) > cost * (1 + _TOLERANCE):
        faults.append("the lower bound is above the cost")
    _check_clients(problem, {client: {} for client in problem.demand_rps} | plan.routes, plan.unserved, faults)
    loads = Loads(problem, problem.rtt_ms, plan.routes)
    response = _check_responses(problem, units, loads, faults)
    if problem.redundancy:
        _check_failover(problem, plan, units, faults)
    return Evaluation(tuple(faults), cost, loads.load_rps, loads.reach_ms, response)


def _check_failover(problem: Problem, plan: Plan, units: Mapping[str, int], faults: list[str]) -> None:
    """Every split is compared with the normal one. What is equal has been checked already; the rest is checked here."""
    normal = ChangedLoads(problem, problem.rtt_ms, plan.routes)
    for lost in (dc for dc, servers in units.items() if servers):
        after = (plan.failover or {}).get(lost)
        if after is None:
            faults.append(f"{lost}: no failover routes")
            continue
        changed = changes(plan.routes, after.routes)
        short = {c: after.routes.get(c, {}) for c in (*plan.unserved, *after.unserved) if c in problem.demand_rps}
        later: list[str] = []
        _check_clients(problem, changed | short, after.unserved, later)
        _check_responses(problem, {**units, lost: 0}, normal.under(changed, [lost]), later)
        faults += [f"without {lost}: {fault}" for fault in later]


def _check_clients(problem: Problem, routes: Flows, unserved: Mapping[str, float], faults: list[str]) -> None:
    for client, split in routes.items():
        if client not in problem.demand_rps:
            faults.append(f"{client}: no such client")
            continue
        demand, short = problem.demand_rps[client], unserved.get(client, 0.0)
        if short < 0 or not abs(sum(split.values()) + short - demand) <= _TOLERANCE * demand:
            faults.append(f"{client}: routed and unserved rates do not add up to its demand")
        allowed = problem.allowed[client]
        for dc, rps in split.items():
            if rps < 0 or (rps > 0 and dc not in allowed):
                faults.append(f"{client}: impossible route of {rps} req/s to {dc}")


def _check_responses(problem: Problem, servers: Mapping[str, int], loads: Loads, faults: list[str]) -> dict[str, float]:
    response = {
        dc: problem.response_ms(dc, servers[dc], rps, loads.reach_ms[dc])
        for dc, rps in loads.load_rps.items()
        if dc in problem.datacenters
    }
    for dc, response_ms in response.items():
        if not response_ms <= problem.sla_ms + _TOLERANCE:
            faults.append(f"{dc}: its farthest client waits {response_ms:.3f} ms")
    return response
