"""Which clients' noise cancels: those in one datacenter, and those in datacenters that can stand in for each other."""

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.forecast import Groups
from vsps.model.learned import LARGE_FLEET
from vsps.model.problem import Problem
from vsps.model.weights import Routing


def groups_of(problem: Problem, routing: Routing, can_share: bool) -> Groups:
    """A client counts with the datacenter that has most of its traffic, or else its nearest."""
    members: dict[str | None, list[str]] = {}
    for client, usable in problem.usable.items():
        weights = routing.get(client)
        members.setdefault(max(weights, key=weights.__getitem__) if weights else next(iter(usable), None), []).append(
            client
        )
    numbers = {client: number for number, clients in enumerate(members.values()) for client in clients}
    datacenter = np.array([numbers[client] for client in problem.demand_rps], dtype=np.int64)
    if not can_share:
        return Groups(datacenter, datacenter)

    def takes(host: str | None, guest: str | None) -> bool:
        """Without the guests' longer RTTs costing much of its capacity."""
        if host is None or not all(host in problem.usable[client] for client in members[guest]):
            return False
        own, both = (max(problem.usable[c].get(host, 0.0) for c in members[dc]) for dc in (host, guest))
        capacity = (problem.capacity_rps(host, LARGE_FLEET, reach) for reach in (both, own))
        return next(capacity) >= tuning.SHARED_CAPACITY * next(capacity)

    pools: list[list[str | None]] = []
    for dc in members:
        pool = next((pool for pool in pools if all(takes(dc, other) and takes(other, dc) for other in pool)), None)
        pools.append([dc]) if pool is None else pool.append(dc)
    if len(pools) == len(members):
        return Groups(datacenter, datacenter)
    pool_of = {dc: number for number, pool in enumerate(pools) for dc in pool}
    return Groups(datacenter, np.array([pool_of[dc] for dc in members], dtype=np.int64)[datacenter])
