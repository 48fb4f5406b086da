"""A little traffic for each datacenter that was left for its delay. Nothing else could show its recovery."""

from vsps.control import tuning
from vsps.control.observe.situation import Situation
from vsps.model.weights import SAME_WEIGHT, Routing, Weights


def _probe_weight(situation: Situation) -> float:
    steps = situation.weight_steps
    return max(1, round(tuning.PROBE_WEIGHT * steps)) / steps if steps else tuning.PROBE_WEIGHT


def is_probe(situation: Situation, dc: str, weight: float) -> bool:
    return dc in situation.delays_ms and weight <= _probe_weight(situation) + SAME_WEIGHT


def with_probes(situation: Situation, goal: Routing) -> Routing:
    """Each comes from the client that is nearest to the datacenter, and is late for as long as the delay lasts."""
    seen, planning, goal = situation.observation, situation.planning, dict(goal)
    used = {dc for weights in goal.values() for dc in weights}
    for dc in situation.delays_ms:
        if dc in used or not planning.datacenters[dc].limit or seen.current_state(dc) is None:
            continue
        rtts = {c: situation.plain_rtt_ms[c][dc] for c in goal if dc in planning.allowed[c] and seen.demand_rps[c]}
        client = min((c for c in rtts if c not in seen.stale_clients), key=rtts.__getitem__, default=None)
        if client is not None and rtts[client] < planning.sla_ms:
            main = max(goal[client], key=goal[client].__getitem__)
            probe = _probe_weight(situation)
            goal[client] = Weights(goal[client] | {main: goal[client][main] - probe, dc: probe})
    return goal
