"""Which clients' noise cancels: those in one datacenter, and those in datacenters that can stand in for each other."""

import numpy as np

from vsps.control.estimate.demand.forecast import Groups
from vsps.model.learned import LARGE_FLEET
from vsps.model.problem import Problem
from vsps.model.weights import Routing

# Share of its capacity that a datacenter must keep at its neighbour's RTTs, for the two to share headroom.
_SHARED_CAPACITY = 0.7


def groups_of(problem: Problem, routing: Routing, can_share: bool) -> Groups:
    """A client counts with the datacenter that has most of its traffic, or else its nearest."""
    members: dict[str | None, list[str]] = {}
    for client, usable in problem.usable.items():
        weights = routing.get(client)
        home = max(weights, key=weights.__getitem__) if weights else next(iter(usable), None)
        members.setdefault(home, []).append(client)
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
        return next(capacity) >= _SHARED_CAPACITY * next(capacity)

    teams: list[list[str | None]] = []
    for dc in members:
        team = next((team for team in teams if all(takes(dc, other) and takes(other, dc) for other in team)), None)
        if team is None:
            teams.append([dc])
        else:
            team.append(dc)
    if len(teams) == len(members):
        return Groups(datacenter, datacenter)
    team_of = {dc: number for number, team in enumerate(teams) for dc in team}
    return Groups(datacenter, np.array([team_of[dc] for dc in members], dtype=np.int64)[datacenter])
