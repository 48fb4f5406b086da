"""RTT estimates: the config's, corrected by samples."""

from collections.abc import Iterator, Mapping

from vsps.control import tuning
from vsps.model.problem import Problem

Table = Mapping[str, Mapping[str, float]]


class Rtts:
    def __init__(self, smooth: bool) -> None:
        self._smooth = smooth
        self._samples: dict[tuple[str, str], tuple[float, list[float]]] = {}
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
        """The estimate is the median of the last samples. A `smoothed` value is an estimate already."""
        rtts = self._estimates[client]
        if (client, dc) in self._samples:
            last_at, samples = self._samples[client, dc]
            if at <= last_at:
                return
        else:
            samples = [rtts.get(dc, ms)] * tuning.RTT_SAMPLES
        exact = smoothed or not self._smooth
        samples = [ms] * tuning.RTT_SAMPLES if exact else [*samples[1:], ms]
        self._samples[client, dc] = at, samples
        estimate = sorted(samples)[tuning.RTT_SAMPLES // 2]
        if exact or dc not in rtts or not -tuning.RTT_FALL_MS < estimate - rtts[dc] < tuning.RTT_RISE_MS:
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
