"""Counts the bad requests of a small share of traffic, until there are enough to tell."""

from dataclasses import dataclass

from vsps.control.estimate.capacity.readings import Reading

# Bad requests that would have been seen by now. If half of them are missing, that is no chance.
_ENOUGH_BAD = 8


@dataclass
class Tally:
    since: float
    # The share that is bad if the trouble is there: it failed or, with `of_latency`, it was late.
    share: float
    of_latency: bool = False
    readings: int = 0
    requests: float = 0.0
    bad: float = 0.0

    def add(self, reading: Reading, part: float = 1.0, usual: float = 0.0) -> None:
        """`part` of the reading's requests are the ones that are watched. Of all, the share `usual` is bad anyway."""
        bad = (reading.late if reading.latency_ms else None) if self.of_latency else reading.failed
        if bad is not None:
            self.readings, self.requests = self.readings + 1, self.requests + reading.requests * part
            self.bad += reading.requests * (bad - usual)

    def found(self, readings: int) -> float | None:
        """The share that is bad, or None while it is too early to say."""
        enough = self.readings >= readings and self.requests * self.share >= _ENOUGH_BAD
        return self.bad / self.requests if enough else None
