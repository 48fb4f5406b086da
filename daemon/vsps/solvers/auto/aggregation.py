"""Client aggregation: merges neighbouring clients, so that a very large problem is searched at a smaller size."""

import heapq
from dataclasses import replace

import numpy as np

from vsps.model.plan import Flows, Plan, scaled
from vsps.model.problem import Problem
from vsps.solvers import tuning
from vsps.solvers.budget import Budget
from vsps.solvers.lp.network import Network


def should_aggregate(network: Network, budget: Budget) -> bool:
    """Clients with different nearest datacenters are never merged, so it also takes few enough datacenters."""
    clients = len(network.clients)
    return (
        clients > tuning.AGGREGATE_ABOVE_CLIENTS > len(network.facilities)
        and budget.seconds_left > clients * tuning.AGGREGATE_MIN_SECONDS_PER_CLIENT
    )


class Aggregation:
    """A group is as far from each datacenter as its farthest member, so its plans are valid for the members."""

    def __init__(self, problem: Problem) -> None:
        self._original = problem
        self._groups = {members[0]: members for members in _neighbourhoods(problem)}
        rtts = {}
        for name, members in self._groups.items():
            tables = [problem.usable[client] for client in members]
            shared = set(tables[0]).intersection(*tables)
            rtts[name] = {dc: max(table[dc] for table in tables) for dc in tables[0] if dc in shared}
        demand = {name: sum(problem.demand_rps[client] for client in members) for name, members in self._groups.items()}
        self.problem = replace(problem, demand_rps=demand, rtt_ms=rtts, only={})
        if problem.kb_per_request:
            self.problem = self._with_traffic(self.problem)

    def _with_traffic(self, merged: Problem) -> Problem:
        """A group's size of request and added prices are the means over its members' traffic."""
        problem, kb_per_request, cost_per_gb = self._original, {}, {}
        for name, members in self._groups.items():
            kb_a_second = {c: problem.kb_per_request.get(c, 0.0) * problem.demand_rps[c] for c in members}
            if total := sum(kb_a_second.values()):
                kb_per_request[name] = total / merged.demand_rps[name]
                cost_per_gb[name] = {
                    dc: sum(kb * problem.cost_per_gb.get(c, {}).get(dc, 0.0) for c, kb in kb_a_second.items()) / total
                    for dc in merged.rtt_ms[name]
                }
        return replace(merged, kb_per_request=kb_per_request, cost_per_gb=cost_per_gb)

    def disaggregate(self, plan: Plan) -> tuple[Flows, dict[str, float]]:
        """The plan's splits and prices, for each member of each group."""
        splits = {client: plan.routes[name] for name, members in self._groups.items() for client in members}
        prices = {client: price for name, price in plan.prices.items() for client in self._groups[name]}
        return scaled(splits, self._original.demand_rps), prices


def _neighbourhoods(problem: Problem) -> list[list[str]]:
    """Group clients by nearest datacenter, then keep splitting the group with the largest aggregation error."""
    by_nearest: dict[str, list[str]] = {}
    for client, usable in problem.usable.items():
        if usable and problem.demand_rps[client]:
            by_nearest.setdefault(next(iter(usable)), []).append(client)
    heap = [_entry(problem, members) for members in by_nearest.values()]
    heapq.heapify(heap)
    while heap and len(heap) < tuning.AGGREGATE_GROUPS and heap[0][0] < 0:
        _, members, cut = heapq.heappop(heap)
        heapq.heappush(heap, _entry(problem, members[:cut]))
        heapq.heappush(heap, _entry(problem, members[cut:]))
    return [members for _, members, _ in heap]


def _entry(problem: Problem, members: list[str]) -> tuple[float, list[str], int]:
    """A heap entry: the negated error, the sorted members, and the index at which to split them.

    The error is demand times RTT spread, at the datacenter where the spread is widest. Members are sorted by that RTT.
    """
    tables = [problem.usable[client] for client in members]
    dcs = list({dc: None for table in tables for dc in table})
    rtts = np.array([[table.get(dc, problem.sla_ms) for dc in dcs] for table in tables])
    widest = rtts[:, np.ptp(rtts, axis=0).argmax()]
    error = float(np.ptp(widest)) * sum(problem.demand_rps[client] for client in members)
    return -error, [members[n] for n in np.argsort(widest)], max(1, int((widest < widest.mean()).sum()))
