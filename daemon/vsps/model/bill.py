"""The bill: what a fleet and its traffic cost an hour. Everything that prices a plan or a fleet does it here."""

from collections.abc import Mapping
from typing import NamedTuple

from vsps.model.problem import Problem


class Bill(NamedTuple):
    """Money an hour. Reservations are paid whether their servers run or not."""

    reserved: float
    on_demand: float
    traffic: float

    @property
    def total(self) -> float:
        return self.reserved + self.on_demand + self.traffic


def bill_of(problem: Problem, servers: Mapping[str, int], routes: Mapping[str, Mapping[str, float]]) -> Bill:
    """`routes` is req/s by client, then by datacenter."""
    dcs = problem.datacenters
    return Bill(
        sum(dc.reserved.servers * dc.reserved.cost_per_hour for dc in dcs.values()),
        sum(dc.on_demand_cost(servers.get(name, 0)) for name, dc in dcs.items()),
        sum(
            rps * problem.traffic_cost(client, dc)
            for client in problem.kb_per_request
            for dc, rps in routes.get(client, {}).items()
            if dc in dcs
        ),
    )


def fixed_cost(problem: Problem) -> float:
    """The part of the bill that no plan serving all demand avoids: reservations, and the cheapest traffic.

    Gaps and savings are weighed against the rest, so that this part cannot hide them.
    """
    return _least_bill(problem, {})


def least_cost(problem: Problem) -> float:
    """A lower bound that takes no solving: the fixed cost, and the servers that must run."""
    return _least_bill(problem, {name: dc.min_servers for name, dc in problem.datacenters.items()})


def _least_bill(problem: Problem, servers: Mapping[str, int]) -> float:
    cheapest = {
        client: {min(dcs, key=lambda dc: problem.traffic_cost(client, dc)): problem.demand_rps[client]}
        for client in problem.kb_per_request
        if (dcs := problem.usable.get(client))
    }
    return bill_of(problem, servers, cheapest).total
