"""The daily pattern: jumps in demand that come at the same time each day, which no trend can foresee."""

import numpy as np

from vsps.model.arrays import Floats

SLOT_SECONDS = 300
_SLOTS_A_DAY = 288
_DAYS = 3
SLOTS_KEPT = _DAYS * _SLOTS_A_DAY + 2
# Gentler rises are left to the trend, which times them better than five-minute slots can.
_JUMP = 1.15


class DailyPattern:
    def __init__(self) -> None:
        # Each client's peak by slot; NaN where it had no fresh report.
        self.peaks: dict[int, Floats] = {}
        self._answer: tuple[tuple[int, int], Floats | None] = (0, 0), None

    def record(self, now: float, demand: Floats) -> None:
        slot = int(now // SLOT_SECONDS)
        if slot in self.peaks:
            self.peaks[slot] = np.fmax(self.peaks[slot], demand)
        else:
            self.peaks = {old: peak for old, peak in self.peaks.items() if slot - SLOTS_KEPT < old < slot}
            self.peaks[slot] = demand

    def expected(self, now: float, horizon: float) -> Floats | None:
        """Today's demand plus the rise that earlier days made within the horizon; zero where that is no jump."""
        slots = int(now // SLOT_SECONDS), int((now + horizon) // SLOT_SECONDS)
        if slots != self._answer[0]:
            self._answer = slots, self._jump(*slots)
        return self._answer[1]

    def _jump(self, first: int, last: int) -> Floats | None:
        today = self.peaks.get(first - 1)
        days = []
        for back in range(_SLOTS_A_DAY, _DAYS * _SLOTS_A_DAY + 1, _SLOTS_A_DAY):
            window = [self.peaks[slot - back] for slot in range(first, last + 1) if slot - back in self.peaks]
            if today is not None and window and first - 1 - back in self.peaks:
                before, peak = self.peaks[first - 1 - back], np.fmax.reduce(window)
                # From near nothing a ratio means little, so a day's rise counts at most twice its size.
                rise = (peak - before) * np.minimum((today + 1e-9) / (before + 1e-9), 2.0)
                days.append(np.nan_to_num(rise))
        if today is None or not days:
            return None
        # The second-largest rise: once there are two days, a one-off event is not repeated.
        expected = today + np.sort(days, axis=0)[max(len(days) - 2, 0)]
        return np.where(expected > today * _JUMP, expected, 0.0)
