"""Takes each MQTT message to where it belongs. A bad one is counted and dropped."""

import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

from vsps.control.actions import Action
from vsps.control.observe.overrides import Override
from vsps.control.observe.telemetry import UNDATED, FleetState, Telemetry
from vsps.inputs import payloads
from vsps.inputs.errors import quoted
from vsps.inputs.payloads import Payload, Rejected
from vsps.service.runtime.clock import steady_now
from vsps.service.runtime.logs import Throttle

TOPICS = ("demand/#", "rtt/#", "state/#", "override/#", "scale/+", "route/+")
_CLOCK_SKEW_SECONDS = 5.0


class Inbox:
    def __init__(self, telemetry: Telemetry) -> None:
        self.telemetry = telemetry
        self.overrides: dict[str, Override] = {}
        # What the broker has shown on this connection: proof of what it holds.
        self.echoes: dict[str, Action] = {}
        self.echoed_overrides: dict[str, Override] = {}
        self.accepted: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()
        # Datacenters whose counts come from a scaler, and what MQTT has last added about each.
        self.scaler_managed: Collection[str] = ()
        self._conditions: dict[str, tuple[float, FleetState]] = {}
        self.on_news: Callable[[], None] = lambda: None
        self._throttle = Throttle()
        self._last_ts: dict[str, float] = {}

    def new_connection(self) -> None:
        self.echoes, self.echoed_overrides = {}, {}

    def take(self, topic: str, raw: bytes, retained: bool) -> None:
        try:
            self._dispatch(topic, raw, retained)
        except Rejected as fault:
            self.rejected[fault.cause] += 1
            self._throttle.warn(
                fault.cause, "message_rejected", cause=fault.cause, topic=quoted(topic), detail=str(fault)
            )
        else:
            self.accepted[topic.partition("/")[0]] += 1

    def take_override(self, order: Override) -> None:
        if order.key not in self.overrides or order.issued >= self.overrides[order.key].issued:
            self.overrides[order.key] = order
            self.on_news()

    def take_count(self, dc: str, state: FleetState, at: float) -> None:
        """A scaler's report. Most cannot tell health or price, so those on MQTT count beside it."""
        if dc in self._conditions and dc in self.scaler_managed:
            heard_at, condition = self._conditions[dc]
            current = heard_at >= at - self.telemetry.settings.stale_seconds
            state = replace(
                state,
                healthy=state.healthy and condition.healthy,
                load_rps=condition.load_rps if state.load_rps is None and current else state.load_rps,
                cost_per_hour=condition.cost_per_hour if state.cost_per_hour is None else state.cost_per_hour,
            )
        self.telemetry.report_state(dc, state, at)
        self.on_news()

    def _dispatch(self, topic: str, raw: bytes, retained: bool) -> None:
        telemetry = self.telemetry
        clients, dcs = telemetry.problem.demand_rps, telemetry.problem.datacenters
        match topic.split("/"):
            case ["demand", client]:
                payload = payloads.decode(raw, "rps")
                rps, source = payloads.demand(payload)
                if not telemetry.report_demand(_known(client, clients), rps, _when(payload, retained), source):
                    raise Rejected("too_many_sources", f"{quoted(source)} is one too many")
            case ["rtt", client, dc]:
                payload = payloads.decode(raw, "ms")
                self._take_rtts(
                    topic,
                    _known(client, clients),
                    {_known(dc, dcs): payloads.rtt(payload)},
                    payload,
                    retained,
                )
            case ["rtt", client]:
                payload = payloads.decode(raw)
                table = payloads.rtts(payload)
                # A probe may know a datacenter before this config does; its other figures still count.
                self._take_rtts(
                    topic,
                    _known(client, clients),
                    {d: table[d] for d in table if d in dcs},
                    payload,
                    retained,
                )
                for dc in table:
                    _known(dc, dcs)
            case ["state", dc] if dc in self.scaler_managed:
                payload = payloads.decode(raw)
                heard = _when(payload, retained), payloads.state(payload | {"desired": 0, "ready": 0})
                if heard[0] > self._conditions.get(dc, (UNDATED,))[0]:
                    self._conditions[dc] = heard
                    if not heard[1].healthy:
                        telemetry.report_unhealthy(dc)
                        self.on_news()
            case ["state", dc]:
                payload = payloads.decode(raw)
                self.take_count(_known(dc, dcs), payloads.state(payload), _when(payload, retained))
            case ["override", kind, *subject] if len(subject) <= 1:
                # Clearing the retained message lifts the override too.
                payload = payloads.decode(raw) if raw else {"active": False}
                order = payloads.override(kind, _known(subject[0], dcs) if subject else None, payload, time.time())
                self.echoed_overrides[order.key] = order
                self.take_override(order)
            case ["scale" | "route", _] if not raw:
                self.echoes.pop(topic, None)
            case ["scale", dc]:
                self.echoes[topic] = payloads.scale(_known(dc, dcs), payloads.decode(raw))
            case ["route", client]:
                self.echoes[topic] = payloads.route(_known(client, clients), payloads.decode(raw))
            case _:
                raise Rejected("unknown_topic", "it has too many or too few levels")

    def _take_rtts(self, topic: str, client: str, table: dict[str, float], payload: Payload, retained: bool) -> None:
        at, ts = _when(payload, retained), payloads.unix_time(payload)
        if ts is not None:
            # A message that is delivered three times is still one sample.
            if self._last_ts.get(topic) == ts:
                return
            self._last_ts[topic] = ts
        for dc, ms in table.items():
            self.telemetry.report_rtt(client, dc, ms, at)


def _known(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise Rejected("unknown_name", f"{quoted(name)} is not in the config")
    return name


def _when(payload: Payload, retained: bool) -> float:
    """When the report was true, on the steady clock."""
    ts = payloads.unix_time(payload)
    age = None if ts is None else time.time() - ts
    if age is None or age < -_CLOCK_SKEW_SECONDS:
        # With no usable stamp, a live message is as of now and a retained one of unknown age.
        return UNDATED if retained else steady_now()
    return steady_now() - max(age, 0.0)
