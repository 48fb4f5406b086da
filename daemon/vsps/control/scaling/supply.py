"""What a datacenter really delivers: which unready servers are booting, and which are lost or overdue."""

import math

from vsps.control.actions import Reason
from vsps.control.memory import Supply
from vsps.control.observe.observation import FleetState
from vsps.control.settings import Settings


def track_supply(supply: Supply, count: int, state: FleetState, needed: int, now: float, settings: Settings) -> Supply:
    """`needed` is how many ready servers the last step relied on."""
    ready = min(state.ready, count)
    if supply.servers is None:
        return supply._replace(servers=count, ready=ready, launches=((now, count - ready),) if count > ready else ())
    ordered = ((now, count - supply.servers),) if count > supply.servers else ()
    launches = _without_oldest((*supply.launches, *ordered), max(ready - supply.ready, 0))
    launches = _at_most(launches, count - ready)
    booting = tuple((at, servers) for at, servers in launches if now - at < settings.boot_timeout)
    unexplained = count - ready - sum(servers for _, servers in booting)
    # One report proves nothing.
    missing = min(unexplained, supply.unexplained)
    cause = Reason.SERVERS_LOST if ready < min(supply.ready, count) else supply.cause
    cause = Reason.BOOT_TIMEOUT if booting != launches and not supply.missing else cause
    stall = supply.stall
    if now >= stall.until or ready >= stall.ends_at_ready or (not unexplained and ready > supply.ready):
        stall = stall._replace(until=-math.inf)
    if missing and now >= stall.until and count - missing < needed:
        stall = stall._replace(since=now, until=now + settings.avoid_for, ends_at_ready=needed)
    return Supply(count, ready, booting, unexplained, missing, cause, stall)


def deliverable(supply: Supply, state: FleetState, now: float) -> int | None:
    """While a datacenter falls short, the servers that a plan may count on. Later orders there may fail too."""
    if now >= supply.stall.until:
        return None
    return state.ready + sum(servers for at, servers in supply.launches if at < supply.stall.since)


Launches = tuple[tuple[float, int], ...]


def _without_oldest(launches: Launches, arrived: int) -> Launches:
    left = []
    for at, servers in launches:
        if servers > arrived:
            left.append((at, servers - arrived))
        arrived = max(arrived - servers, 0)
    return tuple(left)


def _at_most(launches: Launches, unready: int) -> Launches:
    """A shrink cancels the newest."""
    return _without_oldest(launches[::-1], max(sum(servers for _, servers in launches) - unready, 0))[::-1]
