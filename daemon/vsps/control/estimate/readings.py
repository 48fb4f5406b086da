"""Joins a datacenter's reports with the load and the servers that it had while they were measured."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.doubt import Freeze, least_latency_ms
from vsps.control.estimate.safeguards import Safeguards
from vsps.control.observe.observation import Measurement, failed_share
from vsps.model.capacity import Profile

# Factor on the load of a server. A smaller change is lost in the noise of the reports.
NOTICEABLE = 1.05
# The share of its work that a new server is trusted with until its caches are warm.
_COLD_SPEED = 0.5
# SLAs. The longest that a request to a cold server is taken to last.
_COLD_SLAS = 10
# Warm-ups in a row. Where servers never stop arriving, that is the normal state and has to be learned from.
_MOST_WARM_UPS = 5


class Times(NamedTuple):
    now: float
    # The longest time that a report is taken to cover.
    window: float
    boot: float
    route_lag: float
    # The time over which a recovered datacenter gets its traffic back.
    recovery: float

    @property
    def period(self) -> float:
        """The unit of all learning's memory, and the time between two steps of good news: 60 s by default."""
        return max(self.window, self.boot / 2)


class Traffic(NamedTuple):
    at: float
    # Zero if it is not known. While routes change, it may be as much as `most_rps`.
    load_rps: float
    most_rps: float
    # As many as they are worth in a large fleet.
    servers: float


class Reading(NamedTuple):
    """One report. A signal is None if it is not sent, has nothing new, or is set aside."""

    at: float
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
    # Whether the latency misses the SLA for the farthest client. None if new servers alone may have made it do so.
    late: bool | None
    # By how much it does.
    over_ms: float
    # The latency in SLAs, or zero.
    slas: float
    # What the servers are worth while some are new, as a share.
    warmth: float

    @property
    def timed_out(self) -> bool:
        """A latency so high says only that the load is too much, or that something hangs."""
        return self.slas >= 0.9 * tuning.TIMEOUT_SLAS

    @property
    def passing(self) -> bool:
        """Whether its latency may be that of new servers, and so describes a passing state."""
        return self.warmth < 1 and not self.late


class Reader:
    def __init__(self, kind: ServerType, percentile: float | None, safeguards: Safeguards) -> None:
        self._kind, self._sla_ms, self._percentile, self._safeguards = kind, kind.sla_ms, percentile, safeguards
        self._traffic: deque[Traffic] = deque(maxlen=256)
        self._counts: deque[tuple[float, float]] = deque()
        self._taken: dict[str, float] = {}
        self._read_at = self._warm_at = -math.inf
        # The servers at the last report that was not late, and by how much requests were late, for some other
        # cause than their load, before new ones came.
        self._fine_servers = self._over_ms = 0.0
        self.warmth = 1.0
        self._freezes = {"latency": Freeze(), "utilization": Freeze()}
        # The signals that are set aside, each with what is wrong with it.
        self.doubted: dict[str, str] = {}

    def read(
        self,
        traffic: Traffic,
        signals: Mapping[str, Measurement],
        reach_ms: float,
        expected: Profile,
        times: Times,
    ) -> Reading | None:
        """`expected` is the latency that one server is trusted to have."""
        servers = traffic.servers
        self._counts.append((times.now, servers))
        # A warm-up is taken to last as long as a boot, or twice that where one has been seen, and then a report.
        self.warmth = self._warmth((1 + self._kind.starts_cold) * times.boot + times.window, times)
        if not (traffic.load_rps and servers):
            self._traffic.clear()
            self.doubted = {}
            return None
        self._traffic.append(traffic)
        window = times.window
        # Reports whose windows overlap much are not separate evidence.
        apart = 0.8 * window / tuning.REPORT_WINDOW_CYCLES
        current = self._current(signals, traffic.load_rps)
        news = {name: it for name, it in current.items() if it.at >= self._taken.get(name, -math.inf) + apart}
        self._taken |= {name: measured.at for name, measured in news.items()}
        self.doubted = {name: fault for name, fault in self.doubted.items() if name in current}
        # Traffic that has only just come was not there for all of the report's window.
        if not news or self._traffic[0].at > (at := min(it.at for it in news.values())) - window / 2:
            return None
        at = min(at, traffic.at)
        _, loads, most, counts = zip(*(t for t in self._traffic if t.at >= at - window), strict=True)
        then = next(t for t in self._traffic if t.at >= at - window / 8)
        # The load is a mean over the window and the count is not, so any load may have met any count.
        low, rps, high = min(loads) / max(counts), then.load_rps / then.servers, max(most) / min(counts)
        # A mean also hides the moments that were busier than any report.
        high *= (max(loads) / min(loads)) ** 0.5
        kind = self._kind
        least_ms = least_latency_ms(expected.points[0][1], kind.stated_profile.points[0][1], kind.curve is not None)
        if "failed" in current:
            # A mean may include failures, which take no time.
            least_ms *= 1 - current["failed"].value
        values = {name: it.value for name, it in news.items() if self._believable(name, it.value, rps, least_ms)}
        latency_ms, warmth = values.get("latency"), self.warmth
        over_ms = (latency_ms or 0.0) + reach_ms - self._sla_ms
        late = None if latency_ms is None else over_ms > 0
        surprising = (latency_ms or 0.0) > tuning.GROWTH_STEP * expected.delay_ms(1, rps)
        if late is False:
            self._over_ms = 0.0
            self._fine_servers = servers if min(counts) == max(counts) else self._fine_servers
        elif late and servers > self._fine_servers and self._cold_explains(over_ms, latency_ms or 0.0):
            late = None
        elif late and (warmth == 1 or not self._over_ms) and surprising:
            self._over_ms = over_ms
        seconds, self._read_at = min(traffic.at - self._read_at, window), traffic.at
        return Reading(
            traffic.at,
            then.load_rps,
            then.load_rps * seconds,
            low,
            rps,
            high,
            latency_ms,
            values.get("utilization"),
            values.get("failed"),
            late,
            over_ms,
            (latency_ms or 0.0) / self._sla_ms,
            warmth,
        )

    def _current(self, signals: Mapping[str, Measurement], load_rps: float) -> dict[str, Measurement]:
        """A latency or a utilisation of zero is what many senders report for no requests."""
        pairs = ("latency", self._latency(signals)), ("utilization", signals.get("utilization"))
        current = {name: measured for name, measured in pairs if measured and measured.value > 0}
        if self._safeguards.count_errors and (failed := failed_share(signals, load_rps)) is not None:
            current["failed"] = Measurement(signals["error_rps"].at, failed)
        return current

    def _latency(self, signals: Mapping[str, Measurement]) -> Measurement | None:
        """A histogram gives a better percentile than `latency_ms`, which is mostly made from it, but a worse mean."""
        reported, histogram = signals.get("latency_ms"), signals.get("latency_buckets")
        if histogram is None or (reported and self._percentile is None):
            return reported
        at, buckets = histogram
        ms = buckets.quantile_ms(self._percentile / 100) if self._percentile else buckets.mean_ms()
        if ms == math.inf:
            # Beyond the last bound. That says something only if the bound is no lower than the SLA.
            beyond = buckets.around(ms)[0] >= self._sla_ms
            return Measurement(at, tuning.TIMEOUT_SLAS * self._sla_ms) if beyond else reported
        return None if ms is None else Measurement(at, ms)

    def _believable(self, name: str, value: float, rps: float, least_ms: float) -> bool:
        if name == "failed" or not self._safeguards.need_evidence:
            return True
        # In overload, both signals stand still for a good reason.
        pegged = value > self._sla_ms if name == "latency" else value >= tuning.FULL_UTILIZATION
        # A latency in the wrong unit still rises with the load, so it takes a clearly higher one to end the doubt.
        was_low = self.doubted.pop(name, None) == "too_low"
        if name == "latency" and value < least_ms * (3 if was_low else 1):
            self.doubted[name] = "too_low"
        elif self._freezes[name].is_frozen(value, rps) and not pegged:
            self.doubted[name] = "frozen"
        return name not in self.doubted

    def _cold_explains(self, over_ms: float, latency_ms: float) -> bool:
        """New servers explain only what has been added since they came, and only as much as their share can add."""
        new, added_ms = (1 - self.warmth) / (1 - _COLD_SPEED), over_ms - self._over_ms
        if self._over_ms and added_ms < latency_ms * (NOTICEABLE - 1):
            return False
        return new > 1 - self._percentile / 100 if self._percentile else added_ms < new * _COLD_SLAS * self._sla_ms

    def _warmth(self, span: float, times: Times) -> float:
        """With the servers that came within `span` taken for cold."""
        servers = self._counts[-1][1]
        while self._counts[0][0] < times.now - span:
            self._counts.popleft()
        warm = min(count for _, count in self._counts)
        if warm == servers or self._warm_at == -math.inf:
            self._warm_at = times.now
        if times.now > self._warm_at + _MOST_WARM_UPS * span or not self._safeguards.need_evidence:
            return 1.0
        return 1 - (1 - _COLD_SPEED) * (1 - warm / servers) if servers else 1.0
