"""Joins a datacenter's reports with the load and the servers that it had, and sets aside a signal that is wrong."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from vsps.control.estimate.capacity.curve import TIMEOUT_SLAS
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.capacity.utilization import FULL
from vsps.control.observe.observation import Measurement, failed_share
from vsps.control.settings import REPORT_WINDOW_CYCLES

# Factor on the load of a server. A smaller change is lost in the noise of the reports.
NOTICEABLE = 1.05
# Reports with the very same value, across a clear change of the load, after which a signal counts as frozen.
_FROZEN_REPORTS = 20


class Times(NamedTuple):
    now: float
    # The longest time that a report is taken to cover.
    window: float
    # The unit of all learning's memory: a minute by default.
    period: float
    boot: float
    route_lag: float
    # The time over which a recovered datacenter gets its traffic back.
    recovery: float
    # Servers stand ready for announced demand. It comes all at once, so no belief about them can be tried first.
    announced: bool

    @property
    def turn(self) -> float:
        """From an order to a report that shows what its servers did."""
        return self.boot + self.window


class Moment(NamedTuple):
    at: float
    # Zero if it is not known. While routes change, it may be as much as `most_rps`.
    load_rps: float
    most_rps: float
    ready: int
    # As many as the ready ones are worth in a large fleet, where queues are shorter at the same load.
    servers: float


class Reading(NamedTuple):
    """One report. A signal is None if it is not sent, has nothing new, or is set aside."""

    load_rps: float
    # How many requests it covers that the reading before did not.
    requests: float
    # A report covers a window of unknown length, so it goes with a range of loads on one server.
    low_rps: float
    rps: float
    high_rps: float
    latency_ms: float | None
    utilization: float | None
    failed: float | None
    # The signals that are current and believed, new or not.
    signals: frozenset[str]
    # The relative error of its latency, and the time that the SLA leaves for its farthest client.
    noise: float
    budget_ms: float
    timed_out: bool
    # The fewest servers within its window, and the share of the present ones that may still be warming up.
    fewest_servers: float
    new_share: float

    @property
    def servers(self) -> float:
        return self.load_rps / self.rps

    @property
    def late(self) -> bool:
        return (self.latency_ms or 0.0) > self.budget_ms

    @property
    def warm_share(self) -> float:
        """The share of their speed that the servers have together, if new ones work at half speed."""
        return 1 - self.new_share / 2

    @property
    def worst_rps(self) -> float:
        return self.high_rps / self.warm_share


class Reader:
    def __init__(self, kind: ServerType) -> None:
        self._kind, self._read_at, self._busy_since, self.new_share = kind, -math.inf, math.inf, 0.0
        self._moments: deque[Moment] = deque(maxlen=1000)
        self._taken: dict[str, float] = {}
        # By signal, the loads at which it has had its present value.
        self._unchanged: dict[str, tuple[float, deque[float]]] = {}
        # The signals that are set aside, each with what is wrong with it.
        self.doubted: dict[str, str] = {}

    def read(self, moment: Moment, signals: Mapping[str, Measurement], reach_ms: float, times: Times) -> Reading | None:
        kind, window, moments = self._kind, times.window, self._moments
        moments.append(moment)
        # New servers are taken to be slow for up to twice as long as they took to boot.
        while moments[0].at < times.now - times.boot - times.turn:
            moments.popleft()
        self.new_share = 1 - min(each.servers for each in moments) / moment.servers if moment.servers else 0.0
        if not (moment.load_rps and moment.servers):
            self._busy_since, self.doubted = math.inf, {}
            return None
        self._busy_since = min(self._busy_since, times.now)
        current = self._current(signals, moment.load_rps)
        # Reports whose windows overlap much are not separate evidence.
        apart = 0.8 * window / REPORT_WINDOW_CYCLES
        news = {name: it for name, it in current.items() if it.at >= self._taken.get(name, -math.inf) + apart}
        self._taken |= {name: measured.at for name, measured in news.items()}
        self.doubted = {name: fault for name, fault in self.doubted.items() if name in current}
        # Traffic that has only just come was not there for all of the report's window.
        if not news or self._busy_since > (at := min(times.now, *(it.at for it in news.values()))) - window / 2:
            return None
        since = max(at - window, self._busy_since)
        within = [each for each in moments if each.at >= since and each.load_rps and each.servers]
        _, loads, most, _, counts = zip(*within, strict=True)
        then = next(each for each in within if each.at >= at - window / 8)
        # The load is a mean over the window and the count is not, so any load may have met any count. A mean also
        # hides the moments that were busier than any report.
        low, rps = min(loads) / max(counts), then.load_rps / then.servers
        high = max(most) / min(counts) * math.sqrt(max(loads) / min(loads))
        # A mean latency may include failures, which take no time.
        answered = 1 - current["failed"].value if "failed" in current else 1.0
        values = {name: it.value for name, it in news.items() if self._believable(name, it.value, rps, answered)}
        if "utilization" in values:
            # Like the load, it is what the servers that they are worth would show. No sender may report more than 2.
            values["utilization"] = min(values["utilization"] * then.ready / then.servers, 2.0)
        requests, self._read_at = then.load_rps * min(times.now - self._read_at, window), times.now
        # A percentile is about as certain as a mean of sixteen times the requests above it.
        telling = requests * min(1.0, 16 * (1 - (kind.percentile or 0.0) / 100))
        return Reading(
            then.load_rps,
            requests,
            low,
            rps,
            high,
            values.get("latency"),
            values.get("utilization"),
            values.get("failed"),
            frozenset(current.keys() - self.doubted.keys()),
            math.hypot(kind.noise["latency"], 1 / math.sqrt(max(telling, 1.0))),
            kind.sla_ms - reach_ms,
            values.get("latency", 0.0) >= 0.9 * TIMEOUT_SLAS * kind.sla_ms,
            min(counts),
            self.new_share,
        )

    def _current(self, signals: Mapping[str, Measurement], load_rps: float) -> dict[str, Measurement]:
        """A latency or a utilisation of zero is what many senders report for no requests."""
        pairs = ("latency", self._latency(signals)), ("utilization", signals.get("utilization"))
        current = {name: measured for name, measured in pairs if measured and measured.value > 0}
        if (failed := failed_share(signals, load_rps)) is not None:
            current["failed"] = Measurement(signals["error_rps"].at, failed)
        return current

    def _latency(self, signals: Mapping[str, Measurement]) -> Measurement | None:
        """A histogram gives a better percentile than `latency_ms`, which is mostly made from it, but a worse mean."""
        reported, histogram, kind = signals.get("latency_ms"), signals.get("latency_buckets"), self._kind
        if histogram is None or (reported and kind.percentile is None):
            return reported
        at, buckets = histogram
        ms = buckets.quantile_ms(kind.percentile / 100) if kind.percentile else buckets.mean_ms()
        if ms == math.inf:
            # Beyond the last bound. That says something only if the bound is no lower than the SLA.
            return Measurement(at, TIMEOUT_SLAS * kind.sla_ms) if buckets.around(ms)[0] >= kind.sla_ms else reported
        return None if ms is None else Measurement(at, ms)

    def _believable(self, name: str, value: float, rps: float, answered: float) -> bool:
        """A real measurement has noise and follows the load, except in overload."""
        if name == "failed":
            return True
        if self._unchanged.get(name, (None,))[0] != value:
            self._unchanged[name] = value, deque(maxlen=1000)
        (loads := self._unchanged[name][1]).append(rps)
        overloaded = value > self._kind.sla_ms if name == "latency" else value >= FULL
        # A latency in the wrong unit still rises with the load, so it takes a clearly higher one to end the doubt.
        was_low = self.doubted.pop(name, None) == "too_low"
        if name == "latency" and value < self._kind.least_latency_ms * answered * (3 if was_low else 1):
            self.doubted[name] = "too_low"
        elif len(loads) >= _FROZEN_REPORTS and max(loads) > 1.25 * min(loads) and not overloaded:
            self.doubted[name] = "frozen"
        return name not in self.doubted
