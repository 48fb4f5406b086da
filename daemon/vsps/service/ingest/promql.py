"""Turns the results of the PromQL queries for demand and RTTs into reports."""

from collections import defaultdict
from collections.abc import Collection

from vsps.adapters.errors import OutsideError
from vsps.adapters.sources.prometheus import Prometheus, Sample
from vsps.control.observe.sources import UNDATED, Report
from vsps.inputs.config.prometheus import DemandQuery, RttQuery
from vsps.inputs.fields import MOST_MS, MOST_RPS
from vsps.model.problem import pool_key
from vsps.model.wording import some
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


def report_pool_loads(inbox: Inbox, dc: str, samples: list[Sample], label: str, at: float) -> None:
    """A pool without a series is idle or unknown, and gets no report."""
    loads: defaultdict[str, float] = defaultdict(float)
    for sample in samples:
        loads[pool_key(dc, sample.labels.get(label, ""))] += sample.value
    for key, rps in loads.items():
        if key in inbox.telemetry.problem.pools and 0 <= rps <= MOST_RPS:
            inbox.telemetry.report_signal(key, "load_rps", rps, at)


def _usable(samples: list[Sample], wanted: dict[str, Collection[str]], most: float) -> list[Sample]:
    """NaN, a negative value and an absent series are all missing data: no report is made of them."""
    return [sample for sample in in_config(samples, wanted) if 0 <= sample.value <= most]


class DemandReader:
    def __init__(self, prometheus: Prometheus, query: DemandQuery, inbox: Inbox) -> None:
        self._prometheus, self._query, self._inbox = prometheus, query, inbox

    async def read(self) -> None:
        query, label, telemetry = self._query.query, self._query.client_label, self._inbox.telemetry
        samples, failed = await self._prometheus.samples(query), await self._prometheus.failed_scrapes(query, label)
        unscraped = {}
        for sample in _usable(samples, {label: telemetry.problem.demand_rps}, MOST_RPS):
            # Each series is a source, so that one which vanishes is missed and not taken for a drop.
            client, source = sample.labels[label], f"promql:{sample.series}"
            rps, at = sample.value, self._inbox.clock.steady() - sample.age_seconds
            if target := failed.get(client) or failed.get(None):
                # It is only a lower bound. It may raise the last figure, but does not renew it.
                last = telemetry.demand.by_client.get(client, {}).get(source, Report(UNDATED, 0.0))
                rps, at, unscraped[client] = max(rps, last.rps), last.at, target
            telemetry.report_demand(client, rps, at, source)
        if unscraped:
            raise OutsideError(
                f"{next(iter(unscraped.values()))} could not be scraped, so the demand of {some(list(unscraped))} "
                "may be too low, and counts as missing",
                retry=False,
            )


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
