"""The world's record of what it has told one process. Writes are judged on this, and not on hidden truth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from simulation.belief import Belief
from simulation.capacity import FARTHEST_MS, Picture
from simulation.scenario import Scenario, home_of
from simulation.stage import Stage
from vsps.control.observe.clocks import SenderClocks

Body = dict[str, Any]
# Marks a message for the world. The daemon ignores keys that it does not know.
WRONG_CLOCK = "wrong_clock"


class Count(NamedTuple):
    at: float
    desired: int
    ready: int
    launched: int | None = None

    @property
    def serving(self) -> int:
        return min(self.ready, self.desired)

    @property
    def existing(self) -> int:
        return self.desired if self.launched is None else min(max(self.launched, self.ready), self.desired)


class Shrink(NamedTuple):
    """One that went out and may still take effect, with the last count that was ordered and when."""

    least: int
    ordered: int
    at: float


@dataclass(frozen=True)
class News:
    """The newest report on each topic. Nothing in it changes, so earlier states can be kept."""

    scenario: Scenario
    reports: dict[str, Body]
    counts: dict[str, Count]
    shrinks: dict[str, Shrink] = field(default_factory=dict)

    def ordered(self, key: str, now: float) -> bool:
        order = self.reports.get(f"override/{key}")
        return bool(order and order["active"] and now < (order["until"] or math.inf))

    def most(self, key: str, now: float) -> int:
        site, pin = self.scenario.all_sites[key], self.reports.get(f"override/pin/{key}", {}).get("servers", 0)
        return min(site.most, max(site.least, pin)) if self.ordered(f"pin/{key}", now) else site.most

    def is_full(self, dc: str, now: float) -> bool:
        counts = {key: self.counts[key].ready if key in self.counts else 0 for key in self.scenario.keys_in(dc)}
        return all(ready >= self.most(key, now) for key, ready in counts.items())

    def totals(self, servers: Mapping[str, int], sizes: Mapping[str, float]) -> dict[str, float]:
        """By datacenter, for those whose own servers are given. `sizes` take the place of the stated ones."""
        totals: dict[str, float] = {key: count for key, count in servers.items() if key == home_of(key)}
        for key, pool in self.scenario.pools.items():
            if key in servers and home_of(key) in totals:
                totals[home_of(key)] += servers[key] * sizes.get(key, pool.size)
        return totals

    def serving(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """Healthy or not."""
        return self.totals({key: count.serving for key, count in self.counts.items()}, sizes)

    def healthy(self, dc: str) -> bool:
        return bool(self.reports.get(f"state/{dc}", {}).get("healthy", True))

    def knows_count(self, dc: str, now: float) -> bool:
        return dc in self.counts and now - self.counts[dc].at <= self.scenario.stale_seconds

    def knows_demand(self, client: str, now: float) -> bool:
        report = self.reports.get(f"demand/{client}")
        return report is not None and now - report["ts"] <= self.scenario.stale_seconds

    def load_rps(self, dc: str, now: float) -> float:
        report = self.reports.get(f"state/{dc}")
        return report.get("load_rps", 0.0) if report and now - report["ts"] <= self.scenario.stale_seconds else 0.0

    def picture(self, sizes: Mapping[str, float]) -> Picture:
        scenario, reports = self.scenario, self.reports
        pairs = ((pair, ms) for pair, ms in scenario.rtt_ms.items() if scenario.allows(*pair))
        rtts = {(c, dc): reports.get(f"rtt/{c}/{dc}", {}).get("ms", ms) for (c, dc), ms in pairs}
        return Picture(
            {dc: site.curve for dc, site in scenario.sites.items()},
            {client: reports.get(f"demand/{client}", {}).get("rps", 0.0) for client in scenario.clients},
            {pair: ms for pair, ms in rtts.items() if ms <= FARTHEST_MS},
            {dc: servers * self.healthy(dc) for dc, servers in self.serving(sizes).items()},
        )


class Told:
    def __init__(self, stage: Stage, scenario: Scenario) -> None:
        self._stage, self.news = stage, News(scenario, {}, {})
        # Every state of the news since the last finished cycle began, each with its time. The decision in force was
        # made on one of them.
        self.lately = [(stage.now, self.news)]
        self._cycle_began = 0
        # By client, the newest route that the broker has shown it.
        self.routes: dict[str, Body] = {}
        self.belief, self._clocks = Belief(), SenderClocks()
        # The prices reported since the config was loaded, and the most servers that were ever reported ready.
        self._priced: set[str] = set()
        self.most_ready = 0
        # By key, the time of each override that no other replica may have heard of.
        self.to_pass_on: dict[str, float] = {}
        # The last order for each count that no report has shown a change since, with its time.
        self._unshown: dict[str, tuple[int, float]] = {}

    def count_to_come(self, key: str) -> Count:
        """As reported, less a shrink that is on its way."""
        count, (servers, at) = self.news.counts[key], self._unshown.get(key, (0, -math.inf))
        coming = self._stage.now < at + self.news.scenario.stale_seconds
        return count._replace(desired=min(servers, count.desired)) if coming else count

    def least_price(self, dc: str) -> float:
        """The config may count instead of a report that is from before a reload, or that looks stale."""
        stated, report = self.news.scenario.all_sites[dc].cost, self.news.reports.get(f"state/{dc}", {})
        reported: float = report.get("cost_per_hour") or stated
        current = report.get("ts", -math.inf) >= self._stage.now - self.news.scenario.stale_seconds
        return reported if current and f"state/{dc}" in self._priced else min(reported, stated)

    def config(self, scenario: Scenario) -> None:
        reports = {topic: body for topic, body in self.news.reports.items() if _in_config(topic, scenario)}
        overrides = {topic: body for topic, body in self.news.reports.items() if topic.startswith("override")}
        counts = {dc: count for dc, count in self.news.counts.items() if dc in scenario.all_sites}
        shrinks = {dc: shrink for dc, shrink in self.news.shrinks.items() if dc in scenario.all_sites}
        self._priced.clear()
        self.to_pass_on = {key: at for key, at in self.to_pass_on.items() if _in_config(f"override/{key}", scenario)}
        self._learn(News(scenario, reports | overrides, counts, shrinks))

    def state_file(self, state: Body) -> None:
        for order in state.get("overrides", []):
            self.order("/".join(filter(None, [order["kind"], order["datacenter"]])), order | {"ts": order["issued"]})
        for key, body in state.get("more_overrides", {}).items():
            self.order(key, body)

    def order(self, key: str, body: Body, in_person: bool = False) -> None:
        """An override that did not come by the broker."""
        self._keep(f"override/{key}", body)
        if in_person and _in_config(f"override/{key}", self.news.scenario):
            self.to_pass_on[key] = max(body["ts"], self.to_pass_on.get(key, 0.0))

    def message(self, topic: str, body: Body, retained: bool) -> None:
        kind, _, subject = topic.partition("/")
        if kind == "route" and body["seq"] >= self.routes.get(subject, body)["seq"]:
            self.routes[subject] = body
        if kind == "scale" and retained and body["ts"] >= self._stage.now - self.news.scenario.stale_seconds:
            # Another leader's order, which may be on its way to the scaler.
            self.scaled(subject, body["servers"])
        if kind not in ("scale", "route") and _in_config(topic, self.news.scenario):
            if kind in ("demand", "state"):
                body = self._dated(topic, body, retained)
            self._keep(topic, body)
            if kind == "state" and "desired" in body:
                self.count(subject, Count(body["ts"], body["desired"], body["ready"], body.get("launched")))

    def _dated(self, topic: str, body: Body, retained: bool) -> Body:
        """Nobody can know when a wrong clock's report was true, so it is dated by the daemon's rule."""
        now, stamp = self._stage.now, body["ts"]
        if retained:
            at = stamp if stamp <= now else -math.inf
        else:
            sender = topic, body.get("source", "")
            at = now - self._clocks.age(sender, stamp, now - stamp, now, self.news.scenario.stale_seconds)
        return body | {"ts": at} if WRONG_CLOCK in body else body

    def count(self, dc: str, count: Count) -> None:
        if dc not in self.news.counts or count.at >= self.news.counts[dc].at:
            if dc in self.news.counts and count.desired != self.news.counts[dc].desired:
                self._unshown.pop(dc, None)
            shrinks = dict(self.news.shrinks)
            shrink, boot_seconds = shrinks.get(dc), self.news.scenario.boot_seconds
            # Until servers could have booted again, a report may be counting those that are going.
            if shrink and shrink.least < count.desired == shrink.ordered and count.at > shrink.at + boot_seconds:
                del shrinks[dc]
            self._learn(replace(self.news, counts=self.news.counts | {dc: count}, shrinks=shrinks))
            self.most_ready = max(self.most_ready, sum(each.ready for each in self.news.counts.values()))

    def scaled(self, dc: str, servers: int) -> None:
        news, self._unshown[dc] = self.news, (servers, self._stage.now)
        if dc in news.shrinks or (dc in news.counts and servers < news.counts[dc].desired):
            least = min(servers, news.shrinks[dc].least) if dc in news.shrinks else servers
            self._learn(replace(news, shrinks=news.shrinks | {dc: Shrink(least, servers, self._stage.now)}))

    def cycle_begins(self) -> None:
        self._cycle_began, news = len(self.lately), self.news
        # The daemon reads counts once a cycle, so a shrink that a rival undoes sooner seems still to come.
        shrinks = {dc: shrink for dc, shrink in news.shrinks.items() if news.counts[dc].desired > shrink.least}
        self._learn(replace(news, shrinks=shrinks))

    def cycle_ends(self) -> None:
        del self.lately[: self._cycle_began]

    def _keep(self, topic: str, body: Body) -> None:
        news = self.news
        if topic not in news.reports or body["ts"] >= news.reports[topic]["ts"]:
            self._priced.add(topic)
            self._learn(replace(news, reports=news.reports | {topic: body}))

    def _learn(self, news: News) -> None:
        self.news = news
        self.lately.append((self._stage.now, news))


def _in_config(topic: str, scenario: Scenario) -> bool:
    match topic.split("/"):
        case ["state", dc] | ["rtt" | "override", _, dc]:
            return dc in scenario.sites
        case ["state", dc, pool] | ["override", "pin", dc, pool]:
            return f"{dc}/{pool}" in scenario.all_sites
    return True
