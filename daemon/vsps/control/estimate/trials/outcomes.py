"""What the users of one datacenter got, reading by reading: good requests, late ones or failed ones."""

import math

from vsps.control.confirmation import Signal
from vsps.control.estimate.capacity.readings import Reading, Times
from vsps.control.estimate.capacity.server_type import TOLERATED
from vsps.control.estimate.trials.book import FIRST_WAIT_PERIODS

# Factor by which errors that servers do not cure may waver without being news.
_WAVERING = 1.5


def is_news(failed: float, usual: float, tolerated: float = TOLERATED) -> bool:
    return failed > _WAVERING * usual + tolerated


def excess_share(failed: float, usual: float) -> float:
    """Of the requests that would not have failed anyway."""
    return max(0.0, 1 - (1 - failed) / max(1 - usual, 1e-9))


class Outcomes:
    def __init__(self, tolerated: float) -> None:
        self.tolerated = tolerated
        # The newest share that failed, and the share that fails whatever the load, since when.
        self.failed: float | None = None
        self.usual, self.usual_since = 0.0, -math.inf
        # More errors than usual, and a late latency.
        self.erring = self.late = Signal()

    @property
    def unusual(self) -> bool:
        """Whether the newest report has more errors than usual, be they enough to prove it or not."""
        return is_news(self.failed or 0.0, self.usual, self.tolerated)

    @property
    def good(self) -> bool:
        return not (self.unusual or any(self.erring.reports) or any(self.late.reports))

    @property
    def fails_at_any_load(self) -> bool:
        return min(self.usual, self.failed or 0.0) > self.tolerated

    def in_incident(self, times: Times) -> bool:
        """In the end such errors are this service's normal state, and the fewer they are, the sooner."""
        periods = FIRST_WAIT_PERIODS * self.usual / self.tolerated
        return self.fails_at_any_load and times.now < self.usual_since + periods * times.period

    def take(self, reading: Reading, times: Times) -> None:
        if reading.failed is not None:
            self.failed, requests = reading.failed, reading.load_rps * times.window
            expected = (_WAVERING * self.usual + self.tolerated) * requests
            # Two standard deviations of a count, and never one request alone.
            self.erring = self.erring.after(self.failed * requests > expected + 2 * math.sqrt(expected) + 1, fall=1)
            if self.failed * _WAVERING < self.usual:
                self.usual = max(self.failed, self.usual / 2)
        elif "failed" not in reading.signals:
            self.failed, self.erring = None, Signal()
        if reading.latency_ms or "latency" not in reading.signals:
            self.late = self.late.after(reading.late, fall=1)

    def accept_errors(self, now: float) -> None:
        """More servers would not cure them, so from now on only errors beyond these are news."""
        if not self.fails_at_any_load or self.unusual:
            self.usual_since = now
        self.usual, self.erring = self.failed or 0.0, Signal()
