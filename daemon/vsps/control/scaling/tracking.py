"""Keeps track of each datacenter: acknowledgements, boots that stall, health, and rival writers."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.actions import Reason, Scale
from vsps.control.memory import DatacenterMemory
from vsps.control.observe.observation import Delivery, FleetState, Observation
from vsps.control.settings import Settings
from vsps.model.problem import Datacenter


class Fleet(NamedTuple):
    """By datacenter: its memory, the servers that can take traffic, and those that are paid for."""

    datacenters: dict[str, DatacenterMemory]
    ready: dict[str, int]
    running: dict[str, int]


def track_fleet(
    known: Mapping[str, DatacenterMemory], seen: Observation, available: Mapping[str, Datacenter], settings: Settings
) -> Fleet:
    """A datacenter that has never reported is taken to have the servers that are `available` there."""
    fleet = Fleet({}, {}, {})
    for name, limits in available.items():
        dc, state = _after_delivery(known.get(name) or DatacenterMemory(), seen.delivery), seen.states.get(name)
        if state and dc.unhealthy == state.healthy:
            dc = dc._replace(unhealthy=not state.healthy, recovered_at=seen.now if state.healthy else -math.inf)
        if state and name not in seen.silent_datacenters:
            dc = _track_boot(_track_command(dc, state, seen.now, settings), state, seen.now, settings)
        fleet.datacenters[name] = dc
        fleet.ready[name] = usable_servers(dc, state) if state else limits.limit
        fleet.running[name] = count(dc, state) if state and state.healthy else fleet.ready[name]
    return fleet


def _after_delivery(dc: DatacenterMemory, delivery: Delivery) -> DatacenterMemory:
    """Forgets an action that will not happen, so that the step decides afresh."""
    if dc.command is None:
        return dc
    if delivery.watched is not None:
        return dc._replace(command=None, ready_cap=None)
    if dc.pending and (went_out := delivery.refused.get(dc.pending.seq)) is not None:
        if not went_out:
            return dc._replace(command=dc.command.replaced[0], ready_cap=dc.command.replaced[1])
        # A shrink that went out may still take effect, so its servers stay written off.
        if not dc.pending.shrinks(0):
            return dc._replace(command=None)
    return dc


def _track_command(dc: DatacenterMemory, state: FleetState, now: float, settings: Settings) -> DatacenterMemory:
    if command := dc.command:
        shown = state.desired == command.action.servers
        if shown and not command.acknowledged:
            dc = dc._replace(command=command._replace(acknowledged=True))
        elif not shown and (command.acknowledged or state.desired > command.highest):
            # An operator's change is simply the new count. Only repeated ones mean a rival.
            dc = overwritten(dc, now, settings)._replace(command=None)
    if dc.ready_cap is not None:
        outlived = dc.command is None or (dc.command.acknowledged and now > dc.command.at + settings.boot_seconds)
        if outlived or max(state.desired, state.ready) <= dc.ready_cap:
            dc = dc._replace(ready_cap=None)
    return dc


def _track_boot(dc: DatacenterMemory, state: FleetState, now: float, settings: Settings) -> DatacenterMemory:
    if state.ready >= count(dc, state) or not state.healthy:
        if dc.waiting is None:
            return dc
        arrived = state.ready > dc.waiting[1]
        return dc._replace(waiting=None, stalled_until=-math.inf if arrived else dc.stalled_until)
    if dc.waiting is None or state.ready > dc.waiting[1]:
        return dc._replace(waiting=(now, state.ready))
    if now - dc.waiting[0] > settings.boot_timeout and now >= dc.stalled_until:
        return dc._replace(waiting=(now, state.ready), stalled_until=now + settings.avoid_for)
    return dc if state.ready == dc.waiting[1] else dc._replace(waiting=(dc.waiting[0], state.ready))


def count(dc: DatacenterMemory, state: FleetState) -> int:
    """What the datacenter is set to, or is about to be."""
    return dc.pending.servers if dc.pending else state.desired


def usable_servers(dc: DatacenterMemory, state: FleetState) -> int:
    """Ready servers that are not on their way out."""
    if not state.healthy:
        return 0
    return min(state.ready, state.desired, count(dc, state), state.ready if dc.ready_cap is None else dc.ready_cap)


def overwritten(dc: DatacenterMemory, now: float, settings: Settings) -> DatacenterMemory:
    recent = (at for at in dc.overwritten_at if at > now - settings.avoid_for)
    return dc._replace(overwritten_at=(*recent, now))


def contested(dc: DatacenterMemory, now: float, settings: Settings) -> bool:
    return sum(at > now - settings.avoid_for for at in dc.overwritten_at) >= tuning.OVERWRITES_TO_CONTEST


def recovered_share(dc: DatacenterMemory, now: float, settings: Settings) -> float:
    return min(1.0, (now - dc.recovered_at) / settings.recovery) if settings.recovery else 1.0


def patience(dc: DatacenterMemory, now: float, settings: Settings) -> float:
    """The factor on the scale-down window. It is above 1 where shrinks were lately undone."""
    factor, raised_at = dc.patience
    half_life = tuning.PATIENCE_HALF_LIFE_WINDOWS * settings.scale_down_after_seconds
    return max(1.0, factor * math.pow(0.5, (now - raised_at) / half_life)) if factor > 1 and half_life else 1.0


def with_regret(dc: DatacenterMemory, action: Scale, settings: Settings) -> DatacenterMemory:
    """Demand that soon takes back most of a shrink shows that the window was too short."""
    shrink, now = dc.last_shrink, action.decided_at
    if action.reason == Reason.SURPLUS:
        return dc._replace(last_shrink=action)
    if shrink is None or action.reason != Reason.DEMAND or 2 * action.servers < shrink.servers + shrink.previous:
        return dc
    soon = now - shrink.decided_at < tuning.UNDONE_WINDOWS * settings.scale_down_after_seconds
    raised = min(2 * patience(dc, now, settings), tuning.MOST_PATIENCE), now
    return dc._replace(last_shrink=None, patience=raised if soon else dc.patience)
