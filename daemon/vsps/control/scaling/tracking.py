"""Keeps track of each datacenter: acknowledgements, boots that stall, health, and rival writers."""

import math

from vsps.control.observe.telemetry import FleetState
from vsps.control.settings import Settings
from vsps.control.state import Site

_OVERWRITES_TO_CONTEST = 2


def watch_health(site: Site, state: FleetState, now: float) -> Site:
    if site.unhealthy != state.healthy:
        return site
    return site._replace(unhealthy=not state.healthy, recovered_at=now if state.healthy else -math.inf)


def watch(site: Site, state: FleetState, now: float, settings: Settings) -> Site:
    """The memory of a site after a current report."""
    if command := site.command:
        shown = state.desired == command.action.servers
        if shown and not command.acknowledged:
            site = site._replace(command=command._replace(acknowledged=True))
        elif not shown and (command.acknowledged or state.desired > command.highest):
            # An operator's change is simply the new count. Only repeated ones mean a rival.
            site = overwritten(site, now, settings)._replace(command=None)
    if site.ready_cap is not None:
        outlived = site.command is None or (site.command.acknowledged and now > site.command.at + settings.boot_seconds)
        if outlived or max(state.desired, state.ready) <= site.ready_cap:
            site = site._replace(ready_cap=None)
    return _watch_boot(site, state, now, settings)


def _watch_boot(site: Site, state: FleetState, now: float, settings: Settings) -> Site:
    if state.ready >= count(site, state) or not state.healthy:
        if site.waiting is None:
            return site
        arrived = state.ready > site.waiting[1]
        return site._replace(waiting=None, stalled_until=-math.inf if arrived else site.stalled_until)
    if site.waiting is None or state.ready > site.waiting[1]:
        return site._replace(waiting=(now, state.ready))
    if now - site.waiting[0] > settings.boot_timeout and now >= site.stalled_until:
        return site._replace(waiting=(now, state.ready), stalled_until=now + settings.avoid_for)
    return site if state.ready == site.waiting[1] else site._replace(waiting=(site.waiting[0], state.ready))


def pending(site: Site) -> bool:
    return site.command is not None and not site.command.acknowledged


def count(site: Site, state: FleetState) -> int:
    """What the datacenter is set to, or is about to be."""
    return site.command.action.servers if site.command and not site.command.acknowledged else state.desired


def dependable(site: Site, state: FleetState) -> int:
    """Ready servers that are not on their way out."""
    if not state.healthy:
        return 0
    return min(
        state.ready,
        state.desired,
        count(site, state),
        state.ready if site.ready_cap is None else site.ready_cap,
    )


def overwritten(site: Site, now: float, settings: Settings) -> Site:
    recent = (at for at in site.overwritten_at if at > now - settings.avoid_for)
    return site._replace(overwritten_at=(*recent, now))


def contested(site: Site, now: float, settings: Settings) -> bool:
    return sum(at > now - settings.avoid_for for at in site.overwritten_at) >= _OVERWRITES_TO_CONTEST


def recovered_share(site: Site, now: float, settings: Settings) -> float:
    return min(1.0, (now - site.recovered_at) / settings.recovery) if settings.recovery else 1.0
