"""What the users of one datacenter got, reading by reading: good requests, late ones or failed ones."""

import math
from collections import deque

from vsps.control.estimate.readings import Reading, Times

# Readings in a row that it takes to show anything, good or bad.
ENOUGH_READINGS = 2
# Readings in a row without errors or utilisation after which those count as no longer sent. Each has its own pace.
_BLIND_READINGS = 6
# The share of requests that may fail at full capacity. An SLA on a higher percentile than the 99th allows less.
_TOLERATED = 0.01
# Factor by which errors that servers do not cure may waver without being news.
_WAVERING = 1.5
# Errors that servers do not cure are an incident for this many periods, times their multiple of the tolerated share.
# After that they are this service's normal state, and must not stop it from shrinking for ever.
_INCIDENT_PERIODS = 10


def tolerated_share(percentile: float | None) -> float:
    return min(_TOLERATED, 1 - (percentile or 0.0) / 100)


def is_news(failed: float, usual: float, tolerated: float = _TOLERATED) -> bool:
    return failed > _WAVERING * usual + tolerated


def excess_share(failed: float, usual: float) -> float:
    """Of the requests that would not have failed anyway."""
    return max(0.0, 1 - (1 - failed) / max(1 - usual, 1e-9))


class Outcomes:
    def __init__(self, percentile: float | None) -> None:
        self.percentile, self.tolerated = percentile, tolerated_share(percentile)
        # The newest share that failed, and the share that fails whatever the load, since when.
        self.failed: float | None = None
        self.usual, self.usual_since = 0.0, -math.inf
        # Readings in a row: with more errors than usual, with a late latency, and with neither.
        self.erring = self.late = self.good = 0
        self.last: Reading | None = None
        self._blind = _BLIND_READINGS
        self.latencies_ms: deque[float] = deque(maxlen=ENOUGH_READINGS)

    @property
    def bad(self) -> bool:
        return max(self.erring, self.late) >= ENOUGH_READINGS

    @property
    def fails_at_any_load(self) -> bool:
        return min(self.usual, self.failed or 0.0) > self.tolerated

    @property
    def shows_refusals(self) -> bool:
        """Whether it reports a signal by which refused requests would show."""
        return self.last is not None and self._blind < _BLIND_READINGS

    @property
    def unusual(self) -> bool:
        """Whether the newest report has more errors than usual, be they enough to prove it or not."""
        return self.exceeds(self.usual)

    def exceeds(self, usual: float) -> bool:
        return is_news(self.failed or 0.0, usual, self.tolerated)

    def in_incident(self, times: Times) -> bool:
        periods = _INCIDENT_PERIODS * self.usual / self.tolerated
        return self.fails_at_any_load and times.now < self.usual_since + periods * times.period

    def take(self, reading: Reading, times: Times) -> None:
        self.last = reading
        self._blind = self._blind + 1 if reading.failed is None and reading.utilization is None else 0
        if reading.latency_ms is not None:
            self.latencies_ms.append(reading.latency_ms)
        if reading.failed is not None:
            self.failed, requests = reading.failed, reading.load_rps * times.window
            expected = (_WAVERING * self.usual + self.tolerated) * requests
            # Two standard deviations of a count, and never one request alone.
            beyond_chance = reading.failed * requests > expected + 2 * math.sqrt(expected) + 1
            self.erring = self.erring + 1 if beyond_chance else 0
            if reading.failed * _WAVERING < self.usual:
                self.usual = max(reading.failed, self.usual / 2)
        if reading.latency_ms is not None:
            self.late = self.late + 1 if reading.late else 0
        excused = reading.late is None and reading.latency_ms is not None
        if self.unusual or self.late or excused:
            self.good = 0
        elif reading.late is not None or reading.failed is not None or reading.utilization is not None:
            self.good += 1

    def forget(self) -> None:
        self.failed, self.last, self.erring, self.late, self.good = None, None, 0, 0, 0
        self.latencies_ms.clear()

    def accept_errors(self, now: float) -> None:
        """More servers would not cure them, so from now on only errors beyond these are news."""
        if not self.fails_at_any_load or self.unusual:
            self.usual_since = now
        self.usual, self.erring = self.failed or 0.0, 0
