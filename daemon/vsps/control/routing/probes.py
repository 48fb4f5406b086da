"""A little traffic where the plan sends none: to see a datacenter recover, or to try one before traffic moves there."""

from vsps.control.estimate.situation import Situation
from vsps.control.estimate.trials.moving import CANARY_WEIGHT
from vsps.control.estimate.trials.returning import PROBE_WEIGHT
from vsps.model.weights import SAME_WEIGHT, Routing, Weights


def _in_steps(situation: Situation, weight: float) -> float:
    steps = situation.weight_steps
    return max(1, round(weight * steps)) / steps if steps else weight


def is_probe(situation: Situation, dc: str, weight: float) -> bool:
    shunned = dc in situation.estimates.findings.shunned_ms
    return shunned and weight <= _in_steps(situation, PROBE_WEIGHT) + SAME_WEIGHT


def with_probes(situation: Situation, goal: Routing) -> Routing:
    """A probe comes from the client that is nearest to the datacenter, and is bad for as long as the fault lasts."""
    seen, planning, goal = situation.observation, situation.planning, dict(goal)
    estimates = situation.estimates

    def send(client: str, dc: str, weight: float) -> None:
        main, more = max(goal[client], key=goal[client].__getitem__), weight - goal[client].get(dc, 0.0)
        if 0 < more < goal[client][main] and planning.datacenters[dc].limit and seen.current_state(dc):
            goal[client] = Weights(goal[client] | {main: goal[client][main] - more, dc: weight})

    for client, places in estimates.findings.canaries.items():
        for dc in sorted(places):
            if client in goal and dc in planning.usable[client]:
                send(client, dc, _in_steps(situation, CANARY_WEIGHT))
    used = {dc for weights in goal.values() for dc in weights}
    for dc in sorted(estimates.findings.probed - used):
        rtts = {c: situation.plain_rtt_ms[c][dc] for c in goal if dc in planning.allowed[c] and seen.demand_rps[c]}
        nearest = min((c for c in rtts if c not in seen.stale_clients), key=rtts.__getitem__, default=None)
        if nearest is not None and rtts[nearest] < planning.sla_ms:
            send(nearest, dc, _in_steps(situation, PROBE_WEIGHT))
    return goal
