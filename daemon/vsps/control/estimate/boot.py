"""How long servers take from an order to being ready, read from each datacenter's own counts."""

from collections import deque
from statistics import median_high

from vsps.control import tuning
from vsps.control.observe.observation import FleetState, Observation


class _Launches:
    """The servers that were ordered and are not ready yet, the oldest first."""

    def __init__(self, state: FleetState, now: float) -> None:
        self._state, self._at = state, now
        self._waiting: deque[list[float]] = deque()

    def arrivals(self, state: FleetState, now: float) -> list[float]:
        """For each order that is now mostly ready, how long that took."""
        last, self._state, between, self._at = self._state, state, (self._at + now) / 2, now
        if state.ready < min(last.ready, state.desired):
            # Servers were lost. Their replacements cannot be told from those that were ordered.
            self._waiting.clear()
            return []
        if (more := state.desired - max(last.desired, last.ready)) > 0:
            self._waiting.append([between, more, more])
        arrived, took = max(state.ready - last.ready, 0), []
        while arrived and self._waiting:
            ordered_at, size, left = first = self._waiting[0]
            first[2], arrived = max(left - arrived, 0), int(max(arrived - left, 0))
            if first[2] <= 0.3 * size < left:
                took.append(now - ordered_at)
            if not first[2]:
                self._waiting.popleft()
        # A shrink cancels the newest launches.
        extra = sum(order[2] for order in self._waiting) - max(state.desired - state.ready, 0)
        while extra > 0:
            cancelled = min(extra, self._waiting[-1][2])
            self._waiting[-1][1] -= cancelled
            self._waiting[-1][2] -= cancelled
            extra -= cancelled
            if not self._waiting[-1][2]:
                self._waiting.pop()
        return took


class BootTimes:
    def __init__(self) -> None:
        self.samples: dict[str, list[float]] = {}
        self._launches: dict[str, _Launches] = {}

    def update(self, seen: Observation, stated_seconds: float, cycle_seconds: float) -> dict[str, float]:
        """For the datacenters where it clearly differs from the stated time."""
        for name in seen.states:
            state = seen.current_state(name)
            if state is None or not state.healthy:
                self._launches.pop(name, None)
            elif name not in self._launches:
                self._launches[name] = _Launches(state, seen.now)
            elif took := self._launches[name].arrivals(state, seen.now):
                # Orders that arrive together, as when a lack of stock ends, are one sample.
                self.samples[name] = [*self.samples.get(name, []), min(took)][-tuning.BOOT_SAMPLES :]
        learned = {}
        for name, samples in self.samples.items():
            seconds = median_high([*samples, stated_seconds] if len(samples) < 3 else samples)
            if len(samples) > 1 and abs(seconds - stated_seconds) > 0.2 * stated_seconds + 2 * cycle_seconds:
                most = tuning.MOST_TIME_CHANGE * max(stated_seconds, cycle_seconds)
                learned[name] = min(max(seconds, stated_seconds / tuning.MOST_TIME_CHANGE), most)
        return learned
