"""The trial of more servers in one datacenter. It tells a shortage from a fault that servers do not cure.

It only orders servers. What is believed changes when the verdict is in.
"""

import math
from enum import Enum, auto

from vsps.control.confirmation import ENOUGH_REPORTS, Signal
from vsps.control.estimate.capacity.curve import TIMEOUT_SLAS
from vsps.control.estimate.capacity.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.trials.book import LARGEST_STEP, LEAST_STEP
from vsps.control.estimate.trials.outcomes import Outcomes, excess_share, is_news
from vsps.model.capacity import Profile

# Shares that have to go for servers to have helped: of the errors that a shortage would explain, and of the latency
# beyond the expected one. Servers end the queueing on top of any delay, so a small gain there shows nothing.
_FEWER_ERRORS = 0.2
_LESS_LATENCY = 0.4


class Verdict(Enum):
    CURED = auto()
    # Not enough yet, so a further step is due.
    HELPED = auto()
    # Requests have begun to time out, so the step is too small.
    WORSE = auto()
    USELESS = auto()
    # The trouble ended before the servers came.
    PASSED = auto()


class Growth:
    def __init__(self, before: Reading, usual: float | None, expected: Profile, times: Times) -> None:
        """It is to cure the errors beyond the share `usual`, or with None the latency beyond the `expected` one."""
        self.before, self.usual, self.expected, self._due = before, usual, expected, times.now + times.turn
        self.errors = 0.0 if usual is None else excess_share(before.failed or 0.0, usual)
        # If servers are short, what one completed is its limit. Timeouts hide how many are missing.
        self.completed_rps = before.rps * (1 - self.errors)
        if usual is not None:
            self.target_rps = max(self.completed_rps / LEAST_STEP, before.rps / 2)
        else:
            self.target_rps = before.rps / (LARGEST_STEP if before.timed_out else LEAST_STEP**2)
        self._overdue = False
        self._gone = self._eased = Signal()

    def servers(self, load_rps: float) -> float:
        """Retries multiply the load of a datacenter with errors, and the step must not multiply it again."""
        return min(load_rps, self.before.load_rps * LEAST_STEP if self.errors else math.inf) / self.target_rps

    def is_overdue(self, last: Reading, times: Times) -> bool:
        """The servers should have come a boot ago, and the load on each has not fallen."""
        self._overdue |= times.now > self._due + times.boot and last.rps * NOTICEABLE >= self.before.rps
        return self._overdue

    def verdict(self, reading: Reading, outcomes: Outcomes, sla_ms: float, times: Times) -> Verdict | None:
        before, arrived = self.before, times.now >= self._due or reading.high_rps <= self.target_rps * NOTICEABLE
        eased = arrived and reading.high_rps * NOTICEABLE < before.rps
        if self.usual is not None and reading.failed is not None:
            curable = self.errors - max(0.0, 1 - self.completed_rps / reading.rps)
            helped = reading.failed < (before.failed or 0.0) - _FEWER_ERRORS * curable
            gone = not is_news(reading.failed, self.usual, outcomes.tolerated)
        elif self.usual is None and reading.latency_ms:
            helped = self._helped_latency(reading, reading.latency_ms, before.latency_ms or 0.0, sla_ms)
            gone = helped and eased and not reading.timed_out if reading.late else helped or eased
        else:
            return None if ("latency" if self.usual is None else "failed") in reading.signals else Verdict.PASSED
        if self.usual is None and reading.timed_out and not before.timed_out:
            return Verdict.WORSE
        self._gone = self._gone.after(gone, fall=1)
        if self._gone.value:
            return Verdict.CURED if reading.low_rps * NOTICEABLE < before.rps else Verdict.PASSED
        # Errors that are left may only be the end of a report that covers more time than it is taken to.
        readings = ENOUGH_REPORTS + (self.usual is not None)
        self._eased = self._eased.after(eased, readings, fall=1)
        if gone or not self._eased.value:
            return None
        return Verdict.HELPED if helped else Verdict.USELESS

    def _helped_latency(self, reading: Reading, ms: float, before_ms: float, sla_ms: float) -> bool:
        before = self.before
        if not (reading.timed_out and before.timed_out):
            now_ms, then_ms = (self.expected.delay_ms(1, each.rps) for each in (reading, before))
            return ms - now_ms < (1 - _LESS_LATENCY) * (before_ms - then_ms)
        # One timeout is like another. But if the new servers are as busy as the old ones were, more work gets done.
        if reading.utilization and before.utilization:
            return reading.utilization / before.utilization > math.sqrt(reading.rps / before.rps)
        # Without that, a further step takes a clear gain, or a latency like that of a full queue.
        return ms > 2 * TIMEOUT_SLAS * sla_ms or ms < (1 - _LESS_LATENCY) * before_ms
