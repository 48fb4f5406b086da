"""Planned route changes: a limited step towards the goal, onto ready servers only."""

import math
from collections.abc import Mapping

from vsps.control.actions import Hold, Reason
from vsps.control.observe.situation import Outlook
from vsps.control.routing.draining import SAME_WEIGHT, Burden, same_weights, with_draining
from vsps.control.routing.rounding import floored
from vsps.control.scaling import tracking as fleet
from vsps.control.settings import Settings
from vsps.control.state import Memory
from vsps.model.plan import Routes

# Smaller steps are not worth a message, unless they finish the move.
_LEAST_STEP = 0.003
# A datacenter that cannot grow may use its headroom to take part in a swap, all but this much.
_LEAST_MARGIN = 1.005


def shift(
    memory: Memory,
    outlook: Outlook,
    current: Routes,
    goal: Routes,
    ready: Mapping[str, int],
    settings: Settings,
) -> tuple[Routes, list[Hold]]:
    """The new weights of the clients that move, and what the others wait for."""
    moving = [client for client in goal if client in current and not same_weights(goal[client], current[client])]
    if not moving:
        return {}, []
    present, seen, careful = outlook.present, outlook.observation, outlook.forecast.careful_rps
    tight = {client: min(careful[client], rps * _LEAST_MARGIN) for client, rps in present.demand_rps.items()}
    # Traffic that is leaving still takes up room until it has drained.
    occupied = with_draining(current, memory)
    views = [(demand, Burden(present, occupied, demand)) for demand in (careful, tight)]
    unseen = _unseen_load(outlook, occupied)
    moved, holds = {}, {}
    unsettled = seen.now < memory.blind_at + settings.drain_seconds
    for client in sorted(moving, key=careful.__getitem__, reverse=True):
        split, allowance = dict(current[client]), settings.max_shift
        for dc, wanted in goal[client].items():
            has = split.get(dc, 0.0)
            if wanted <= has + SAME_WEIGHT or dc not in present.usable[client]:
                continue
            full = ready[dc] >= outlook.planning.datacenters[dc].limit
            demand, burden = views[full]
            room = burden.room_rps(dc, ready[dc], present.usable[client][dc]) - unseen.get(dc, 0.0)
            spare = room / demand[client] if demand[client] else float(ready[dc] > 0)
            recovered = fleet.recovered_share(memory.sites[dc], seen.now, settings)
            lacking = Reason.STALE_DEMAND if unseen.get(dc) else Reason.AT_LIMIT if full else Reason.BOOTING
            limits = {
                lacking: occupied[client].get(dc, 0.0) + spare * (1 + 1e-9),
                Reason.RECOVERING: wanted * recovered,
                Reason.DRAINING: has if unsettled else wanted,
                Reason.STATE_UNKNOWN: has if dc in seen.silent_datacenters else wanted,
            }
            tightest = min(limits, key=limits.__getitem__)
            if limits[tightest] < wanted:
                holds[dc] = tightest
            step = max(0.0, min(limits[tightest], wanted, has + allowance) - has)
            if outlook.whole_weights and step < wanted - has:
                step = floored(step)
            if step > 0 and step >= min(_LEAST_STEP, wanted - has):
                _move(split, goal[client], dc, step)
                allowance -= step
                for demand, burden in views:
                    burden.add(client, dc, demand[client] * max(0.0, split[dc] - occupied[client].get(dc, 0.0)))
        if split != current[client]:
            moved[client] = goal[client] if same_weights(split, goal[client]) else split
    return moved, [Hold(dc, reason) for dc, reason in holds.items()]


def _unseen_load(outlook: Outlook, occupied: Routes) -> dict[str, float]:
    """Where a client goes that has never reported: what the datacenter counts beyond the known, or no end of it."""
    seen = outlook.observation
    blind = {dc for c in seen.stale_clients if not seen.demand_rps[c] for dc in occupied.get(c, ())}
    known = Burden(outlook.present, occupied, seen.demand_rps).load if blind else {}
    reported = {dc: seen.states[dc].load_rps for dc in blind if dc in seen.states}
    return {dc: math.inf if rps is None else max(0.0, rps - known.get(dc, 0.0)) for dc, rps in reported.items()}


def _move(split: dict[str, float], goal: Mapping[str, float], to: str, step: float) -> None:
    """Take `step` from the datacenters that are above their goal, the farthest above first."""
    for dc in sorted(split, key=lambda dc: goal.get(dc, 0.0) - split[dc]):
        taken = min(step, max(0.0, split[dc] - goal.get(dc, 0.0)))
        split[dc], step = split[dc] - taken, step - taken
        if split[dc] <= SAME_WEIGHT:
            del split[dc]
    split[to] = 1 - sum(weight for dc, weight in split.items() if dc != to)
