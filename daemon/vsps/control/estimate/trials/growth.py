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
# Share of the latency, or of the errors that a shortage would explain, that has to go for servers to have helped.
_HELPED = 0.2


class Verdict(Enum):
    CURED = auto()
    # Not enough yet, so a further step is due.
    HELPED = auto()
    USELESS = auto()
    # The trouble ended before the servers came.
    PASSED = auto()


class Growth:
    def __init__(self, before: Reading, usual: float | None, blind: bool, times: Times) -> None:
        """It is to cure the errors beyond the share `usual`, or with None the latency.

        It is `blind` if the capacity model cannot say how many servers are missing.
        """
        self.before, self.usual, self._due = before, usual, times.now + times.boot + times.window
        self.errors = 0.0 if usual is None else excess_share(before.failed or 0.0, usual)
        # What a server completed is its limit, if servers are short.
        self.completed_rps = before.rps * (1 - self.errors)
        # The load on one server that is to be tried. Infinite where the capacity model decides that.
        self.most_rps = math.inf
        if usual is not None:
            self.most_rps = max(self.completed_rps / _SPARE, before.rps / _MOST_FOR_ERRORS)
        elif before.timed_out:
            self.most_rps = before.rps / tuning.GROWTH_STEP
        elif blind:
            self.most_rps = before.rps / math.sqrt(tuning.GROWTH_STEP)
        # Readings in a row: since the servers came, and without the trouble.
        self._eased = self._well = 0

    def overdue(self, times: Times) -> bool:
        """The servers should have come a boot ago, and the load on each has not fallen."""
        return times.now > self._due + times.boot and not self._eased

    def verdict(self, reading: Reading, outcomes: Outcomes, times: Times) -> Verdict | None:
        before, due = self.before, times.now >= self._due
        if self.usual is None:
            self._well = outcomes.good
        elif reading.failed is not None:
            self._well = 0 if outcomes.exceeds(self.usual) else self._well + 1
        if self._well >= ENOUGH_READINGS:
            if before.late or self.errors:
                return Verdict.CURED if reading.low_rps * NOTICEABLE < before.rps else Verdict.PASSED
            # It began before any request was late, so it is enough that none is.
            return Verdict.CURED if due else None
        reached = reading.high_rps <= self.most_rps * NOTICEABLE < math.inf
        self._eased = self._eased + 1 if reading.high_rps * NOTICEABLE < before.rps and (due or reached) else 0
        if self._eased < ENOUGH_READINGS or (helped := self._helped(reading, outcomes)) is None:
            return None
        if not helped:
            # New servers may need to warm up before they lower the latency.
            return Verdict.USELESS if self.errors or reading.warmth == 1 else None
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
            return reading.latency_ms < (1 - _HELPED) * before.latency_ms
        # One timeout is like another. But if the new servers are as busy as the old ones were, more work gets done.
        if reading.utilization is None or before.utilization is None:
            return reading.latency_ms < (1 + _HELPED) * before.latency_ms
        return reading.utilization / before.utilization > math.sqrt(reading.rps / before.rps)
