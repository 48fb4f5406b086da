"""MQTT payloads, in and out. Unknown keys on the way in are ignored, so senders may add their own."""

import json
import math
from dataclasses import fields
from datetime import datetime
from typing import Any, cast, get_args

from pydantic_core import from_json

from vsps.control.actions import Action, Reason, Route, Scale
from vsps.control.observe.observation import FleetState
from vsps.control.observe.overrides import Kind, Override
from vsps.inputs.errors import quoted
from vsps.inputs.fields import MOST_COST, MOST_COUNT, MOST_MS, MOST_RPS
from vsps.model.weights import Weights

MOST_BYTES = 256 * 1024
# Above 1 when a container may use more than it asked for. Far above, it is a percentage.
MOST_UTILIZATION = 2.0
_MOST_SEQ = 2**53
# Later than this, a number is milliseconds or nonsense (it is the year 2286).
_LAST_TIME = 1e10
_REASONS = {str(reason): reason for reason in Reason}

Payload = dict[str, Any]


class Rejected(Exception):
    """`cause` is one of `CAUSES`."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


CAUSES = (
    "too_large",
    "not_json",
    "bad_value",
    "bad_time",
    "unknown_topic",
    "unknown_name",
    "too_many_sources",
)


def decode(raw: bytes, bare_key: str | None = None) -> Payload:
    """A bare number stands for `{bare_key: number}`."""
    if len(raw) > MOST_BYTES:
        raise Rejected("too_large", f"{len(raw)} bytes; the limit is {MOST_BYTES}")
    try:
        value = from_json(raw)
    except ValueError:
        value = _decode_leniently(raw)
    if isinstance(value, dict):
        return value
    if bare_key is None:
        raise Rejected("bad_value", "expected a JSON object")
    return {bare_key: value}


def _decode_leniently(raw: bytes) -> Any:
    """The standard parser is several times slower, but also reads a byte order mark and UTF-16."""
    try:
        return json.loads(raw)
    except (ValueError, RecursionError):
        raise Rejected("not_json", quoted(raw[:80])) from None


def _number(payload: Payload, key: str, most: float) -> float:
    value: Any = payload.get(key)
    if type(value) not in (int, float) or not 0 <= value <= most:
        raise Rejected("bad_value", f"{quoted(key)} must be a number from 0 to {most:g}, not {quoted(value)}")
    return float(value)


def _optional(payload: Payload, key: str, most: float) -> float | None:
    return None if payload.get(key) is None else _number(payload, key, most)


def _count(payload: Payload, key: str, most: float = MOST_COUNT) -> int:
    value = _number(payload, key, most)
    if not value.is_integer():
        raise Rejected("bad_value", f"{key} must be a whole number, not {value}")
    return int(value)


def _flag(payload: Payload, key: str) -> bool:
    value = payload.get(key)
    if not isinstance(value, bool | None):
        raise Rejected("bad_value", f"{key} must be true or false, not {quoted(value)}")
    return value is not False


def unix_time(payload: Payload, key: str = "ts") -> float | None:
    value = payload.get(key)
    if value is None:
        return None
    if type(value) in (int, float) and 0 <= value < _LAST_TIME:
        return float(value)
    try:
        moment = datetime.fromisoformat(value.upper())
        if moment.tzinfo and 0 <= moment.timestamp() < _LAST_TIME:
            return moment.timestamp()
    except (AttributeError, ValueError, OverflowError):
        pass
    raise Rejected("bad_time", f"{key} must be Unix seconds or RFC 3339 with a zone, not {quoted(value)}")


def demand(payload: Payload) -> tuple[float, str]:
    """Req/s, and the source that reports them."""
    source = payload.get("source", "")
    if type(source) not in (str, int) or len(str(source)) > 200:
        raise Rejected("bad_value", "source must be text of at most 200 characters")
    return _number(payload, "rps", MOST_RPS), str(source)


def rtt(payload: Payload) -> float:
    return _number(payload, "ms", MOST_MS)


def _table(payload: Payload, key: str, most: float) -> dict[str, float]:
    table = payload.get(key)
    if not isinstance(table, dict):
        raise Rejected("bad_value", f"{key} must be an object with a number for each datacenter")
    return {dc: _number(table, dc, most) for dc in table}


def rtts(payload: Payload) -> dict[str, float]:
    return _table(payload, "ms", MOST_MS)


def _signal(payload: Payload, key: str, most: float) -> float | None:
    """A mean over no requests is NaN. That must not cost the report its counts, so a bad value is only missing."""
    try:
        return _optional(payload, key, most)
    except Rejected:
        return None


def bad_signals(payload: Payload) -> None:
    """Raises for a value that `state` left out, unless it is just NaN."""
    for key, most in (("latency_ms", MOST_MS), ("utilization", MOST_UTILIZATION)):
        if payload.get(key) == payload.get(key):
            _optional(payload, key, most)


def state(payload: Payload) -> FleetState:
    return FleetState(
        _count(payload, "desired"),
        _count(payload, "ready"),
        _flag(payload, "healthy"),
        _optional(payload, "load_rps", MOST_RPS),
        _optional(payload, "cost_per_hour", MOST_COST),
        _signal(payload, "latency_ms", MOST_MS),
        _signal(payload, "utilization", MOST_UTILIZATION),
    )


def is_condition(payload: Payload) -> bool:
    """A state report from a sender that knows no counts."""
    keys = payload.keys() & {field.name for field in fields(FleetState)}
    return bool(keys) and keys.isdisjoint(("desired", "ready"))


def override(kind: str, datacenter: str | None, payload: Payload, received: float) -> Override:
    if kind not in get_args(Kind) or (datacenter is None) != kind.startswith("pause"):
        raise Rejected("unknown_topic", "no such override")
    active, issued = _flag(payload, "active"), unix_time(payload)
    servers = _count(payload, "servers") if kind == "pin" and active else None
    issued = received if issued is None else issued
    return Override(cast(Kind, kind), datacenter, issued, active, unix_time(payload, "until"), servers)


def override_payload(order: Override) -> Payload:
    return {"active": order.active, "until": order.until, "servers": order.servers, "ts": order.issued}


def scale(datacenter: str, payload: Payload) -> Scale:
    servers, previous = _count(payload, "servers"), _count(payload, "previous")
    seq = _count(payload, "seq", _MOST_SEQ)
    return Scale(datacenter, servers, previous, _reason(payload), seq, unix_time(payload) or 0.0)


def route(client: str, payload: Payload) -> Route:
    weights = {dc: weight for dc, weight in _table(payload, "weights", 1 + 1e-6).items() if weight}
    if not math.isclose(sum(weights.values()), 1, abs_tol=1e-6):
        raise Rejected("bad_value", "the weights must add up to 1")
    return Route(client, Weights(weights), _reason(payload), _count(payload, "seq", _MOST_SEQ))


def _reason(payload: Payload) -> Reason:
    return _REASONS.get(str(payload.get("reason")), Reason.RESEND)


def topic_of(action: Action) -> str:
    return f"scale/{action.datacenter}" if isinstance(action, Scale) else f"route/{action.client}"


def action_payload(action: Action) -> Payload:
    if isinstance(action, Scale):
        return {
            "servers": action.servers,
            "previous": action.previous,
            "reason": action.reason,
            "seq": action.seq,
        }
    return {"weights": action.weights, "reason": action.reason, "seq": action.seq}


def action_record(action: Action) -> Payload:
    """An action that stands alone, outside its topic."""
    if isinstance(action, Scale):
        return {"type": "scale", "datacenter": action.datacenter, **action_payload(action), "ts": action.decided_at}
    return {"type": "route", "client": action.client, **action_payload(action)}


def action_from(record: Payload) -> Action:
    return scale(record["datacenter"], record) if record["type"] == "scale" else route(record["client"], record)
