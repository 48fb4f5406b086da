"""Takes each MQTT message to where it belongs. A bad one is counted and dropped."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace

from vsps.control.actions import Action, Route
from vsps.control.estimate.demand.headroom import LEAST_HEADROOM
from vsps.control.observe.observation import Delivery, FleetState, Observation
from vsps.control.observe.overrides import Override, Overrides
from vsps.control.observe.sources import UNDATED
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs import payloads
from vsps.inputs.errors import quoted
from vsps.inputs.payloads import Payload, Rejected
from vsps.model.problem import Problem, datacenter_of
from vsps.service.runtime.clock import Clock
from vsps.service.runtime.logs import Throttle

_CLOCK_SKEW_SECONDS = 5.0
# An announcement is kept this long after its end, so that a replay of those days has it.
_ANNOUNCEMENT_KEPT_SECONDS = 14 * 86_400
MOST_ANNOUNCEMENTS = 500


def topics_for(problem: Problem) -> tuple[str, ...]:
    """Some brokers refuse a filter that is wider than their ACL, so only a config with pools asks for theirs."""
    return "demand/#", "rtt/#", "state/#", "override/#", "scale/#" if problem.pools else "scale/+", "route/+"


def is_forgotten(override: Override, unix_time: float) -> bool:
    end = override.until or override.issued
    return override.kind == "expect" and end < unix_time - _ANNOUNCEMENT_KEPT_SECONDS


class Inbox:
    def __init__(self, telemetry: Telemetry, clock: Clock) -> None:
        self.telemetry, self.clock = telemetry, clock
        self._overrides: dict[str, Override] = {}
        # What the broker has shown on this connection: proof of what it holds.
        self.echoes: dict[str, Action] = {}
        self.echoed_overrides: dict[str, Override] = {}
        # The newest route that it has shown on any connection. A broker that restarts may forget it.
        self.last_routes: dict[str, Route] = {}
        # Who the last `status` named as the leader, and when.
        self.leader: tuple[str | None, float] = None, UNDATED
        # What the leader last said of itself: by key, the `ts` of the override that it has obeyed; and its handback.
        self.obeyed: dict[str, float] = {}
        self.handback: Payload | None = None
        self.accepted: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()
        # Datacenters and pools whose counts come from a scaler, and not from MQTT.
        self.scaler_managed: Collection[str] = ()
        self.on_news: Callable[[], None] = lambda: None
        self.on_reclaim: Callable[[], None] = lambda: None
        self._throttle = Throttle()
        self._last_ts: dict[str, float] = {}

    @property
    def overrides(self) -> list[Override]:
        """One for a datacenter or a client that the config no longer has lies dormant."""
        problem, now = self.telemetry.problem, self.clock.unix()
        return [
            override
            for override in self._overrides.values()
            if (override.datacenter is None or override.datacenter in problem.all_pools)
            and (override.client is None or override.client in problem.demand_rps)
            and not is_forgotten(override, now)
        ]

    @property
    def in_force(self) -> Overrides:
        return Overrides.at(self.clock.unix(), self.overrides)

    def observe(self, delivery: Delivery | None = None) -> Observation:
        return self.telemetry.observe(self.clock.steady(), self.in_force, delivery)

    def kept_topics(self) -> Iterator[str]:
        """The retained messages that a new leader needs."""
        problem = self.telemetry.problem
        yield from ("override/pause", "override/pause-shrink", "override/handback")
        yield from (f"override/{kind}/{dc}" for dc in problem.datacenters for kind in ("pin", "drain"))
        yield from (f"override/pin/{key}" for key in problem.pools)
        yield from (f"scale/{key}" for key in problem.all_pools)
        yield from (f"route/{client}" for client in problem.demand_rps)

    def new_connection(self) -> None:
        self.echoes, self.echoed_overrides = {}, {}

    def take(self, topic: str, raw: bytes, retained: bool) -> Rejected | None:
        try:
            self._dispatch(topic, raw, retained)
        except Rejected as fault:
            self.rejected[fault.cause] += 1
            self._throttle.warn(
                fault.cause, "message_rejected", cause=fault.cause, topic=quoted(topic), detail=str(fault)
            )
            return fault
        self.accepted[topic.partition("/")[0]] += 1
        return None

    def take_override(self, override: Override) -> None:
        if override.key not in self._overrides or override.issued >= self._overrides[override.key].issued:
            self._overrides[override.key] = override
            self._forget_announcements()
            self.on_news()

    def take_local(self, override: Override) -> bool:
        """One that did not come from the broker. Returns whether it was news."""
        known = self._overrides.get(override.key)
        if is_news := known is None or override.issued > known.issued:
            self.take_override(replace(override, local=True))
        return is_news

    def take_obeyed(self, times: Mapping[str, float]) -> None:
        self.obeyed |= {key: max(at, self.obeyed.get(key, at)) for key, at in times.items() if key in self._overrides}

    def _forget_announcements(self) -> None:
        """If there are too many, those that are over go first, and then those that are farthest ahead."""
        now, events = self.clock.unix(), [each for each in self._overrides.values() if each.kind == "expect"]
        events.sort(key=lambda each: (not each.holds_at(now), abs((each.start or 0) - now)))
        for place, each in enumerate(events):
            if place >= MOST_ANNOUNCEMENTS or is_forgotten(each, now):
                for table in (self._overrides, self.echoed_overrides, self.obeyed):
                    table.pop(each.key, None)

    def take_probe(self, dc: str, healthy: bool, starting: bool = False) -> None:
        self.telemetry.report_probe(dc, healthy, starting)
        self.on_news()

    def take_count(self, dc: str, state: FleetState, at: float) -> None:
        is_reclaim = self._is_reclaim(dc, state, at)
        self.telemetry.report_state(dc, state, at)
        self.on_news()
        if is_reclaim:
            self.on_reclaim()

    def _is_reclaim(self, key: str, state: FleetState, at: float) -> bool:
        """Whether a spot pool has lost ready servers that are still ordered, and more than headroom makes up for."""
        problem, reports = self.telemetry.problem, self.telemetry.states
        if key not in problem.pools or not problem.pools[key].spot or key not in reports or at < reports[key][0]:
            return False
        if (lost := min(reports[key][1].ready, state.desired) - state.ready) <= 0:
            return False
        sizes = problem.sizes[datacenter_of(key)]
        units = sum(size * reports[each][1].ready for each, size in sizes.items() if each in reports)
        return lost * sizes[key] > LEAST_HEADROOM * units

    def _dispatch(self, topic: str, raw: bytes, retained: bool) -> None:
        telemetry = self.telemetry
        clients, dcs = telemetry.problem.demand_rps, telemetry.problem.datacenters
        key, pools = topic.partition("/")[2], telemetry.problem.all_pools
        match topic.split("/"):
            case ["demand", client]:
                payload = payloads.decode(raw, "rps")
                rps, source = payloads.demand(payload)
                if not telemetry.report_demand(
                    _known(client, clients), rps, self._when(topic, payload, retained, source), source
                ):
                    raise Rejected("too_many_sources", f"{quoted(source)} is one too many")
            case ["rtt", client, dc]:
                payload = payloads.decode(raw, "ms")
                table = {_known(dc, dcs): payloads.rtt(payload)}
                self._take_rtts(topic, _known(client, clients), table, payload, retained)
            case ["rtt", client]:
                payload = payloads.decode(raw)
                table = payloads.rtts(payload)
                # A probe may know a datacenter before this config does; its other figures still count.
                self._take_rtts(
                    topic, _known(client, clients), {d: table[d] for d in table if d in dcs}, payload, retained
                )
                for dc in table:
                    _known(dc, dcs)
            case ["state", _] | ["state", _, _]:
                self._take_state(_known(key, pools), payloads.decode(raw), retained)
            case ["override", *_]:
                self._take_order(key, raw, retained)
            case ["probe", dc]:
                # Only in a recording: the daemon does not subscribe to it.
                payload = payloads.decode(raw)
                self.take_probe(_known(dc, dcs), payload.get("healthy") is not False, payload.get("starting") is True)
            case ["status"]:
                payload = payloads.decode(raw) if raw else {}
                self.take_obeyed(payloads.times_by_key(payload.get("overrides_seen")))
                self.handback = payloads.handback(payload)
                name = payload.get("leader") if payload.get("online") else None
                at = self._when(topic, payload, retained) if retained else self.clock.steady()
                self.leader = name if isinstance(name, str) else None, at
            case ["scale" | "route", _] | ["scale", _, _] if not raw:
                self.echoes.pop(topic, None)
                self.last_routes.pop(topic, None)
            case ["scale", _] | ["scale", _, _]:
                self._take_echo(topic, payloads.scale(_known(key, pools), payloads.decode(raw)))
            case ["route", client]:
                self._take_echo(topic, payloads.route(_known(client, clients), payloads.decode(raw)))
            case _:
                raise Rejected("unknown_topic", "it has too many or too few levels")

    def _take_order(self, key: str, raw: bytes, retained: bool) -> None:
        problem, known = self.telemetry.problem, self._overrides.get(key)
        # Clearing the retained message lifts the override too.
        payload = payloads.decode(raw) if raw else {"active": False, "until": known and known.until}
        override = payloads.override(key, payload, self.clock.unix())
        for name, names in ((override.datacenter, problem.all_pools), (override.client, problem.demand_rps)):
            if name is not None:
                _known(name, names)
        undated = bool(raw) and payload.get("ts") is None
        if undated and retained and known and known.local:
            # It may be of any age, so it must not undo what an operator has said while the broker was away.
            return
        if not undated:
            # An undated one is published again with its time, or each reconnect would make it the newest.
            self.echoed_overrides[key] = override
        self.take_override(override)

    def _take_echo(self, topic: str, action: Action) -> None:
        """As any consumer should, it drops a message that an earlier one has overtaken."""
        if topic not in self.echoes or action.seq >= self.echoes[topic].seq:
            self.echoes[topic] = action
        if isinstance(action, Route) and action.seq >= self.last_routes.get(topic, action).seq:
            self.last_routes[topic] = action

    def _take_state(self, dc: str, payload: Payload, retained: bool) -> None:
        at = self._when(f"state/{dc}", payload, retained, "" if "desired" in payload else "beside")
        if dc in self.scaler_managed or payloads.is_condition(payload):
            condition = payloads.state(payload | {"desired": 0, "ready": 0})
            # A sender of measurements alone must not undo another's word on health.
            if "healthy" not in payload and not payload.keys().isdisjoint(payloads.OUTCOMES):
                self.telemetry.report_signals(dc, condition, at)
            else:
                self.telemetry.report_condition(dc, condition, at)
                self.on_news()
        else:
            state = payloads.state(payload)
            if payload.get("healthy") is True:
                self.telemetry.report_healthy(dc, at)
            self.take_count(dc, state, at)
        payloads.bad_signals(payload)

    def _take_rtts(self, topic: str, client: str, table: dict[str, float], payload: Payload, retained: bool) -> None:
        at, ts = self._when(topic, payload, retained), payloads.unix_time(payload)
        if ts is not None:
            # A message that is delivered three times is still one sample.
            if self._last_ts.get(topic) == ts:
                return
            self._last_ts[topic] = ts
        for dc, ms in table.items():
            self.telemetry.report_rtt(client, dc, ms, at, payload.get("smoothed") is True)

    def _when(self, topic: str, payload: Payload, retained: bool, source: str = "") -> float:
        """When the report was true, on the steady clock."""
        ts, now = payloads.unix_time(payload), self.clock.steady()
        age = 0.0 if ts is None else self.clock.unix() - ts
        if retained:
            # With no usable stamp, its age is unknown.
            return UNDATED if ts is None or age < -_CLOCK_SKEW_SECONDS else now - max(age, 0.0)
        if ts is None:
            return now
        return now - self.telemetry.clocks.age((topic, source), ts, age, now, self.telemetry.settings.stale_seconds)


def _known(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise Rejected("unknown_name", f"{quoted(name)} is not in the config")
    return name
