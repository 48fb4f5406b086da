"""Each client's demand: the sum of the latest report from each of its sources."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.settings import Settings

# The time of a report whose age cannot be known.
UNDATED = -math.inf


class Report(NamedTuple):
    at: float
    rps: float


class DemandReports:
    def __init__(self) -> None:
        self.by_client: dict[str, dict[str, Report]] = {}

    def keep_only(self, clients: Collection[str]) -> None:
        self.by_client = {client: sources for client, sources in self.by_client.items() if client in clients}

    def report(self, client: str, rps: float, at: float, source: str) -> bool:
        """False if the client has too many sources already."""
        sources = self.by_client.setdefault(client, {})
        if source not in sources and len(sources) >= tuning.MOST_SOURCES:
            return False
        if source not in sources or at >= sources[source].at:
            sources[source] = Report(at, rps)
        return True

    def total(self, client: str, now: float, settings: Settings) -> Report | None:
        """The sum, as old as its oldest part."""
        sources = self.by_client.get(client)
        if not sources:
            return None
        if len(sources) == 1:
            return next(iter(sources.values()))
        _forget_silent(sources, now, settings)
        return Report(min(sources.values()).at, sum(rps for _, rps in sources.values()))

    def shared(self) -> dict[str, dict[str, float]]:
        """The req/s of each source, for clients that have several: a restart must not forget a silent one."""
        several = ((client, sources) for client, sources in self.by_client.items() if len(sources) > 1)
        return {client: {name: report.rps for name, report in sources.items()} for client, sources in several}

    def times(self) -> Iterator[float]:
        return (report.at for sources in self.by_client.values() for report in sources.values())


def _forget_silent(sources: dict[str, Report], now: float, settings: Settings) -> None:
    if max(sources.values()).at < now - settings.stale_seconds:
        return
    for source, (at, rps) in list(sources.items()):
        if at == UNDATED:
            # Its age is unknown, so its time to be forgotten starts here.
            sources[source] = Report(now - settings.stale_seconds - 1, rps)
        elif at < now - max(settings.forget_source_seconds, settings.stale_seconds):
            del sources[source]
