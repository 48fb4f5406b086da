"""What a datacenter really delivers: which unready servers are booting, lost, overdue or not to be had."""

import math

from vsps.control.actions import Reason
from vsps.control.confirmation import Signal
from vsps.control.memory import Launches, Stall, Supply
from vsps.control.observe.observation import FleetState
from vsps.control.settings import Settings


def track_supply(
    last: Supply, count: int, state: FleetState, relied_on: int, now: float, settings: Settings, is_spot: bool = False
) -> tuple[Supply, float | None]:
    """Also returns the age of an order that has just become ready, if that tells how long a boot takes."""
    ready = min(state.ready, count)
    no_stock = _no_stock(last, count, state, is_spot)
    # When such a server comes after all, it counts as a new order, and so gets a whole boot.
    count -= int(no_stock.value)
    # In a rollout, every unready server waits its turn. They are overdue only once the turns have stopped.
    turn_began = -math.inf if state.rollout_seconds is None else now - state.rollout_seconds
    if (rolling := now - turn_began < settings.boot_timeout) or last.servers is None:
        launches: Launches = ((turn_began if rolling else now, count - ready),) if count > ready else ()
        return Supply(
            count, ready, launches, cause=last.cause, stall=last.stall, no_stock=no_stock, launched=state.billed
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
    return Supply(count, ready, launches, overdue, missing, cause, stall, no_stock, state.billed), age


def lost_share(last: Supply, count: int, state: FleetState) -> float:
    """Of the servers that were there and are still ordered, the share that has gone since the last report."""
    had = min(last.launched, last.servers or 0, count, state.desired)
    if not had or state.rollout_seconds is not None:
        return 0.0
    return max(had - state.billed, min(last.ready, had) - state.ready, 0) / had


def _no_stock(last: Supply, count: int, state: FleetState, is_spot: bool) -> Signal:
    short = 0 if state.launched is None else max(min(count, state.desired) - state.billed, 0)
    if is_spot and short and lost_share(last, count, state):
        # Spot is taken away when there is too little of it, so its replacements are not waited for.
        return Signal(short)
    # A large order takes a while to launch. It is stuck only if nothing has come between two reports.
    still_coming = not last.no_stock.value and state.billed > last.launched
    return (Signal() if still_coming else last.no_stock).after(short, fall=1)


def booting(supply: Supply) -> Launches:
    return _without_oldest(supply.launches, supply.overdue)


def deliverable(supply: Supply, state: FleetState, now: float) -> int | None:
    """While a datacenter falls short, the servers that a plan may count on. Later orders there may fail too."""
    ceilings = [state.billed] if supply.no_stock.value else []
    if now < supply.stall.until:
        ceilings.append(state.ready + sum(servers for at, servers in booting(supply) if at < supply.stall.since))
    return min(ceilings, default=None)


def _total(launches: Launches) -> int:
    return sum(servers for _, servers in launches)


def _without_oldest(launches: Launches, arrived: int) -> Launches:
    left = []
    for at, servers in launches:
        if servers > arrived:
            left.append((at, servers - arrived))
        arrived = max(arrived - servers, 0)
    return tuple(left)
