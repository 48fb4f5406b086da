"""Keeps track of each datacenter: acknowledgements, boots that stall, health, and rival writers."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from vsps.control.actions import Stage
from vsps.control.confirmation import ENOUGH_REPORTS
from vsps.control.memory import DatacenterMemory, Supply
from vsps.control.observe.observation import Delivery, FleetState, Observation
from vsps.control.settings import Settings
from vsps.control.track.supply import lost_share, track_supply
from vsps.model.problem import Problem
from vsps.model.tariff import UNIT_TOLERANCE

# For each datacenter that has pools, the size of each by its key, as in `Problem.sizes`.
Sizes = Mapping[str, Mapping[str, float]]


class Fleet(NamedTuple):
    # By DC and DC/POOL.
    datacenters: dict[str, DatacenterMemory]
    # By datacenter, in units where it has pools: the servers that can take traffic, those of them that nobody is about
    # to remove, and those that are paid for.
    ready: dict[str, int]
    assured: dict[str, int]
    running: dict[str, int]
    # The ready servers of unhealthy datacenters that still report.
    last_resort: dict[str, int]
    # Where an order has just become ready, how long that took.
    booted_in_seconds: dict[str, float]
    # Where a spot pool has just lost servers, their share.
    lost_shares: dict[str, float]
    # What the units are counted with.
    sizes: Sizes


def track_fleet(
    config: Problem,
    sizes: Sizes,
    known: Mapping[str, DatacenterMemory],
    seen: Observation,
    settings_in: Callable[[str], Settings],
    cycle_seconds: float,
) -> Fleet:
    """`settings_in` gives the settings of a datacenter or a pool, whose timeouts follow its own boot time."""
    fleet = Fleet({}, {}, {}, {}, {}, {}, {}, sizes)
    for name in config.all_pools:
        dc, settings = after_delivery(known.get(name) or DatacenterMemory(), seen.delivery), settings_in(name)
        if state := seen.all_states.get(name):
            dc = _track_health(dc, state, seen.now, cycle_seconds)
            if seen.current_state(name):
                dc = _track_command(dc, state, seen.now, settings)
                if state.healthy:
                    servers, is_spot = ordered(dc, state), name in config.pools and config.pools[name].spot
                    if is_spot and (share := lost_share(dc.supply, servers, state)):
                        fleet.lost_shares[name] = share
                    supply, age = track_supply(dc.supply, servers, state, dc.relied_on, seen.now, settings, is_spot)
                    dc = dc._replace(supply=supply)
                    if age is not None:
                        # An order is first seen a cycle after it was made.
                        fleet.booted_in_seconds[name] = age + cycle_seconds
        fleet.datacenters[name] = dc
    for name in (name for name in config.datacenters if name in seen.states):
        total = partial(units_of, name, sizes, fleet.datacenters, seen)
        fleet.ready[name], fleet.assured[name] = total(usable_servers), total(assured_servers)
        fleet.running[name] = total(coming_servers if name in sizes else ordered) * seen.states[name].healthy
        if seen.current_state(name) and not seen.states[name].healthy and (servers := total(ready_servers)):
            fleet.last_resort[name] = servers
    return fleet


def units_of(
    name: str,
    sizes: Sizes,
    known: Mapping[str, DatacenterMemory],
    seen: Observation,
    servers_of: Callable[[DatacenterMemory, FleetState], int],
) -> int:
    """A datacenter's total over its pools, in whole units."""
    if name not in sizes:
        return servers_of(known[name], seen.states[name])
    counts = ((key, servers_of(known[key], seen.all_states[key])) for key in sizes[name] if key in seen.counted)
    return math.floor(sum(sizes[name][key] * servers for key, servers in counts) + UNIT_TOLERANCE)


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
    if state.read_only:
        return dc._replace(command=None, ready_cap=None)
    if command := dc.command:
        shown = state.setting == command.action.servers
        if shown and not command.acknowledged:
            dc = dc._replace(command=command._replace(acknowledged=True))
        elif not shown and (command.acknowledged or state.setting > command.highest):
            # An operator's change is simply the new count. Only repeated ones mean a rival.
            # A floor that was cut limits nothing, since the autoscaler still grows above it.
            reset_to = state.desired if state.floor is None and state.desired < command.action.servers else None
            dc = overwritten(dc, now, settings)._replace(command=None, reset_to=reset_to)
    if dc.ready_cap is not None:
        outlived = dc.command is None or (dc.command.acknowledged and now > dc.command.at + settings.boot_seconds)
        if outlived or max(state.desired, state.ready) <= dc.ready_cap or state.floor == dc.ready_cap:
            dc = dc._replace(ready_cap=None)
    return dc


def _track_health(dc: DatacenterMemory, state: FleetState, now: float, cycle_seconds: float) -> DatacenterMemory:
    if dc.unhealthy_since is None:
        return dc if state.healthy else dc._replace(unhealthy_since=now, supply=Supply())
    if not state.healthy:
        return dc
    # An alarm that clears this soon was probably false, so traffic returns at once.
    false_alarm = now - dc.unhealthy_since <= ENOUGH_REPORTS * cycle_seconds
    return dc._replace(unhealthy_since=None, recovered_at=dc.recovered_at if false_alarm else now)


def count(dc: DatacenterMemory, state: FleetState) -> int:
    """What the datacenter is set to, or is about to be."""
    return dc.pending.servers if dc.pending else state.setting


def ordered(dc: DatacenterMemory, state: FleetState) -> int:
    """That count, with the servers that an autoscaler runs above it."""
    return count(dc, state) if state.floor is None else max(count(dc, state), state.desired)


def coming_servers(dc: DatacenterMemory, state: FleetState) -> int:
    """That count, without the servers that are missing or cannot be had."""
    return min(count(dc, state), max(ordered(dc, state) - dc.supply.lacking, 0))


def assured_servers(dc: DatacenterMemory, state: FleetState) -> int:
    """Those that are ready, and that nobody is about to remove. A planned move counts on no others."""
    cap = state.ready if dc.ready_cap is None else dc.ready_cap
    return min(state.ready, state.desired, state.setting, count(dc, state), cap)


def ready_servers(dc: DatacenterMemory, state: FleetState) -> int:
    """Those that can take traffic now. Servers above a floor can, for as long as their autoscaler keeps them."""
    return assured_servers(dc, state) if state.floor is None else min(state.ready, state.desired)


def usable_servers(dc: DatacenterMemory, state: FleetState) -> int:
    return ready_servers(dc, state) if state.healthy else 0


def overwritten(dc: DatacenterMemory, now: float, settings: Settings) -> DatacenterMemory:
    """One change is an operator's. A second one soon after is a rival writer's."""
    avoid = settings.avoid_for
    rival = now - dc.overwritten_at < avoid
    return dc._replace(overwritten_at=now, contested_until=now + avoid if rival else dc.contested_until)
