"""A problem with pools as the solvers see it: each datacenter is sized in units, against a tariff.

The pools of one datacenter share its routes and its reach, so only their total matters for the SLA.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

from vsps.model.bill import bill_of
from vsps.model.capacity import CapacityModel, has_economies_of_scale, is_divisible, peak_rps_each
from vsps.model.plan import Failover, Plan
from vsps.model.problem import MOST_SERVERS, Datacenter, Problem, datacenter_of, pools_by_datacenter
from vsps.model.tariff import UNIT_TOLERANCE, Offer, Tariff

# What is added to the price of a pool's servers: each pair is a count, and an amount for every server beyond it.
Premiums = Sequence[tuple[int, float]]

# A server is split into at most this many units, which is exact for sizes with two decimals.
_MOST_PARTS = 100
# A useful fleet is at most this many times as large as one that runs flat out.
_MOST_IDLE = 20


@dataclass(frozen=True)
class Split:
    """A capacity model that counts `parts` units for each server."""

    whole: CapacityModel
    parts: int

    @property
    def economies_of_scale(self) -> bool:
        return has_economies_of_scale(self.whole)

    def delay_ms(self, servers: int, load_rps: float) -> float:
        return self.whole.delay_ms(servers / self.parts, load_rps)  # type: ignore[arg-type]

    def capacity_rps(self, servers: int, budget_ms: float) -> float:
        return self.whole.capacity_rps(servers / self.parts, budget_ms)  # type: ignore[arg-type]


def tariff_of(
    limits: Mapping[str, Datacenter], sizes: Mapping[str, float], premiums: Mapping[str, Premiums] | None = None
) -> Tariff:
    """Of the pools in `sizes`, at the prices and within the limits that `limits` gives each."""
    running, offers = list[Offer](), list[Offer]()
    for key, size in sizes.items():
        pool, steps = limits[key], (premiums or {}).get(key, ())
        edges = {0, pool.min_servers, pool.reserved.servers, pool.limit, *(count for count, _ in steps)}
        counts = sorted(count for count in edges if count <= pool.limit)
        for low, high in pairwise(counts):
            added = sum(amount for count, amount in steps if count <= low)
            offer = Offer(key, size, pool.cost_per_hour + added if high > pool.reserved.servers else 0.0, high - low)
            (running if high <= pool.min_servers else offers).append(offer)
    return Tariff(tuple(offers), tuple(running))


def under_tariff(dc: Datacenter, tariff: Tariff) -> Datacenter:
    """The datacenter with its counts in units. Its `cost_per_hour` is that of the cheapest unit that is not free."""
    least, most = (math.floor(units + UNIT_TOLERANCE) for units in (tariff.least_units, tariff.most_units))
    return replace(
        dc,
        cost_per_hour=next((price for _, price in tariff.pieces if price), 0.0),
        min_servers=min(least, MOST_SERVERS),
        max_servers=most if most < MOST_SERVERS else None,
        pools={},
        tariff=tariff,
    )


def in_units(problem: Problem, exact: bool = False, rounded_up: bool = False) -> Problem:
    """A unit is one of the datacenter's own servers. With `exact` it is the part of one that all sizes are made of.

    If there is no such part, a mix's total is rounded down. With `rounded_up` it is not, which only a bound may assume.
    """
    if not problem.pools:
        return problem
    datacenters, inexact = dict(problem.datacenters), rounded_down(problem) if rounded_up else ()
    for name, sizes in problem.sizes.items():
        dc, parts = datacenters[name], parts_in(problem, name) if exact else 1
        tariff = tariff_of(problem.all_pools, {key: size * parts for key, size in sizes.items()})
        if name in inexact:
            tariff = Tariff(tariff.offers, (*tariff.running, Offer("", 1 - 10 * UNIT_TOLERANCE, 0.0, 1)))
        datacenters[name] = under_tariff(replace(dc, capacity=Split(dc.capacity, parts)) if parts > 1 else dc, tariff)
    return replace(problem, datacenters=datacenters)


def rounded_down(problem: Problem) -> list[str]:
    """The datacenters in which even `exact` units leave out a little of what a mix carries."""
    return [
        name
        for name, sizes in problem.sizes.items()
        if is_divisible(problem.datacenters[name].capacity) and (parts := parts_in(problem, name))
        if any(abs(size * parts - round(size * parts)) > 1e-12 * size * parts for size in sizes.values())
    ]


def parts_in(problem: Problem, name: str) -> int:
    """The exact units in one of a datacenter's own servers; few enough to keep any useful fleet in `MOST_SERVERS`."""
    model, sizes = problem.datacenters[name].capacity, problem.sizes[name]
    if not is_divisible(model):
        return 1
    least = sum(size * problem.all_pools[key].paid_for for key, size in sizes.items())
    most = least + _MOST_IDLE * sum(problem.demand_rps.values()) / (peak_rps_each(model) or math.inf)
    return max(1, min(parts_of(sizes.values()), int(MOST_SERVERS / max(most, 1))))


def require_units(problem: Problem) -> None:
    """For code that counts one kind of server in a datacenter, and would overlook the others."""
    if problem.pools:
        raise ValueError("a problem with pools must first be put in units")


def parts_of(sizes: Iterable[float]) -> int:
    """How many parts a unit needs so that each of these sizes is a whole number of them, or else the most allowed."""
    parts = math.lcm(*(Fraction(size).limit_denominator(10 * _MOST_PARTS).denominator for size in set(sizes)))
    return min(parts, _MOST_PARTS)


def counts_for(units: Problem, plan: Plan) -> dict[str, int]:
    """By pool, the cheapest servers for a plan of a problem in units."""
    counts: dict[str, int] = {}
    for name, dc in units.datacenters.items():
        counts |= {name: 0, **dc.tariff.mix(plan.servers[name]).servers} if dc.tariff else {name: plan.servers[name]}
    return counts


def with_counts(problem: Problem, plan: Plan, counts: Mapping[str, int]) -> Plan:
    """A plan in units as one of the problem with pools. `counts` are by pool."""
    if not problem.pools:
        return plan
    servers = {name: counts.get(name, 0) for name in problem.datacenters}
    pools = pools_by_datacenter({key: counts.get(key, 0) for key in problem.pools})
    bill = bill_of(problem, counts, plan.routes)
    failover = plan.failover
    if failover is not None:
        # Servers that make up less than a unit carry nothing, so their loss moves nothing.
        running = dict.fromkeys(datacenter_of(key) for key, count in counts.items() if count)
        failover = failover | {dc: Failover(plan.routes, plan.unserved) for dc in running if not plan.servers[dc]}
    return replace(plan, servers=servers, pools=pools, failover=failover, cost_per_hour=bill.total, bill=bill)
