"""Keeps track of each datacenter: acknowledgements, boots that stall, health, and rival writers."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.actions import Reason, Scale, Stage
from vsps.control.memory import DatacenterMemory, Supply
from vsps.control.observe.observation import Delivery, FleetState, Observation
from vsps.control.scaling.supply import track_supply
from vsps.control.settings import Settings
from vsps.model.problem import Datacenter


class Fleet(NamedTuple):
    """By datacenter: its memory, the servers that can take traffic, and those that are paid for."""

    datacenters: dict[str, DatacenterMemory]
    ready: dict[str, int]
    running: dict[str, int]
    # The ready servers of unhealthy datacenters that still report.
    last_resort: dict[str, int]


def track_fleet(
    known: Mapping[str, DatacenterMemory],
    seen: Observation,
    available: Mapping[str, Datacenter],
    settings: Settings,
    cycle_seconds: float,
) -> Fleet:
    """A datacenter that has never reported is taken to have the servers that are `available` there."""
    fleet = Fleet({}, {}, {}, {})
    for name, limits in available.items():
        dc, state = after_delivery(known.get(name) or DatacenterMemory(), seen.delivery), seen.states.get(name)
        if state:
            dc = _track_health(dc, state, seen.now, cycle_seconds)
        if current := seen.current_state(name):
            dc = _track_command(dc, current, seen.now, settings)
            if current.healthy:
                dc = dc._replace(
                    supply=track_supply(dc.supply, count(dc, current), current, dc.needed, seen.now, settings)
                )
            elif servers := ready_servers(dc, current):
                fleet.last_resort[name] = servers
        fleet.datacenters[name] = dc
        fleet.ready[name] = usable_servers(dc, state) if state else limits.limit
        fleet.running[name] = count(dc, state) if state and state.healthy else fleet.ready[name]
    return fleet


def after_delivery(dc: DatacenterMemory, delivery: Delivery) -> DatacenterMemory:
    """Forgets an action that will not happen, so that the step decides afresh."""
    if dc.command is None:
        return dc
    if delivery.watched is not None:
        return dc._replace(command=None, ready_cap=None)
    if dc.pending and (stage := delivery.refused.get(dc.pending.seq)):
        if stage == Stage.DECIDED:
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
            reset_to = state.desired if state.desired < command.action.servers else None
            dc = overwritten(dc, now, settings)._replace(command=None, reset_to=reset_to)
    if dc.ready_cap is not None:
        outlived = dc.command is None or (dc.command.acknowledged and now > dc.command.at + settings.boot_seconds)
        if outlived or max(state.desired, state.ready) <= dc.ready_cap:
            dc = dc._replace(ready_cap=None)
    return dc


def _track_health(dc: DatacenterMemory, state: FleetState, now: float, cycle_seconds: float) -> DatacenterMemory:
    if dc.unhealthy_since is None:
        return dc if state.healthy else dc._replace(unhealthy_since=now, supply=Supply())
    if not state.healthy:
        return dc
    false_alarm = now - dc.unhealthy_since <= tuning.FALSE_ALARM_CYCLES * cycle_seconds
    return dc._replace(unhealthy_since=None, recovered_at=dc.recovered_at if false_alarm else now)


def count(dc: DatacenterMemory, state: FleetState) -> int:
    """What the datacenter is set to, or is about to be."""
    return dc.pending.servers if dc.pending else state.desired


def ready_servers(dc: DatacenterMemory, state: FleetState) -> int:
    """Those that are not on their way out."""
    return min(state.ready, state.desired, count(dc, state), state.ready if dc.ready_cap is None else dc.ready_cap)


def usable_servers(dc: DatacenterMemory, state: FleetState) -> int:
    return ready_servers(dc, state) if state.healthy else 0


def overwritten(dc: DatacenterMemory, now: float, settings: Settings) -> DatacenterMemory:
    """One change is an operator's. A second one soon after is a rival writer's."""
    avoid = settings.avoid_for
    rival = now - dc.overwritten_at < avoid or now < dc.contested_until + tuning.CONTEST_MEMORY * avoid
    return dc._replace(overwritten_at=now, contested_until=now + avoid if rival else dc.contested_until)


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
