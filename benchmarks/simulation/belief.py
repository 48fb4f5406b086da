"""Where the daemon may differ from what it was told, the world takes its word. This is all that it takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from simulation.capacity import SLA_MS, Picture
from vsps.control.estimate.situation import Situation
from vsps.model.capacity import CapacityModel
from vsps.model.learned import Learned


@dataclass(frozen=True)
class _Measured:
    model: CapacityModel

    def capacity_rps(self, servers: float, rtt_ms: float) -> float:
        whole = math.ceil(servers)
        return self.model.capacity_rps(whole, SLA_MS - rtt_ms + 1e-9) * (servers / whole) if servers else 0.0


@dataclass(frozen=True)
class Leap:
    rps: float
    # The oldest and the newest of the current reports that add up to it.
    times: tuple[float, float]


@dataclass(frozen=True)
class Belief:
    """Of the last decision."""

    demand_rps: Mapping[str, float] = field(default_factory=dict)
    leaps: Mapping[str, Leap] = field(default_factory=dict)
    # Both are empty unless latency or errors are reported.
    curves: Mapping[str, _Measured] = field(default_factory=dict)
    delays_ms: Mapping[tuple[str, str], float] = field(default_factory=dict)
    # By DC/POOL. Empty unless load is reported.
    sizes: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, situation: Situation, learns: bool, learns_sizes: bool) -> "Belief":
        seen = situation.observation
        leaps = {c: Leap(seen.confirmed_rps[c], seen.demand_times[c]) for c in situation.estimates.demand.leaps}
        sizes = {key: size for each in situation.fleet.sizes.values() if learns_sizes for key, size in each.items()}
        if not learns:
            return cls(seen.demand_rps, leaps, sizes=sizes)
        models = {name: dc.capacity for name, dc in situation.believed.datacenters.items()}
        curves = {name: _Measured(model) for name, model in models.items() if isinstance(model, Learned)}
        plain = situation.plain_rtt_ms
        delays = {(c, dc): ms - plain[c][dc] for c, table in seen.rtt_ms.items() for dc, ms in table.items()}
        return cls(seen.demand_rps, leaps, curves, delays, sizes)

    def ignored_leaps(self, before: "Belief") -> list[str]:
        """The clients for which it believes less than two reports in a row have shown, up to tenfold."""
        return [
            client
            for client, leap in self.leaps.items()
            if (first := before.leaps.get(client))
            # A sum over an old and a new reporter is no single report.
            and first.times[0] == first.times[1]
            and leap.times[0] > first.times[1] + 1
            and self.demand_rps[client] < min(first.rps, leap.rps, 10 * before.demand_rps[client]) * 0.999
        ]

    def corrected(self, picture: Picture) -> Picture:
        curves = {dc: self.curves.get(dc, curve) for dc, curve in picture.curves.items()}
        rtts = {pair: ms + self.delays_ms.get(pair, 0.0) for pair, ms in picture.rtt_ms.items()}
        near = {(client, dc): ms for (client, dc), ms in rtts.items() if curves[dc].capacity_rps(1, ms)}
        return replace(picture, curves=curves, rtt_ms=near)

    def without_leaps(self, picture: Picture) -> Picture:
        less = {c: min(picture.demand_rps[c], self.demand_rps[c]) for c in self.leaps}
        return replace(picture, demand_rps={**picture.demand_rps, **less})

    def at_most(self, picture: Picture) -> Picture:
        """With the demand that it holds after a cliff, or adds for measured load or a second source."""
        more = {c: max(rps, self.demand_rps.get(c, 0.0)) for c, rps in picture.demand_rps.items()}
        return replace(picture, demand_rps=more)
