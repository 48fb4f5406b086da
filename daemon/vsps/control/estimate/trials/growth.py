"""The trial of more servers in one datacenter. It tells a shortage from a fault that servers do not cure."""

import math
from enum import Enum, auto

from vsps.control import tuning
from vsps.control.estimate.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes, excess_share

# Factor on the servers that would just complete the load, so that a trial for errors has a clear result.
_SPARE = 1.1
# Factor. One trial for errors adds at most this many servers.
_MOST_FOR_ERRORS = 2.0
# Share of the errors that a shortage would explain, which has to go for servers to have helped.
_HELPED = 0.2


class Verdict(Enum):
    CURED = auto()
    # Not enough yet, so a further step is due.
    HELPED = auto()
    USELESS = auto()
    # The trouble ended before the servers came.
    PASSED = auto()


class Growth:
    def __init__(self, before: Reading, usual: float | None, most_rps: float, times: Times) -> None:
        """It is to cure the errors beyond the share `usual`, or with None the latency.

        `most_rps` is the load on one server to try, or infinite to leave that to the signs and the capacity model.
        """
        self.before, self.usual, self._due = before, usual, times.now + times.boot + times.window
        self.errors = 0.0 if usual is None else excess_share(before.failed or 0.0, usual)
        # What a server completed is its limit, if servers are short.
        self.completed_rps = before.rps * (1 - self.errors)
        if usual is not None:
            most_rps = min(most_rps, max(self.completed_rps / _SPARE, before.rps / _MOST_FOR_ERRORS))
        elif before.timed_out and most_rps == math.inf:
            # Timeouts hide how many servers are missing.
            most_rps = before.rps / tuning.GROWTH_STEP
        self.most_rps = most_rps
        # Readings in a row: since the servers came, and without the trouble.
        self._eased = self._well = 0

    def overdue(self, times: Times) -> bool:
        """The servers should have come a boot ago, and the load on each has not fallen."""
        return times.now > self._due + times.boot and not self._eased

    def verdict(self, reading: Reading, outcomes: Outcomes, starts_cold: bool, times: Times) -> Verdict | None:
        before, due = self.before, times.now >= self._due
        if self.usual is None:
            self._well = outcomes.good
        elif reading.failed is not None:
            self._well = 0 if outcomes.exceeds(self.usual) else self._well + 1
        if self._well >= ENOUGH_READINGS:
            if (before.late or self.errors) and reading.low_rps * NOTICEABLE < before.rps:
                return Verdict.CURED
            # A latency at the edge of the SLA is late and good by turns, which is no end of the trouble.
            if self.errors or (before.late and (reading.latency_ms or math.inf) * _SPARE**2 < (before.latency_ms or 0)):
                return Verdict.PASSED
            return Verdict.CURED if due else None
        reached = reading.high_rps <= self.most_rps * NOTICEABLE < math.inf
        self._eased = self._eased + 1 if reading.high_rps * NOTICEABLE < before.rps and (due or reached) else 0
        if self._eased < ENOUGH_READINGS or (helped := self._helped(reading, outcomes)) is None:
            return None
        if not helped:
            # Servers that start cold help only once they are warm.
            return Verdict.USELESS if reading.warmth == 1 or not starts_cold else None
        # What is left of the errors may only be the end of a report that covers more time than it is taken to.
        return Verdict.HELPED if not self.errors or self._eased >= 2 * ENOUGH_READINGS else None

    def _helped(self, reading: Reading, outcomes: Outcomes) -> bool | None:
        before = self.before
        if self.errors:
            curable = self.errors - max(0.0, 1 - self.completed_rps / reading.rps)
            return None if reading.failed is None else reading.failed < (before.failed or 0.0) - _HELPED * curable
        if reading.latency_ms is None or before.latency_ms is None or outcomes.late < ENOUGH_READINGS:
            return None
        if not (reading.timed_out and before.timed_out):
            # Servers end the queueing on top of any delay, so a small gain does not show that there is none.
            return 2 * reading.over_ms < before.over_ms
        # One timeout is like another. But if the new servers are as busy as the old ones were, more work gets done.
        if reading.utilization is None or before.utilization is None:
            # With nothing to show progress, only a latency like that of a full queue is worth a further step.
            return reading.slas > 2 * tuning.TIMEOUT_SLAS and reading.latency_ms < _SPARE**2 * before.latency_ms
        return reading.utilization / before.utilization > math.sqrt(reading.rps / before.rps)
