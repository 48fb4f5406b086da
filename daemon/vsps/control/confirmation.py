"""One sample proves nothing. Every signal that the controller acts on passes through this filter.

A believed value moves only as far as the last few reports all agree. So it rises to the lowest of them, or falls to the
highest, and an outlier in either direction leaves it where it was.
"""

from typing import NamedTuple

# Reports in a row that confirm a change, unless a signal asks for another number.
ENOUGH_REPORTS = 2


class Signal(NamedTuple):
    """For a yes-or-no signal, the reports are True and False."""

    value: float = 0.0
    reports: tuple[float, ...] = ()

    def after(self, report: float, rise: int = ENOUGH_REPORTS, fall: int = ENOUGH_REPORTS) -> "Signal":
        """It takes `rise` reports in a row to raise the value, and `fall` to lower it."""
        count = max(rise, fall)
        reports = (*[self.value] * count, *self.reports, report)[-count:]
        return Signal(min(max(self.value, min(reports[-rise:])), max(reports[-fall:])), reports)
