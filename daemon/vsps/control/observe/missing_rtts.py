"""Routes in use whose RTT is not known, as after a restart. Unknown is neither forbidden nor near."""

from dataclasses import replace

from vsps.control.observe.telemetry import Observation
from vsps.control.routing.draining import with_draining
from vsps.control.settings import Settings
from vsps.control.state import Memory
from vsps.model.problem import Problem


def with_stand_in_rtts(config: Problem, memory: Memory, seen: Observation, settings: Settings) -> Observation:
    """Such a client counts as stale, so nothing that it uses shrinks.

    Its route stands while the RTT may still arrive. After that it counts as beyond the SLA, and is
    moved as servers elsewhere become ready.
    """
    unknown = {
        client: missing
        for client, split in with_draining(memory.weights(), memory).items()
        if (missing := split.keys() - seen.rtt_ms[client].keys()) and (missing := missing & config.datacenters.keys())
    }
    if not unknown:
        return seen
    stand_in = 0.0 if seen.now < memory.blind_at + settings.stale_seconds else 2 * config.sla_ms
    guessed = {client: {**seen.rtt_ms[client], **dict.fromkeys(dcs, stand_in)} for client, dcs in unknown.items()}
    return replace(seen, rtt_ms={**seen.rtt_ms, **guessed}, stale_clients=seen.stale_clients | set(unknown))
