"""How long each datacenter's servers take from an order to being ready."""

from collections.abc import Mapping
from statistics import median_high

# Orders that are remembered for each datacenter.
BOOT_SAMPLES = 7
# Factor by which a learned boot time may differ from the stated one.
_MOST_CHANGE = 10.0


class BootTimes:
    def __init__(self) -> None:
        self.samples: dict[str, list[float]] = {}

    def update(self, took_seconds: Mapping[str, float], stated: float, cycle_seconds: float) -> dict[str, float]:
        """Returns the time of each datacenter where it differs from the stated one by more than counts can show."""
        for name, seconds in took_seconds.items():
            self.samples[name] = [*self.samples.get(name, []), seconds][-BOOT_SAMPLES:]
        learned = {}
        for name, samples in self.samples.items():
            seconds = median_high([*samples, stated] if len(samples) < 3 else samples)
            if len(samples) > 1 and abs(seconds - stated) > stated / 5 + 2 * cycle_seconds:
                learned[name] = min(max(seconds, stated / _MOST_CHANGE), _MOST_CHANGE * max(stated, cycle_seconds))
        return learned
