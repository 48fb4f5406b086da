"""The trial of fewer servers: the load that one datacenter's servers have carried well, and a limit that they met."""

import math

from vsps.control.confirmation import Signal
from vsps.control.estimate.capacity.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.trials.book import LARGEST_STEP, LEAST_STEP, WATCH, Book, Step, Why


class Proof:
    """All loads are on one server."""

    def __init__(self, name: str, book: Book) -> None:
        self._name, self._book, self._load = name, book, Signal()
        # The highest with good requests since the last trouble.
        self.proven_rps = 0.0
        # What a trial found that servers carry, and what later trials have lifted that to. It outranks every model.
        self.found_rps = self.limit_rps = math.inf

    def take_shrink(self, reading: Reading, times: Times) -> None:
        """Servers have gone since the last reading."""
        if reading.rps > self.proven_rps * NOTICEABLE > 0:
            self._book.begin(self._name, Step.SHRINK, Why.UNPROVEN_LOAD, times.now)

    def take_good(self, reading: Reading, times: Times) -> None:
        self._load = self._load.after(reading.low_rps, fall=1)
        self.proven_rps = max(self.proven_rps, self._load.value)
        trial = self._book.running.get((self._name, Step.SHRINK))
        if trial and times.now >= trial.began + WATCH * times.period:
            self._book.end(self._name, Step.SHRINK)

    def retry_limit(self, believed_rps: float, times: Times) -> None:
        """`believed_rps` is a server's capacity, were it not for the limit."""
        if (self._name, Step.SHRINK) in self._book.running:
            return
        if self.limit_rps >= believed_rps or self.proven_rps > self.found_rps * LEAST_STEP**2:
            self.found_rps = self.limit_rps = math.inf
        elif self.limit_rps < self.proven_rps * LARGEST_STEP and self._book.allows(self._name, Step.SHRINK, times.now):
            # What set the limit may be over, as when a release is rolled back. It may even have ended by chance.
            self._book.begin(self._name, Step.SHRINK, Why.OLD_LIMIT, times.now)
            self.limit_rps *= LEAST_STEP

    def take_back_retry(self) -> None:
        self.limit_rps = min(self.limit_rps, max(self.found_rps, self.proven_rps))

    def take_trouble(self) -> None:
        self.proven_rps, self._load = 0.0, Signal()
        self._book.end(self._name, Step.SHRINK)

    def limit(self, rps: float, times: Times) -> None:
        self.found_rps = self.limit_rps = rps
        self._book.fail(self._name, Step.SHRINK, times)

    def fewest_servers(self, load_rps: float, capacity_rps: float) -> float:
        if not self.proven_rps:
            return 0.0
        # Half of the way to what is believed, so that a nearly idle fleet does not take all day.
        halfway_rps = math.sqrt(self.proven_rps * capacity_rps / LEAST_STEP)
        most_rps = max(self.proven_rps * LEAST_STEP, halfway_rps)
        # One server may always go beyond the proof, or a small fleet could never try a higher load.
        return min(load_rps / most_rps, math.ceil(load_rps / self.proven_rps) - 1)
