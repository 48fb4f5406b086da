"""A decision's holds in plain values, each with the figure that goes with it."""

from collections import Counter
from collections.abc import Sequence

from vsps.control.actions import MEANINGS, Hold, Reason
from vsps.control.step import Decision
from vsps.inputs.payloads import Payload
from vsps.model.explain import rate


def described(decision: Decision) -> list[Payload]:
    clocks = _worst_clocks(decision)
    return [
        {
            "datacenter": hold.datacenter,
            "client": hold.client,
            "reason": hold.reason,
            "text": MEANINGS[hold.reason],
            "detail": clocks.get(hold) or _detail(decision, hold),
        }
        for hold in decision.holds
    ]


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
        kind, name, *_ = topic.split("/")
        hold = Hold(name, Reason.CLOCK_OFFSET) if kind == "state" else Hold(None, Reason.CLOCK_OFFSET, name)
        found[hold] = f"{topic} is {abs(seconds):,.0f} s {'behind' if seconds > 0 else 'ahead'}"
    return found


def _detail(decision: Decision, hold: Hold) -> str | None:
    situation = decision.situation
    match hold:
        case Hold(str(dc), Reason.SERVERS_LOST | Reason.BOOT_TIMEOUT):
            missing = decision.memory.datacenters[dc].supply.missing
            return f"{missing:,} missing" if missing else None
        case Hold(str(dc), Reason.UNROUTED_LOAD):
            excess = situation.estimates.excess[dc]
            return f"{rate(excess.rps)} of {rate(excess.measured_rps)} req/s"
        case Hold(None, Reason.DEMAND_LEAP | Reason.DEMAND_CLIFF, str(client)):
            reported, believed = situation.reported_rps[client], situation.observation.demand_rps[client]
            return f"{rate(reported)} req/s reported, {rate(believed)} believed"
    return None
