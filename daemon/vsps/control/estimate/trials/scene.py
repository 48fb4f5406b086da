"""What moves and returns are decided on."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from vsps.control.estimate.capacity.readings import Reading
from vsps.control.estimate.trials.datacenter import DatacenterLearner
from vsps.model.problem import Problem


class Scene(NamedTuple):
    # Of the last cycle. It says where each client could go.
    problem: Problem
    # By datacenter and client, the req/s that are routed there.
    arrivals_rps: Mapping[str, Mapping[str, float]]
    readings: Mapping[str, Reading]
    # The datacenters that have traffic and measure it.
    active: Mapping[str, DatacenterLearner]
    # Clients that have a delay wherever they could go.
    delayed_clients: Collection[str]
    # Datacenters that may not be tried: unhealthy, drained or silent.
    closed: Collection[str]
    ready: Mapping[str, int]

    def failed(self, dc: str) -> float:
        return self.active[dc].outcomes.failed or 0.0 if dc in self.active else 0.0

    def is_better_elsewhere(self, dc: str, failed: float) -> bool:
        """Whether a datacenter in reach of its clients is seen to have clearly less than this share of errors."""
        reporting = (name for name, other in self.active.items() if other.outcomes.failed is not None and name != dc)
        better, clients = {name for name in reporting if 2 * self.failed(name) < failed}, self.arrivals_rps[dc]
        return any(not better.isdisjoint(self.problem.usable[c]) for c in clients) if clients else bool(better)
