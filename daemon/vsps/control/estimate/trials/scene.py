"""What moves and returns are decided on."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from vsps.control.estimate.readings import Reading
from vsps.control.estimate.trials.outcomes import Outcomes
from vsps.model.problem import Problem

Flows = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Scene:
    # With the capacity that is in force, and plain RTTs.
    problem: Problem
    flows_rps: Flows
    readings: Mapping[str, Reading]
    # Of the datacenters that have traffic and measure it.
    outcomes: Mapping[str, Outcomes]
    delays_ms: Mapping[str, float]
    # Clients that have a delay wherever they could go.
    delayed_clients: Collection[str]
    # Datacenters that may not be tried: unhealthy, drained or silent.
    closed: Collection[str]
    ready: Mapping[str, int]
    # When each datacenter that had reported itself unhealthy was healthy again.
    recovered_at: Mapping[str, float]

    @cached_property
    def _clients(self) -> dict[str, dict[str, float]]:
        clients: dict[str, dict[str, float]] = {}
        for client, split in self.flows_rps.items():
            for dc, rps in split.items():
                if rps > 0:
                    clients.setdefault(dc, {})[client] = rps
        return clients

    def clients_of(self, dc: str) -> Mapping[str, float]:
        return self._clients.get(dc, {})

    def is_better_elsewhere(self, dc: str, failed: float) -> bool:
        """Whether a datacenter in reach of its clients is seen to have clearly less than this share of errors."""
        better = (n for n, other in self.outcomes.items() if other.failed is not None and 2 * other.failed < failed)
        clients = self.clients_of(dc)
        return any(not clients or any(n in self.problem.usable[c] for c in clients) for n in better if n != dc)
