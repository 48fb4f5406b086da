"""Turns the results of the PromQL queries for demand and RTTs into reports."""

from collections.abc import Collection

from vsps.adapters.errors import OutsideError
from vsps.adapters.sources.prometheus import Prometheus, Sample
from vsps.inputs.config.integrations import DemandQuery, RttQuery
from vsps.inputs.fields import MOST_MS, MOST_RPS
from vsps.service.ingest.inbox import Inbox


def in_config(samples: list[Sample], wanted: dict[str, Collection[str]]) -> list[Sample]:
    """Those whose labels have the wanted names. It is a fault if there are none."""
    named = [s for s in samples if all(s.labels.get(label) in names for label, names in wanted.items())]
    if not named:
        found = f"; one has {{{samples[0].series}}}" if samples else ""
        raise OutsideError(
            f"the query gives no series whose {' and '.join(wanted)} is in the config{found}", retry=False
        )
    return named


def _usable(samples: list[Sample], wanted: dict[str, Collection[str]], most: float) -> list[Sample]:
    """NaN, a negative value and an absent series are all missing data: no report is made of them."""
    return [sample for sample in in_config(samples, wanted) if 0 <= sample.value <= most]


async def read_demand(prometheus: Prometheus, query: DemandQuery, inbox: Inbox) -> None:
    samples, telemetry = await prometheus.samples(query.query), inbox.telemetry
    for sample in _usable(samples, {query.client_label: telemetry.problem.demand_rps}, MOST_RPS):
        # Each series is a source, so that one which vanishes is missed and not taken for a drop.
        at = inbox.clock.steady() - sample.age_seconds
        telemetry.report_demand(sample.labels[query.client_label], sample.value, at, f"promql:{sample.series}")


class RttReader:
    def __init__(self, prometheus: Prometheus, query: RttQuery, inbox: Inbox) -> None:
        self._prometheus, self._query, self._inbox = prometheus, query, inbox
        self._stamps: dict[str, float] = {}

    async def read(self) -> None:
        query, scale = self._query, 1000 if self._query.unit == "seconds" else 1
        samples, problem = await self._prometheus.samples(query.query), self._inbox.telemetry.problem
        labels: dict[str, Collection[str]] = {
            query.client_label: problem.demand_rps,
            query.datacenter_label: problem.datacenters,
        }
        for sample in _usable(samples, labels, MOST_MS / scale):
            # One scrape that is read three times is still one sample.
            if sample.stamp != self._stamps.get(sample.series):
                client, dc = sample.labels[query.client_label], sample.labels[query.datacenter_label]
                self._inbox.telemetry.report_rtt(
                    client, dc, sample.value * scale, self._inbox.clock.steady() - sample.age_seconds
                )
        self._stamps = {sample.series: sample.stamp for sample in samples}
