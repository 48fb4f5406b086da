"""Routes in use whose RTT is not known, as after a restart. Unknown is neither forbidden nor near."""

from dataclasses import replace

from vsps.control.memory import Memory
from vsps.control.observe.observation import Observation
from vsps.control.settings import Settings
from vsps.model.problem import Problem


def with_stand_in_rtts(config: Problem, memory: Memory, seen: Observation, settings: Settings) -> Observation:
    """Such a client counts as stale, so nothing that it uses shrinks.

    Its route stands while the RTT may still arrive. After that it counts as beyond the SLA, and is
    moved as servers elsewhere become ready.
    """
    unknown = {
        client: missing
        for client, weights in memory.in_flight.items()
        if (missing := [dc for dc in weights if dc not in seen.rtt_ms[client] and dc in config.datacenters])
    }
    if not unknown:
        return seen
    stand_in = 0.0 if seen.now < memory.routes_unknown_at + settings.stale_seconds else 2 * config.sla_ms
    guessed = {client: {**seen.rtt_ms[client], **dict.fromkeys(dcs, stand_in)} for client, dcs in unknown.items()}
    return replace(seen, rtt_ms={**seen.rtt_ms, **guessed}, stale_clients=seen.stale_clients | set(unknown))
