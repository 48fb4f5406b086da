"""A decision's holds in plain values, each with the figure that goes with it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from vsps.control.actions import MEANINGS, Hold, Reason
from vsps.control.conditions import target_to_save
from vsps.control.memory import DatacenterMemory
from vsps.control.observe.overrides import Kind, Override
from vsps.control.step import Decision
from vsps.control.track.supply import booting
from vsps.inputs.payloads import Payload
from vsps.model.bill import fleet_bill
from vsps.model.explain import rate
from vsps.model.problem import datacenter_of
from vsps.service.status.trials import on_doubts, on_trials

_STATES = Reason.UNHEALTHY, Reason.STATE_UNKNOWN


def described(decision: Decision, overrides: Iterable[Override] = (), unix_time: float = 0.0) -> list[Payload]:
    clocks, now = _worst_clocks(decision), decision.situation.observation.now
    pauses = {
        override.kind: now + override.until - unix_time for override in overrides if override.active and override.until
    }
    draining = _draining_until(decision)

    def seconds_left(hold: Hold) -> float | None:
        left = _ends_at(decision, hold, pauses, draining) - now
        return left if 0 < left < math.inf else None

    return [
        {
            "datacenter": hold.datacenter,
            "client": hold.client,
            "reason": hold.reason,
            "text": _meaning(hold),
            "detail": clocks.get(hold) or _detail(decision, hold),
            "seconds_left": seconds_left(hold),
        }
        for hold in decision.holds
        if not _follows_its_datacenter(decision, hold)
    ]


def _meaning(hold: Hold) -> str:
    text = MEANINGS[hold.reason]
    of_pool = hold.reason in _STATES and "/" in (hold.datacenter or "")
    return text.replace("datacenter", "pool") if of_pool else text


def _follows_its_datacenter(decision: Decision, hold: Hold) -> bool:
    """All pools of an unhealthy or silent datacenter are so too, which is said only once."""
    if hold.reason not in _STATES or "/" not in (key := hold.datacenter or ""):
        return False
    state = decision.situation.observation.current_state(datacenter_of(key))
    return not (state and state.healthy)


def _draining_until(decision: Decision) -> dict[str | None, float]:
    """By datacenter; None stands for old routes that may lead anywhere."""
    until: dict[str | None, float] = {}
    for old in (old for route in decision.memory.routes.values() for old in route.draining):
        for dc in old.weights or [None]:
            until[dc] = max(until.get(dc, -math.inf), math.inf if old.until is None else old.until)
    return until


def _ends_at(
    decision: Decision, hold: Hold, pauses: Mapping[Kind, float], draining: Mapping[str | None, float]
) -> float:
    """If nothing changes. A hold that waits for an event, and not for a time, has no end."""
    estimates, memory, now = decision.situation.estimates, decision.memory, decision.situation.observation.now
    name = hold.datacenter or ""
    settings, dc = estimates.settings_in(name), memory.datacenters.get(name, DatacenterMemory())
    match hold.reason:
        case Reason.PAUSED | Reason.SHRINK_PAUSED:
            return pauses.get("pause" if hold.reason == Reason.PAUSED else "pause-shrink", math.inf)
        case Reason.SAVING_UNPROVEN:
            return memory.plans.challenger_since + settings.scale_down_after_seconds
        case Reason.SCALE_DOWN_WINDOW | Reason.SHRINKS_UNDONE if (kept := decision.sizing[name].kept) and kept.at < now:
            return kept.until
        case Reason.DRAINING:
            return max(draining.get(place, -math.inf) for place in (datacenter_of(name), None))
        case Reason.BOOTING if booting(dc.supply):
            return dc.supply.launches[-1][0] + settings.boot_seconds
        case Reason.BOOT_TIMEOUT | Reason.SERVERS_LOST:
            return dc.supply.stall.until
        case Reason.AWAITING_SCALER if dc.command:
            return dc.command.at + settings.stale_seconds
        case Reason.RECOVERING:
            return decision.situation.recovering_since(name) + settings.recovery
        case Reason.CONTESTED:
            return dc.contested_until
        case Reason.ANNOUNCED:
            overrides = decision.situation.observation.overrides
            rps = estimates.forecast.announced.planned_rps[hold.client or ""]
            ends = (each.until or 0.0 for each in overrides.expected if (each.client, each.rps) == (hold.client, rps))
            return now + min(ends) - overrides.unix_time
        case Reason.DEMAND_CLIFF:
            return estimates.demand.cliffs.get(hold.client or "", math.inf)
    return math.inf


def shortened(holds: Sequence[Payload], most_clients: int) -> tuple[list[Payload], dict[str, int]]:
    """With only so many clients for each reason, and by reason how many are left out."""
    kept, clients = [], Counter[str]()
    for hold in holds:
        clients[hold["reason"]] += hold["client"] is not None
        if hold["client"] is None or clients[hold["reason"]] <= most_clients:
            kept.append(hold)
    return kept, {reason: count - most_clients for reason, count in clients.items() if count > most_clients}


def _worst_clocks(decision: Decision) -> dict[Hold, str]:
    """A client may have many topics. The one that is farthest off stands for them."""
    found = {}
    for topic, seconds in sorted(decision.situation.observation.clock_offsets.items(), key=lambda item: abs(item[1])):
        kind, _, key = topic.partition("/")
        client = key.partition("/")[0]
        hold = Hold(key, Reason.CLOCK_OFFSET) if kind == "state" else Hold(None, Reason.CLOCK_OFFSET, client)
        found[hold] = f"{topic} is {abs(seconds):,.0f} s {'behind' if seconds > 0 else 'ahead'}"
    return found


def _on_target(decision: Decision, name: str) -> str | None:
    situation = decision.situation
    state, found = situation.observation.all_states[name], target_to_save(situation, name, decision.sizing[name])
    if not (found and (autoscaler := state.autoscaler)):
        return None
    servers, target = found
    dc = {name: situation.pool_limits[name]}
    more = fleet_bill(dc, {name: state.desired}).total - fleet_bill(dc, {name: servers}).total
    # Rounded up, to a whole number or to two digits, so that the figure can be pasted.
    digit = min(10.0 ** math.floor(math.log10(target) - 1), 1.0)
    return (
        f"{state.desired:,} where {servers:,} would do, at {more:.3g} more an hour; a {autoscaler.metric} target of "
        f"{(math.floor(target / digit) + 1) * digit:.12g}{autoscaler.unit} in place of "
        f"{autoscaler.target:.12g}{autoscaler.unit} would let them go"
    )


def _detail(decision: Decision, hold: Hold) -> str | None:
    situation, findings = decision.situation, decision.situation.estimates.findings
    states = situation.observation.all_states
    match hold:
        case Hold(str(dc), Reason.SERVERS_LOST | Reason.BOOT_TIMEOUT):
            missing = int(decision.memory.datacenters[dc].supply.missing.value)
            return f"{missing:,} missing" if missing else None
        case Hold(str(dc), Reason.NO_STOCK):
            lacking = f"{decision.memory.datacenters[dc].supply.no_stock.value:,.0f} not launched"
            return ": ".join(filter(None, (lacking, states[dc].cause)))
        case Hold(str(dc), Reason.CANNOT_SCALE) if not states[dc].read_only:
            return "its scaler fails"
        case Hold(str(dc), Reason.CANNOT_SCALE):
            return states[dc].cause
        case Hold(str(dc), Reason.UNHEALTHY) if dc in states and not states[dc].desired:
            return states[dc].cause
        case Hold(str(dc), Reason.ABOVE_FLOOR):
            return _on_target(decision, dc)
        case Hold(str(dc), Reason.UNROUTED_LOAD):
            excess = situation.estimates.demand.excess[dc]
            return f"{rate(excess.rps)} of {rate(excess.measured_rps)} req/s"
        case Hold(str(dc), Reason.TRIAL):
            return on_trials(findings, dc)
        case Hold(str(dc), Reason.SIGNAL_DOUBTED):
            return on_doubts(findings, dc)
        case Hold(str(dc), Reason.FAILING | Reason.FAILING_EVERYWHERE):
            return f"{findings.failing.get(dc, findings.failing_anyway.get(dc, 0.0)):.1%} fail"
        case Hold(None, Reason.ANNOUNCED, str(client)):
            return f"{rate(situation.forecast.announced.planned_rps[client])} req/s"
        case Hold(None, Reason.DEMAND_LEAP | Reason.DEMAND_CLIFF, str(client)):
            reported, believed = situation.reported_rps[client], situation.observation.demand_rps[client]
            return f"{rate(reported)} req/s reported, {rate(believed)} believed"
    return None
