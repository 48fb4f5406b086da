"""The bill: what a fleet and its traffic cost an hour. Everything that prices a plan or a fleet does it here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from vsps.model.problem import Datacenter, Problem


class Bill(NamedTuple):
    """Money an hour. Reservations are paid whether their servers run or not. Spot servers count as on demand."""

    reserved: float
    on_demand: float
    traffic: float

    @property
    def total(self) -> float:
        return self.reserved + self.on_demand + self.traffic

    def over(self, hours: float) -> "Bill":
        """The money for that long, instead of for an hour."""
        return Bill(*(part * hours for part in self))

    def plus(self, other: "Bill") -> "Bill":
        return Bill(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def bill_of(problem: Problem, servers: Mapping[str, int], routes: Mapping[str, Mapping[str, float]]) -> Bill:
    """`servers` is by pool, as `Problem.all_pools` is. `routes` is req/s by client, then by datacenter."""
    dcs = problem.datacenters
    reserved, on_demand, _ = fleet_bill(problem.all_pools, servers)
    return Bill(
        reserved,
        on_demand,
        sum(
            rps * problem.traffic_cost(client, dc)
            for client in problem.kb_per_request
            for dc, rps in routes.get(client, {}).items()
            if dc in dcs
        ),
    )


def fleet_bill(datacenters: Mapping[str, Datacenter], servers: Mapping[str, int]) -> Bill:
    """The servers alone, without their traffic."""
    return Bill(
        sum(dc.reserved.servers * dc.reserved.cost_per_hour for dc in datacenters.values()),
        sum(dc.on_demand_cost(servers.get(name, 0)) for name, dc in datacenters.items()),
        0.0,
    )


def datacenter_bill(
    problem: Problem, name: str, servers: Mapping[str, int], routes: Mapping[str, Mapping[str, float]]
) -> Bill:
    """One datacenter's share of the bill."""
    return bill_of(replace(problem, datacenters={name: problem.datacenters[name]}), servers, routes)


def running_bill(
    problem: Problem,
    servers: Mapping[str, int],
    weights: Mapping[str, Mapping[str, float]],
    demand_rps: Mapping[str, float],
) -> tuple[Bill, list[str]]:
    """The bill of a fleet as it runs, and the clients whose traffic is priced without a known route.

    Those are taken to use the nearest datacenter that has servers.
    """
    routes, assumed = {}, []
    for client, kb in problem.kb_per_request.items():
        if not (kb and (rps := demand_rps.get(client))):
            continue
        if not (split := weights.get(client)):
            assumed.append(client)
            nearest = next((dc for dc in problem.allowed[client] if problem.units(dc, servers)), None)
            split = {nearest: 1.0} if nearest else {}
        routes[client] = {dc: share * rps for dc, share in split.items()}
    return bill_of(problem, servers, routes), assumed


def fixed_cost(problem: Problem) -> float:
    """The part of the bill that no plan serving all demand avoids: reservations, and the cheapest traffic.

    Gaps and savings are weighed against the rest, so that this part cannot hide them.
    """
    return _least_bill(problem, {})


def least_cost(problem: Problem) -> float:
    """A lower bound that takes no solving: the fixed cost, and the servers that must run."""
    return _least_bill(problem, {key: pool.min_servers for key, pool in problem.all_pools.items()})


def _least_bill(problem: Problem, servers: Mapping[str, int]) -> float:
    cheapest = {
        client: {min(dcs, key=lambda dc: problem.traffic_cost(client, dc)): problem.demand_rps[client]}
        for client in problem.kb_per_request
        if (dcs := problem.usable.get(client))
    }
    return bill_of(problem, servers, cheapest).total
