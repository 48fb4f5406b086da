"""Tells the story of each spot reclaim from what the simulated fleet really does."""

from collections.abc import Collection, Iterable, Mapping

from vsps.sim.fleet import SimulatedDatacenter

# Simulated seconds for which a return is still told.
_TOLD_SECONDS = 1.5 * 3600


class Reclaims:
    def __init__(self, fleet: Mapping[str, SimulatedDatacenter], spot: Collection[str]) -> None:
        self._fleet, self._on_demand = fleet, [key for key in fleet if key not in spot]
        # By pool: when it was last seen without stock, and the on-demand servers that were ready when it was lost.
        self._lacked_at: dict[str, float] = {}
        self._ready_then: dict[str, dict[str, int]] = {}

    def update(self, lost: Iterable[str], seconds: float) -> None:
        for key in lost:
            self._lacked_at[key] = seconds
            self._ready_then[key] = {other: self._fleet[other].ready for other in self._on_demand}
        times = ((key, at if self._fleet[key].in_stock else seconds) for key, at in self._lacked_at.items())
        self._lacked_at = {key: at for key, at in times if seconds < at + _TOLD_SECONDS}

    def stages(self, overloaded: bool) -> dict[str, str]:
        return {key: self._stage(key, overloaded) for key in self._lacked_at}

    def _stage(self, key: str, overloaded: bool) -> str:
        if self._fleet[key].in_stock:
            # One order stays open during an outage, so one server shows no return yet.
            return "is back in use" if self._fleet[key].ready > 1 else "has stock again"
        grown = {other: self._fleet[other].ready - then for other, then in self._ready_then[key].items()}
        most = max(grown, key=grown.__getitem__)
        if overloaded or grown[most] <= 0:
            return "is lost, and its traffic " + ("is short of servers" if overloaded else "has moved")
        return f"is lost, and on-demand servers have taken over, most of them in {most}"
