"""The share of requests whose RTT plus their datacenter's measured latency was within the SLA."""

from collections import Counter, deque

from vsps.inputs.payloads import Payload

RESULTS = ("within", "late", "unmeasured")
_WINDOW_SECONDS, _SLOT_SECONDS = 3600.0, 60.0


class Attainment:
    def __init__(self) -> None:
        # Requests by result: since the start, and in each slot of the window.
        self._totals = dict.fromkeys(RESULTS, 0.0)
        self._slots: deque[tuple[float, Counter[str]]] = deque()
        self._at: float | None = None

    def count(self, now: float, rps: dict[str, float], most_seconds: float) -> Payload:
        """The rates stand for the time since the last call, up to `most_seconds`. Returns the figures so far."""
        seconds = 0.0 if self._at is None else min(now - self._at, most_seconds)
        self._at = now
        if not self._slots or now >= self._slots[-1][0] + _SLOT_SECONDS:
            self._slots.append((now - seconds, Counter()))
        while self._slots[0][0] < now - _WINDOW_SECONDS and len(self._slots) > 1:
            self._slots.popleft()
        requests = {result: rps[result] * seconds for result in RESULTS}
        self._slots[-1][1].update(requests)
        self._totals = {result: self._totals[result] + requests[result] for result in RESULTS}
        within, late, unmeasured = (sum(slot[result] for _, slot in self._slots) for result in RESULTS)
        measured = within + late
        return {
            "within_sla": within / measured if measured else None,
            "measured_share": measured / (measured + unmeasured) if measured else 0.0,
            "seconds": now - self._slots[0][0],
            "requests": self._totals,
        }
