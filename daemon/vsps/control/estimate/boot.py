"""How long the servers of each datacenter and pool take from an order to being ready."""

from collections.abc import Mapping
from statistics import median_high

from vsps.control.settings import Policy

# Orders that are remembered for each datacenter.
BOOT_SAMPLES = 7
# Factor by which a learned boot time may differ from the stated one.
_MOST_CHANGE = 10.0


class BootTimes:
    def __init__(self) -> None:
        self.samples: dict[str, list[float]] = {}

    def update(self, took_seconds: Mapping[str, float], policy: Policy) -> dict[str, float]:
        """Returns each time that differs from the stated one by more than counts can show."""
        for name, seconds in took_seconds.items():
            self.samples[name] = [*self.samples.get(name, []), seconds][-BOOT_SAMPLES:]
        learned, cycle_seconds = {}, policy.cycle_seconds
        for name, samples in self.samples.items():
            stated = policy.boot_seconds.get(name, policy.settings.boot_seconds)
            seconds = median_high([*samples, stated] if len(samples) < 3 else samples)
            if len(samples) > 1 and abs(seconds - stated) > stated / 5 + 2 * cycle_seconds:
                learned[name] = min(max(seconds, stated / _MOST_CHANGE), _MOST_CHANGE * max(stated, cycle_seconds))
        return learned
