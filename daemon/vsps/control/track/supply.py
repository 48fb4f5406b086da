"""What a datacenter really delivers: which unready servers are booting, and which are lost or overdue."""

import math

from vsps.control.actions import Reason
from vsps.control.memory import Launches, Stall, Supply
from vsps.control.observe.observation import FleetState
from vsps.control.settings import Settings


def track_supply(
    last: Supply, count: int, state: FleetState, relied_on: int, now: float, settings: Settings
) -> tuple[Supply, float | None]:
    """Also returns the age of an order that has just become ready, if that tells how long a boot takes."""
    ready = min(state.ready, count)
    if last.servers is None:
        return last._replace(
            servers=count, ready=ready, launches=((now, count - ready),) if count > ready else ()
        ), None
    ordered = (*last.launches, (now, count - last.servers)) if count > last.servers else last.launches
    waiting = _without_oldest(ordered, max(ready - last.ready, 0))
    # Orders that end together, as when stock returns, are one sample. Replacements of lost servers give none.
    ended, lost = ordered[: len(ordered) - len(waiting)], last.servers - last.ready > _total(last.launches)
    age = now - ended[-1][0] if ended and not lost else None
    # A shrink cancels the newest.
    launches = _without_oldest(waiting[::-1], max(_total(waiting) - (count - ready), 0))[::-1]
    overdue = sum(servers for at, servers in launches if now - at >= settings.boot_timeout)
    unexplained = count - ready - _total(launches) + overdue
    missing = last.missing.after(unexplained, fall=1)
    cause = Reason.SERVERS_LOST if ready < min(last.ready, count) else last.cause
    cause = Reason.BOOT_TIMEOUT if overdue > last.overdue and not last.missing.value else cause
    stall = last.stall
    if now >= stall.until or ready >= stall.ends_at_ready or (not unexplained and ready > last.ready):
        stall = stall._replace(until=-math.inf)
    if missing.value and now >= stall.until and count - missing.value < relied_on:
        stall = Stall(now, now + settings.avoid_for, relied_on)
    return Supply(count, ready, launches, overdue, missing, cause, stall), age


def booting(supply: Supply) -> Launches:
    return _without_oldest(supply.launches, supply.overdue)


def deliverable(supply: Supply, state: FleetState, now: float) -> int | None:
    """While a datacenter falls short, the servers that a plan may count on. Later orders there may fail too."""
    if now >= supply.stall.until:
        return None
    return state.ready + sum(servers for at, servers in booting(supply) if at < supply.stall.since)


def _total(launches: Launches) -> int:
    return sum(servers for _, servers in launches)


def _without_oldest(launches: Launches, arrived: int) -> Launches:
    left = []
    for at, servers in launches:
        if servers > arrived:
            left.append((at, servers - arrived))
        arrived = max(arrived - servers, 0)
    return tuple(left)
