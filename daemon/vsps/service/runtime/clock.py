"""The daemon's two times. Its parts are handed a clock, so that they also run in virtual time."""

import time


class Clock:
    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def steady(self) -> float:
        """For ages and waits: Unix time at the start plus monotonic time since. It never steps."""
        return self._offset + time.monotonic()

    def unix(self) -> float:
        """For comparing with times that others state."""
        return time.time()


class ManualClock(Clock):
    """Stands still at `now`."""

    def __init__(self, now: float = 0.0) -> None:
        self.now = now

    def steady(self) -> float:
        return self.now

    def unix(self) -> float:
        return self.now
