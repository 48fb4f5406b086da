"""Load that a datacenter measures beyond what demand and routes explain. Measurement outranks both."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from vsps.control.memory import in_flight_in, routing_in
from vsps.control.observe.observation import Observation
from vsps.control.track.routes import Routes
from vsps.model.loads import Loads
from vsps.model.problem import Problem

# Share of a measured load. A smaller excess is noise.
_LEAST_EXCESS = 0.02
# The same share from which it is shown, and is counted as the demand of clients whose reports are current.
_NOTABLE_EXCESS = 0.1


class Excess(NamedTuple):
    """Of one datacenter."""

    measured_rps: float
    # Beyond the routed load, and the part of that which is not counted as its clients' demand.
    rps: float
    local_rps: float

    @property
    def notable(self) -> bool:
        return self.rps > _NOTABLE_EXCESS * self.measured_rps


class UnroutedLoad:
    def __init__(self) -> None:
        # For each recent cycle: its time, the most that each datacenter may have got, and all of them together.
        self._explained: deque[tuple[float, Mapping[str, float], float]] = deque()

    def update(
        self, config: Problem, seen: Observation, measured_rps: Mapping[str, float], routes: Routes, window: float
    ) -> tuple[dict[str, Excess], dict[str, float]]:
        """The excess by datacenter, and the req/s to add to each client's demand."""
        if not measured_rps:
            return {}, {}
        # In dry-run and on a standby, traffic does not follow these routes.
        known = {c: route for c, route in routes.items() if not route.is_unknown and seen.delivery.watched is None}
        anywhere = sum(rps for client, rps in seen.demand_rps.items() if client not in known)
        loads = Loads(config, {}, in_flight_in(known), seen.demand_rps).load_rps
        routed = {dc: loads.get(dc, 0.0) for dc in measured_rps}
        # A report covers a window, so it is compared with the most that was explained within that.
        self._explained.append(
            (seen.now, {dc: rps + anywhere for dc, rps in routed.items()}, sum(routed.values()) + anywhere)
        )
        while self._explained[0][0] < seen.now - window:
            self._explained.popleft()
        beyond = {
            dc: rps - max(then.get(dc, 0.0) for _, then, _ in self._explained) for dc, rps in measured_rps.items()
        }
        beyond = {dc: rps for dc, rps in beyond.items() if rps > _LEAST_EXCESS * measured_rps[dc]}
        # What is missing elsewhere went astray. The rest is demand that nobody reports.
        unreported = sum(measured_rps.values()) - max(total for _, _, total in self._explained)
        excess, added, routing = {}, dict[str, float](), routing_in(known) if beyond else {}
        for dc, rps in beyond.items():
            excess[dc], share = Excess(measured_rps[dc], rps, rps), min(unreported / sum(beyond.values()), 1.0)
            weights = {client: split[dc] for client, split in routing.items() if dc in split}
            stale = {client: weight for client, weight in weights.items() if client in seen.stale_clients}
            if share > 0 and (stale or (weights and excess[dc].notable)):
                sizes = {client: w * (seen.demand_rps[client] + 1e-9) for client, w in (stale or weights).items()}
                for client, size in sizes.items():
                    added[client] = added.get(client, 0.0) + share * rps * size / sum(sizes.values())
                excess[dc] = Excess(measured_rps[dc], rps, (1 - share) * rps)
        return excess, added
