"""Each client's demand: the sum of the latest report from each of its sources.

Sources are often named after pods, so a redeployment brings new names for the same traffic. A source that falls silent
as a new one appears is taken to have handed over: the two count as one, and the old one is dropped once it is stale.
"""

import math
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from vsps.control.confirmation import Signal
from vsps.control.settings import Settings

# The time of a report whose age cannot be known.
UNDATED = -math.inf
# Sources for one client. It bounds the table when senders invent names.
_MOST_SOURCES = 1000
# Multiples of `stale_seconds` by which a source's successor may start before it stops.
_OVERLAP_STALES = 3
# Factor by which silent sources may have reported more than their successors, all together.
_SLACK = 1.25
# The same where each has a successor of its own.
_SLACK_EACH = 2.0


class Report(NamedTuple):
    at: float
    rps: float
    # When the source first reported, and the usual time between two of its reports.
    born: float = UNDATED
    interval: float = math.inf
    # It has taken over from others already.
    inherited: bool = False
    confirmed: Signal = Signal()


class Total(NamedTuple):
    rps: float
    # The oldest report that counts, the oldest that is not stale, and the newest.
    oldest: float
    oldest_current: float
    newest: float
    # What each source has shown twice, added up. One source cannot confirm the leap of another.
    confirmed_rps: float = 0.0
    handing_over: bool = False


class DemandReports:
    def __init__(self) -> None:
        self.by_client: dict[str, dict[str, Report]] = {}

    def keep_only(self, clients: Collection[str]) -> None:
        self.by_client = {client: sources for client, sources in self.by_client.items() if client in clients}

    def report(self, client: str, rps: float, at: float, source: str, stale_seconds: float) -> bool:
        """False if the client has too many current sources already."""
        sources = self.by_client.setdefault(client, {})
        if (last := sources.get(source)) is None:
            if len(sources) >= _MOST_SOURCES:
                oldest = min(sources, key=sources.__getitem__)
                if sources[oldest].at >= at - stale_seconds:
                    return False
                del sources[oldest]
            sources[source] = Report(at, rps, at, confirmed=Signal().after(rps, fall=1))
        elif at >= last.at:
            gap = at - last.at if last.at > UNDATED else 0.0
            # A repeated message must not make the source look due sooner than it is.
            interval = last.interval if not gap else gap if last.interval == math.inf else max(gap, 0.8 * last.interval)
            confirmed = last.confirmed.after(rps, fall=1) if at > last.at else last.confirmed
            sources[source] = Report(at, rps, last.born, interval, last.inherited, confirmed)
        return True

    def total(self, client: str, now: float, settings: Settings) -> Total | None:
        sources = self.by_client.get(client)
        if not sources:
            return None
        if len(sources) == 1:
            (only,) = sources.values()
            return Total(only.rps, only.at, only.at, only.at, only.confirmed.value)
        fresh_from = now - settings.stale_seconds
        twice = 0.0
        if max(sources.values()).at >= fresh_from:
            twice = _hand_over(sources, now, settings.stale_seconds)
            _forget_silent(sources, now, settings)
        times = sorted(report.at for report in sources.values())
        current = next((at for at in times if at >= fresh_from), times[-1])
        rps = sum(report.rps for report in sources.values()) - twice
        confirmed = sum(report.confirmed.value for report in sources.values())
        return Total(rps, times[0], current, times[-1], min(confirmed, rps), twice > 0)

    def shared(self) -> dict[str, dict[str, float]]:
        """The req/s of each source, for clients that have several: a restart must not forget a silent one."""
        several = ((client, sources) for client, sources in self.by_client.items() if len(sources) > 1)
        return {client: {name: report.rps for name, report in sources.items()} for client, sources in several}

    def times(self) -> Iterator[float]:
        return (report.at for sources in self.by_client.values() for report in sources.values())


def _hand_over(sources: dict[str, Report], now: float, stale_seconds: float) -> float:
    """Drops the stale sources that have a successor. Returns the req/s that are still counted twice."""
    newcomers = {name: r for name, r in sources.items() if r.born > UNDATED and not r.inherited}
    newest = max((r.born for r in newcomers.values() if r.at >= now - stale_seconds), default=UNDATED)

    def replaced(report: Report) -> bool:
        silent_for, interval = now - report.at, min(report.interval, stale_seconds)
        if newest > report.at:
            return silent_for >= 0.9 * interval
        # In a rolling deployment the successor starts first. That needs clearer silence.
        overlapped = newest > max(report.at - _OVERLAP_STALES * stale_seconds, report.born + 2 * interval)
        return overlapped and silent_for > 2 * interval

    silent = {name: report for name, report in sources.items() if replaced(report)}
    if not silent:
        return 0.0
    for name, heir in list(_earlier_generations(silent)):
        sources[heir] = sources[heir]._replace(inherited=True)
        del sources[name], silent[name]
    after = max(
        min(r.at for r in silent.values()) - _OVERLAP_STALES * stale_seconds,
        min(r.born + min(r.interval, stale_seconds) for r in silent.values()),
    )
    heirs = {n: r for n, r in newcomers.items() if n not in silent and r.born > after and r.at >= now - stale_seconds}
    heirs_rps = sum(report.rps for report in heirs.values())
    if any(report.at >= now - stale_seconds for report in silent.values()):
        return min(heirs_rps, sum(report.rps for report in silent.values()))
    # Heirs that report far less than the silent sources did replace only part of them.
    silent_rps, before = 0.0, len(sources)
    for number, name in enumerate(sorted(silent, key=silent.__getitem__, reverse=True), start=1):
        silent_rps += silent[name].rps
        if silent_rps <= heirs_rps * (_SLACK_EACH if number <= len(heirs) else _SLACK):
            del sources[name]
    if len(sources) == before:
        return min(heirs_rps, silent_rps)
    sources |= {name: report._replace(inherited=True) for name, report in heirs.items()}
    return 0.0


def _earlier_generations(silent: Mapping[str, Report]) -> Iterator[tuple[str, str]]:
    """Each source whose successor has been replaced in turn, with that successor. The oldest come first."""
    heirs = deque(sorted((report.born, name) for name, report in silent.items() if not report.inherited))
    for name in sorted(silent, key=lambda name: silent[name].at):
        while heirs and heirs[0][0] <= silent[name].at:
            heirs.popleft()
        able = (heir for heir in heirs if silent[name].rps <= _SLACK_EACH * silent[heir[1]].rps)
        if heir := next(able, None):
            heirs.remove(heir)
            yield name, heir[1]


def _forget_silent(sources: dict[str, Report], now: float, settings: Settings) -> None:
    for source, report in list(sources.items()):
        if report.at == UNDATED:
            # Its age is unknown, so its time to be forgotten starts here.
            sources[source] = report._replace(at=now - settings.stale_seconds - 1)
        elif report.at < now - max(settings.forget_source_seconds, settings.stale_seconds):
            del sources[source]
