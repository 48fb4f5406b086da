"""What the plan would save, kept apart from what the fleet has saved."""

from vsps.inputs.payloads import Payload


class Savings:
    def __init__(self) -> None:
        self._at: float | None = None
        self._seconds = self._running = self._nearest = 0.0

    def count(self, now: float, report: Payload, most_seconds: float) -> Payload:
        """The costs stand for the time since the last call, up to `most_seconds`.

        A time in which either cost is not wholly known counts for neither: a silent datacenter is not a saving.
        """
        cost, stale = report["cost"], report["stale"]
        seconds = 0.0 if self._at is None else min(now - self._at, most_seconds)
        self._at, comparable = now, cost["nearest"] and cost["running"] is not None and not stale["datacenters"]
        if comparable:
            self._seconds += seconds
            self._running += cost["running"] * seconds
            self._nearest += cost["nearest"] * seconds
        return {
            "plan": 1 - cost["planned"] / cost["nearest"] if cost["nearest"] else None,
            "fleet_now": 1 - cost["running"] / cost["nearest"] if comparable else None,
            "fleet_so_far": 1 - self._running / self._nearest if self._nearest else None,
            "seconds": self._seconds,
        }
