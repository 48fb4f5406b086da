"""The load that routes put on datacenters while traffic may follow more than one set of weights."""

from collections.abc import Mapping

from vsps.control.observe.telemetry import Observation
from vsps.control.state import Memory, OldRoute
from vsps.model.plan import Routes
from vsps.model.problem import Problem

# Weights closer than this are the same route.
SAME_WEIGHT = 1e-9


def heavier_in(these: Mapping[str, float], those: Mapping[str, float]) -> list[str]:
    """The datacenters that the first split gives more than the second."""
    return [dc for dc, weight in these.items() if weight > those.get(dc, 0.0) + SAME_WEIGHT]


def same_weights(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    return first.keys() == second.keys() and all(abs(first[dc] - second[dc]) <= SAME_WEIGHT for dc in first)


def widest(*splits: Mapping[str, float]) -> dict[str, float]:
    """For each datacenter, the largest of its shares."""
    merged: dict[str, float] = {}
    for split in splits:
        for dc, share in split.items():
            if share > merged.get(dc, 0.0):
                merged[dc] = share
    return merged


def age_old_routes(memory: Memory, seen: Observation, drain_seconds: float) -> None:
    """Draining starts once the newer route is applied everywhere, and ends `drain_seconds` later."""
    for client, olds in list(memory.old_routes.items()):
        if client not in seen.unapplied_routes:
            olds = tuple(OldRoute(old.weights, seen.now + drain_seconds) if old.until is None else old for old in olds)
        memory.old_routes[client] = tuple(old for old in olds if old.until is None or old.until > seen.now)
        if not memory.old_routes[client]:
            del memory.old_routes[client]


def retire(memory: Memory, client: str) -> None:
    """Remember the client's present route as one that traffic may still follow."""
    olds = memory.old_routes.get(client, ())
    weights = memory.routes[client].weights if client in memory.routes else {}
    if weights:
        # While a router is down, changes pile up; one entry covers them all.
        weights = widest(weights, *(old.weights for old in olds if old.until is None))
        olds = tuple(old for old in olds if old.until is not None or not old.weights)
    memory.old_routes[client] = (*olds, OldRoute(weights))


def with_draining(weights: Routes, memory: Memory) -> Routes:
    draining = {
        client: widest(weights.get(client, {}), *(old.weights for old in olds))
        for client, olds in memory.old_routes.items()
    }
    return weights | draining


class Burden:
    """Load and reach by datacenter. A client that cannot meet the SLA there adds load but no reach."""

    def __init__(self, problem: Problem, weights: Routes, demand_rps: Mapping[str, float]) -> None:
        self._problem = problem
        self.load: dict[str, float] = {}
        self.reach: dict[str, float] = {}
        for client, split in weights.items():
            demand = demand_rps[client]
            if demand > 0:
                for dc, weight in split.items():
                    self.add(client, dc, weight * demand)

    def add(self, client: str, dc: str, rps: float) -> None:
        if dc in self._problem.datacenters:
            self.load[dc] = self.load.get(dc, 0.0) + rps
            rtt = self._problem.usable[client].get(dc, 0.0)
            if rtt >= self.reach.get(dc, 0.0):
                self.reach[dc] = rtt

    def servers(self, dc: str, guess: int = 1) -> int:
        return self._problem.servers_for(dc, self.load[dc], self.reach[dc], guess) if dc in self.load else 0

    def room_rps(self, dc: str, servers: int, rtt_ms: float = 0.0) -> float:
        reach = max(rtt_ms, self.reach.get(dc, 0.0))
        return self._problem.capacity_rps(dc, servers, reach) - self.load.get(dc, 0.0)
