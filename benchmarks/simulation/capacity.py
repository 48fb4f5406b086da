"""The world's own arithmetic, so that a mistake in the daemon's cannot hide itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, product
from typing import Protocol

SLA_MS = 100.0
_IDLE_MS = 10.0
FARTHEST_MS = SLA_MS - _IDLE_MS
_TOLERANCE = 1e-6

Shares = Mapping[str, float]
Routes = Mapping[str, Shares]


class Capacity(Protocol):
    def capacity_rps(self, servers: float, rtt_ms: float) -> float: ...


@dataclass(frozen=True)
class Curve:
    """A server is as quick as an idle one up to half its peak rate. From there its delay rises in a straight line."""

    peak_rps: float
    peak_ms: float

    @property
    def points(self) -> list[tuple[float, float]]:
        return [(self.peak_rps / 2, _IDLE_MS), (self.peak_rps, self.peak_ms)]

    def capacity_rps(self, servers: float, rtt_ms: float) -> float:
        if rtt_ms > FARTHEST_MS:
            return 0.0
        return servers * self.peak_rps / 2 * (1 + min(1.0, (FARTHEST_MS - rtt_ms) / (self.peak_ms - _IDLE_MS)))

    def latency_ms(self, rps_each: float) -> float:
        """Past the peak rate, requests time out."""
        busy = rps_each / self.peak_rps
        return _IDLE_MS + max(0.0, 2 * busy - 1) * (self.peak_ms - _IDLE_MS) if busy <= 1 + _TOLERANCE else 10 * SLA_MS


@dataclass(frozen=True)
class Picture:
    """The service at one moment. `rtt_ms` holds only the pairs that are allowed and can meet the SLA.

    A pool's servers count by their size, so `ready` may be a fraction.
    """

    curves: Mapping[str, Capacity]
    demand_rps: Mapping[str, float]
    rtt_ms: Mapping[tuple[str, str], float]
    ready: Mapping[str, float]

    def load_rps(self, dc: str, routes: Routes) -> float:
        return sum(shares.get(dc, 0.0) * self.demand_rps.get(client, 0.0) for client, shares in routes.items())

    def carries(self, dc: str, servers: float, routes: Routes) -> bool:
        """The farthest client sets the rate for all. One that no rate can help adds only its load."""
        users = (client for client, shares in routes.items() if shares.get(dc) and self.demand_rps.get(client))
        farthest = max((self.rtt_ms.get((client, dc), 0.0) for client in users), default=0.0)
        return self.load_rps(dc, routes) <= self.curves[dc].capacity_rps(servers, farthest) * (1 + _TOLERANCE)

    def unserved_rps(self, margin: float = 1.0) -> float:
        """Under the best routing, for demand times `margin`. It tries every farthest RTT for every datacenter."""
        clients = [client for client, rps in self.demand_rps.items() if rps]
        groups = [set(group) for size in range(1, len(clients) + 1) for group in combinations(clients, size)]
        wants = [(group, margin * sum(self.demand_rps[c] for c in sorted(group))) for group in groups]
        offers = [self._offers(dc, clients) for dc, servers in self.ready.items() if servers]
        # Hall's theorem: what stays unserved is the largest shortfall of any group of clients.
        shortfalls = (
            max((rps - sum(room for users, room in choice if users & group) for group, rps in wants), default=0.0)
            for choice in product(*offers)
        )
        return max(0.0, min(shortfalls))

    def _offers(self, dc: str, clients: list[str]) -> list[tuple[set[str], float]]:
        rtts = {client: self.rtt_ms[client, dc] for client in clients if (client, dc) in self.rtt_ms}
        return [
            ({c for c in rtts if rtts[c] <= farthest}, self.curves[dc].capacity_rps(self.ready[dc], farthest))
            for farthest in rtts.values()
        ] or [(set(), 0.0)]
