"""A demand trace, whatever form it came in."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from vsps.inputs.errors import InputError, quoted
from vsps.model.arrays import Floats

# Smaller times are offsets, or times of day.
_FIRST_DATE, _LAST_DATE = 1e8, 1e11


def is_date(seconds: float) -> bool:
    return bool(_FIRST_DATE <= seconds < _LAST_DATE)


@dataclass(frozen=True)
class Trace:
    """`rps` has a row for each time and a column for each client. Gaps are already bridged."""

    clients: list[str]
    times: Floats
    rps: Floats
    notes: list[str]

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def start(self) -> datetime | None:
        """None if its times have no dates."""
        dated = is_date(self.times[0]) and is_date(self.times[-1])
        return datetime.fromtimestamp(self.times[0], UTC) if dated else None

    @property
    def mean_rps(self) -> float:
        return float(np.trapezoid(self.rps.sum(axis=1), self.times) / self.seconds)

    @property
    def peak_rps(self) -> float:
        return float(self.rps.sum(axis=1).max())

    def at(self, offsets: Floats) -> Floats:
        """Demand at seconds from the start, linear between rows."""
        return np.column_stack([np.interp(offsets + self.times[0], self.times, column) for column in self.rps.T])


def bridged(source: object, clients: Sequence[str], times: Floats, rps: Floats, notes: list[str]) -> Trace:
    """`times` rise, and NaN is a gap."""
    if len(times) < 2:
        raise InputError(f"{source}: needs at least two different times")
    gaps, steps = int(np.isnan(rps).sum()), np.diff(times)
    for client, column in zip(clients, rps.T, strict=True):
        known = ~np.isnan(column)
        if not known.any():
            raise InputError(f"{source}: the column {quoted(client)} has no values")
        column[:] = np.interp(times, times[known], column[known])
    notes = notes + ([f"{gaps} empty cells are gaps; demand is interpolated across them"] if gaps else [])
    if steps.max() > 3 * np.median(steps):
        notes.append(f"rows are up to {steps.max():g} s apart; demand is interpolated between them")
    return Trace(list(clients), times, rps, notes)
