"""Jumps in demand that come at the same time each day or each week, which no trend can foresee."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vsps.model.arrays import Floats
from vsps.model.calendar import days_before

SLOT_SECONDS = 300
_DAYS = 14
# Share of demand. Gentler daily rises are left to the trends, which time them better than five-minute slots can.
_LEAST_JUMP = 0.15
# Two weeks, and the hour by which a change of the clocks can lengthen them.
SLOTS_KEPT = (_DAYS * 86_400 + 3600) // SLOT_SECONDS + 2

Peaks = dict[int, NDArray[np.float32]]


class Seasonal:
    def __init__(self, zones: Sequence[str]) -> None:
        """`zones` has each client's time zone."""
        # Each client's peak by slot; NaN where it had no report to trust.
        self.peaks: Peaks = {}
        self._zones = {zone: np.array([each == zone for each in zones]) for zone in sorted(set(zones))}
        self._answer: tuple[tuple[int, int], Floats] = (0, -1), np.zeros(len(zones))

    def record(self, now: float, demand: Floats) -> None:
        slot = int(now // SLOT_SECONDS)
        if slot in self.peaks:
            self.peaks[slot] = np.fmax(self.peaks[slot], demand.astype(np.float32))
        else:
            self.peaks = {old: peak for old, peak in self.peaks.items() if slot - SLOTS_KEPT < old < slot}
            self.peaks[slot] = demand.astype(np.float32)

    def expected(self, now: float, horizon: float) -> Floats:
        """Today's demand plus the rise that like days made within the horizon; zero where that is no jump."""
        slots = int(now // SLOT_SECONDS), int((now + horizon) // SLOT_SECONDS)
        if slots != self._answer[0]:
            expected = np.zeros(len(self._answer[1]))
            if (today := self.peaks.get(slots[0] - 1)) is not None:
                for zone, clients in self._zones.items():
                    rises = np.array([self._rise(today, *slots, days, zone) for days in range(1, _DAYS + 1)])
                    rise = _repeating(rises, today.astype(float) * (_LEAST_JUMP))
                    expected[clients] = np.where(rise > 0, today + rise, 0.0)[clients]
            self._answer = slots, expected
        return self._answer[1]

    def _rise(self, today: NDArray[np.float32], first: int, last: int, days: int, zone: str) -> Floats:
        """How far demand rose over these slots on an earlier day, scaled to today. NaN if that is not known."""
        then = int(days_before(first * SLOT_SECONDS, days, zone) // SLOT_SECONDS)
        window = [self.peaks[slot] for slot in range(then, then + last - first + 1) if slot in self.peaks]
        if not window or then - 1 not in self.peaks:
            return np.full(len(today), np.nan)
        before = self.peaks[then - 1].astype(float)
        # From near nothing a ratio means little, so a day's rise counts at most twice its size.
        rise: Floats = (np.fmax.reduce(window) - before) * np.minimum((today + 1e-9) / (before + 1e-9), 2.0)
        return rise


def _repeating(rises: Floats, least: Floats) -> Floats:
    """The rise to expect today. Row n is that of n + 1 days ago. Given two days, a rise must have come twice."""
    known = ~np.isnan(rises)
    jumps = np.where(known & (rises > least), rises, 0.0)

    def daily(first: int) -> Floats:
        ranked = np.sort(jumps[first : first + 3], axis=0)
        rise: Floats = np.where(known[first : first + 3].sum(axis=0) > 1, ranked[1], ranked[2])
        return rise

    # A week ago the days before promised this jump too, and it did not come: this weekday is a day off.
    day_off = known[6] & (jumps[6] == 0) & (daily(7) > 0)
    other_days = np.delete(jumps, (6, 13), axis=0).max(axis=0)
    weekly = np.sort([jumps[6], jumps[13], other_days], axis=0)[1]
    rise: Floats = np.maximum(np.where(day_off, 0.0, daily(0)), weekly)
    return rise
