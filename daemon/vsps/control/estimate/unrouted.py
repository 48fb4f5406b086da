"""Load that a datacenter measures beyond what demand and routes explain. Measurement outranks both."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.memory import Memory
from vsps.control.observe.observation import Measurement, Observation
from vsps.model.loads import Loads
from vsps.model.problem import Problem
from vsps.model.weights import flows_of


class Excess(NamedTuple):
    """Of one datacenter. Two reports in a row have shown it."""

    measured_rps: float
    # Beyond the routed load, and the part of that which is not counted as its clients' demand.
    rps: float
    local_rps: float

    @property
    def notable(self) -> bool:
        return self.rps > tuning.NOTABLE_EXCESS * self.measured_rps


class UnroutedLoad:
    def __init__(self) -> None:
        self._routed: deque[tuple[float, Mapping[str, float], float]] = deque()
        self._reports: dict[str, tuple[Measurement, Measurement]] = {}

    def update(
        self, config: Problem, seen: Observation, memory: Memory, window: float
    ) -> tuple[dict[str, Excess], dict[str, float]]:
        """The excess by datacenter, and the req/s to add to each client's demand."""
        loads = {dc: signals["load_rps"] for dc, signals in seen.measured.items() if "load_rps" in signals}
        unknown = not memory.routes or any(not old.weights for r in memory.routes.values() for old in r.draining)
        if not loads or unknown or seen.delivery.watched is not None:
            self._routed.clear()
            self._reports = {}
            return {}, {}
        routed = Loads(config, {}, flows_of(memory.in_flight, seen.demand_rps)).load_rps
        # A report covers a window, so it is compared with the most that was routed within that.
        self._routed.append((seen.now, routed, sum(routed.get(dc, 0.0) for dc in loads)))
        while self._routed[0][0] < seen.now - window:
            self._routed.popleft()
        none = Measurement(0.0, 0.0)
        old = {dc: self._reports.get(dc, (none, none)) for dc in loads}
        self._reports = {dc: old[dc] if load.at == old[dc][1].at else (old[dc][1], load) for dc, load in loads.items()}
        measured = {dc: min(before.value, last.value) for dc, (before, last) in self._reports.items()}
        beyond = {dc: rps - max(then.get(dc, 0.0) for _, then, _ in self._routed) for dc, rps in measured.items()}
        beyond = {dc: rps for dc, rps in beyond.items() if rps > tuning.LEAST_EXCESS * measured[dc]}
        if not beyond:
            return {}, {}
        # What is missing elsewhere went astray. The rest is demand that nobody reports.
        unreported = sum(measured.values()) - max(total for _, _, total in self._routed)
        share = min(max(unreported / sum(beyond.values()), 0.0), 1.0)
        excess, added = {}, dict[str, float]()
        for dc, rps in beyond.items():
            excess[dc] = Excess(measured[dc], rps, rps)
            weights = {client: w[dc] for client, w in memory.routing.items() if dc in w}
            stale = {client: weight for client, weight in weights.items() if client in seen.stale_clients}
            if share and (stale or (weights and excess[dc].notable)):
                sizes = {client: w * (seen.demand_rps[client] + 1e-9) for client, w in (stale or weights).items()}
                for client, size in sizes.items():
                    added[client] = added.get(client, 0.0) + share * rps * size / sum(sizes.values())
                excess[dc] = Excess(measured[dc], rps, (1 - share) * rps)
        return excess, added
