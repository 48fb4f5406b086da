"""Which clients' noise cancels: those in one datacenter, and those in datacenters that can stand in for each other."""

import numpy as np

from vsps.control.estimate.demand.forecast import Groups
from vsps.model.learned import LARGE_FLEET
from vsps.model.problem import Problem
from vsps.model.weights import Routing

# Share of its capacity that a datacenter must keep at its neighbour's RTTs, for the two to share headroom.
_SHARED_CAPACITY = 0.7


def by_home(problem: Problem, routing: Routing) -> dict[str | None, list[str]]:
    """A client counts with the datacenter that has most of its traffic, or else its nearest."""
    members: dict[str | None, list[str]] = {}
    for client, usable in problem.usable.items():
        weights = routing.get(client)
        home = max(weights, key=weights.__getitem__) if weights else next(iter(usable), None)
        members.setdefault(home, []).append(client)
    return members


def stand_ins(problem: Problem, routing: Routing, can_share: bool) -> dict[str, frozenset[str]]:
    """For each datacenter, itself and those that could take its clients. An empty one goes by its nearest client."""
    if not can_share:
        return {name: frozenset([name]) for name in problem.datacenters}
    members, usable, found = by_home(problem, routing), problem.usable, {}
    for name in problem.datacenters:
        nearest = () if name in members else sorted((rtts[name], c) for c, rtts in usable.items() if name in rtts)[:1]
        tables = [usable[client] for client in members.get(name) or (client for _, client in nearest)] or [{}]
        hosts = set(tables[0]).intersection(*tables)
        found[name] = frozenset([name, *(h for h in hosts if _keeps_capacity(problem, h, max(t[h] for t in tables)))])
    return found


def _keeps_capacity(problem: Problem, host: str, reach_ms: float, own_reach_ms: float = 0.0) -> bool:
    far, near = (problem.capacity_rps(host, LARGE_FLEET, ms) for ms in (reach_ms, own_reach_ms))
    return far >= _SHARED_CAPACITY * near


def groups_of(problem: Problem, routing: Routing, can_share: bool) -> Groups:
    members = by_home(problem, routing)
    numbers = {client: number for number, clients in enumerate(members.values()) for client in clients}
    datacenter = np.array([numbers[client] for client in problem.demand_rps], dtype=np.int64)
    if not can_share:
        return Groups(datacenter, datacenter)

    def takes(host: str | None, guest: str | None) -> bool:
        """Without the guests' longer RTTs costing much of its capacity."""
        if host is None or not all(host in problem.usable[client] for client in members[guest]):
            return False
        own, both = (max(problem.usable[c].get(host, 0.0) for c in members[dc]) for dc in (host, guest))
        return _keeps_capacity(problem, host, both, own)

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
