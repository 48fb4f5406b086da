"""RTT estimates: the config's, corrected by samples."""

from collections.abc import Iterator, Mapping

from vsps.control.confirmation import Signal
from vsps.model.problem import Problem

Table = Mapping[str, Mapping[str, float]]

# Samples in a row that move an RTT. Networks are noisy, so two outliers must change nothing.
_SAMPLES = 3
# Smaller changes are ignored, so that jitter does not rebuild the problem. A fall has to be three times as large,
# because only a rise threatens the SLA.
_LEAST_RISE_MS = 0.5


class Rtts:
    def __init__(self, smooth: bool) -> None:
        self._smooth = smooth
        self._samples: dict[tuple[str, str], tuple[float, Signal]] = {}
        self._estimates: dict[str, Mapping[str, float]] = {}
        self._snapshot: Table | None = None

    def configure(self, problem: Problem) -> None:
        clients, dcs = problem.demand_rps, problem.datacenters
        self._samples = {(c, dc): kept for (c, dc), kept in self._samples.items() if c in clients and dc in dcs}
        rtts = {client: dict(problem.rtt_ms.get(client, {})) for client in clients}
        for client, dc in self._samples:
            rtts[client][dc] = self._estimates[client][dc]
        self._estimates, self._snapshot = dict(rtts), None

    def report(self, client: str, dc: str, ms: float, at: float, smoothed: bool = False) -> None:
        """A `smoothed` value is an estimate already."""
        rtts = self._estimates[client]
        last_at, signal = self._samples.get((client, dc)) or (None, Signal(rtts.get(dc, ms)))
        if last_at is not None and at <= last_at:
            return
        exact = smoothed or not self._smooth
        signal = Signal(ms) if exact else signal.after(ms, _SAMPLES, _SAMPLES)
        self._samples[client, dc], estimate = (at, signal), signal.value
        if exact or dc not in rtts or not -3 * _LEAST_RISE_MS < estimate - rtts[dc] < _LEAST_RISE_MS:
            # A fresh dict, because earlier observations still hold the old one.
            self._estimates[client], self._snapshot = {**rtts, dc: estimate}, None

    def table(self) -> Table:
        """The same object for as long as no estimate changes."""
        if self._snapshot is None:
            self._snapshot = dict(self._estimates)
        return self._snapshot

    def measured(self, client: str) -> dict[str, float]:
        return {dc: ms for dc, ms in self._estimates[client].items() if (client, dc) in self._samples}

    def times(self) -> Iterator[float]:
        return (at for at, _ in self._samples.values())
