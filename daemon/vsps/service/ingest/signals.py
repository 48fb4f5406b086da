"""Turns the results of the PromQL queries for latency, utilisation and load into measurements."""

import math
from typing import NamedTuple

from vsps.adapters.errors import OutsideError
from vsps.adapters.sources.prometheus import Prometheus, Sample
from vsps.inputs.config.integrations import DatacenterQuery, LatencyQuery
from vsps.inputs.fields import MOST_MS, MOST_RPS
from vsps.inputs.payloads import MOST_UTILIZATION
from vsps.service.ingest.inbox import Inbox
from vsps.service.ingest.promql import in_config


class Signal(NamedTuple):
    name: str
    most: float


# By the key under `prometheus`.
SIGNALS = {
    "latency": Signal("latency_ms", MOST_MS),
    "utilization": Signal("utilization", MOST_UTILIZATION),
    "load": Signal("load_rps", MOST_RPS),
}


class SignalReader:
    def __init__(self, prometheus: Prometheus, signal: Signal, query: DatacenterQuery, inbox: Inbox) -> None:
        self._prometheus, self._signal, self._query, self._inbox = prometheus, signal, query, inbox
        self._scale = 1000 if isinstance(query, LatencyQuery) and query.unit == "seconds" else 1
        self._taken: dict[str, Sample] = {}

    async def read(self) -> None:
        """An idle datacenter has no series, or NaN. That is no fault, even if all are idle."""
        samples, telemetry = await self._prometheus.samples(self._query.query), self._inbox.telemetry
        label = self._query.datacenter_label
        found: dict[str, list[Sample]] = {}
        for sample in in_config(samples, {label: telemetry.problem.datacenters}) if samples else ():
            found.setdefault(sample.labels[label], []).append(sample)
        single = {dc: series[0] for dc, series in found.items() if len(series) == 1}
        self._refuse_percent(single)
        if self._signal.name == "load_rps":
            # A sum, unlike a mean, falls when a server cannot be scraped, and would teach that the servers are slow.
            failed = await self._prometheus.failed_scrapes(self._query.query, label)
            single = {dc: sample for dc, sample in single.items() if failed.keys().isdisjoint((dc, None))}
        for dc, sample in single.items():
            value = sample.value * self._scale
            if 0 <= value <= self._signal.most and self._is_new(sample, self._taken.get(dc)):
                self._taken[dc] = sample
                telemetry.report_signal(dc, self._signal.name, value, self._inbox.clock.steady() - sample.age_seconds)
        for dc, series in found.items():
            if len(series) > 1:
                raise OutsideError(
                    f"the query gives {len(series)} series for {dc}, such as {{{series[0].series}}} and "
                    f"{{{series[1].series}}}; aggregate them to one, with `by ({label})`",
                    retry=False,
                )

    def _refuse_percent(self, samples: dict[str, Sample]) -> None:
        """None of the result counts: a datacenter at 1% would pass for a full one."""
        for dc, sample in samples.items():
            if self._signal.name == "utilization" and self._signal.most < sample.value < math.inf:
                raise OutsideError(
                    f"the query gives {sample.value:g} for {dc}, but utilization runs from 0 to 1; "
                    "if that is a percentage, divide by 100",
                    retry=False,
                )

    def _is_new(self, sample: Sample, last: Sample | None) -> bool:
        """One scrape that is read three times is one sample.

        A computed series has the time of the query, so only its value gives a repeat away. A round figure proves
        nothing: in overload, a percentile stays at the bound of the last bucket.
        """
        if last is None:
            return True
        same = math.isclose(sample.value, last.value) and not math.isclose(sample.value, float(f"{sample.value:.5g}"))
        # A value that really is constant must not go stale.
        lately = abs(sample.stamp - last.stamp) < self._inbox.telemetry.settings.stale_seconds / 3
        return sample.stamp != last.stamp and not (same and lately)
