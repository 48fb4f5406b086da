"""The trial of a move. A small share of the traffic goes elsewhere, to see whether its bad requests go with it."""

from collections.abc import Mapping
from dataclasses import dataclass

from vsps.control.estimate.readings import Reading, Times
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS

# Share of a client's traffic for each datacenter that is tried.
CANARY_WEIGHT = 0.03
# Bad requests that would have been seen by now. If half of them are missing, that is no chance.
ENOUGH_BAD = 8


@dataclass
class _Tally:
    """Of one client's canary in one datacenter: the bad requests if they follow it, and those that were seen."""

    since: float | None = None
    readings: int = 0
    expected: float = 0.0
    seen: float = 0.0

    @property
    def follows(self) -> bool | None:
        return None if self.readings < ENOUGH_READINGS or self.expected < ENOUGH_BAD else 2 * self.seen > self.expected


class Canary:
    def __init__(
        self, places: Mapping[str, list[str]], bad_shares: Mapping[str, float], usual: Mapping[str, float] | None
    ) -> None:
        """By client: where it is tried, and the share of its requests that is bad if it alone is the cause.

        `usual` is the share that fails in each of those places already. With None, the bad requests are late ones.
        """
        self.places, self._bad_shares, self._usual = places, bad_shares, usual
        self.about_errors, self.hosts = usual is not None, {dc for dcs in places.values() for dc in dcs}
        self._tallies = {client: {dc: _Tally() for dc in dcs} for client, dcs in places.items()}

    def count(
        self, readings: Mapping[str, Reading], flows_rps: Mapping[str, Mapping[str, float]], times: Times
    ) -> None:
        for client, tallies in self._tallies.items():
            for dc, tally in tallies.items():
                if not (rps := flows_rps.get(client, {}).get(dc, 0.0)):
                    tally.since = None
                    continue
                tally.since = times.now if tally.since is None else tally.since
                reading = readings.get(dc)
                if reading is None or reading.at < tally.since + times.route_lag + times.window:
                    continue
                bad = reading.late if self._usual is None else reading.failed
                if bad is not None:
                    tally.readings += 1
                    tally.expected += reading.requests * min(1.0, rps / reading.load_rps) * self._bad_shares[client]
                    tally.seen += reading.requests * (bad - (self._usual or {}).get(dc, 0.0))

    @property
    def carriers(self) -> list[str]:
        """The clients whose bad requests showed wherever they were tried."""
        return [client for client, tallies in self._tallies.items() if all(t.follows for t in tallies.values())]

    @property
    def cleared(self) -> bool:
        """Whether every client did well somewhere."""
        return all(any(t.follows is False for t in tallies.values()) for tallies in self._tallies.values())
