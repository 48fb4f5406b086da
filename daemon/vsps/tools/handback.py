"""Starts a handback and follows it. The daemon does the work, so this side may stop and start at any time."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from vsps.adapters.errors import OutsideError
from vsps.control.estimate.pools.spot import last_resort
from vsps.control.observe.overrides import Override, Overrides, has_ended
from vsps.inputs.config.schema import Config
from vsps.inputs.payloads import Payload
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.model.units import counts_for, tariff_of, under_tariff, with_counts
from vsps.model.weights import all_to, flows_of
from vsps.model.wording import some
from vsps.service.runtime.clock import Clock
from vsps.service.status.handback import homes_in, is_pinned_empty
from vsps.solvers.packing import refit
from vsps.tools.channel import Channel
from vsps.tools.overrides import Given, give

_POLL_SECONDS = 0.25
# A channel is opened anew after this many polls, in case the daemon or the broker has come or gone.
_POLLS = 40


def preview(problem: Problem) -> Plan:
    """Where a handback ends, at this demand."""
    dcs = {n: replace(dc, min_servers=max(dc.min_servers, min(dc.limit, 1))) for n, dc in problem.datacenters.items()}
    problem = replace(problem, datacenters=dcs)
    premiums = {key: last_resort(problem, key) for key, pool in problem.pools.items() if pool.spot}
    tariffs = {name: tariff_of(problem.all_pools, sizes, premiums) for name, sizes in problem.sizes.items()}
    units = replace(problem, datacenters=dcs | {name: under_tariff(dcs[name], each) for name, each in tariffs.items()})
    routing = {client: all_to(homes[0]) for client, homes in homes_in(units).items()}
    plan = refit(units, flows_of(routing, problem.demand_rps))
    return with_counts(problem, plan, counts_for(units, plan))


async def start(config: Config, path: Path, wait_seconds: float) -> Given:
    """It lifts a pause, since that would stop it."""
    async with Channel(config, path).opened() as channel:
        if channel.daemon and channel.daemon["mode"] == "dry-run" and not config.mqtt.url:
            raise OutsideError("the daemon is a dry-run, which has changed nothing; for a preview, add --dry-run")
        now, problem = Overrides.at(Clock().unix(), channel.overrides.values()), config.problem()
        closed = sorted(dc for dc in problem.datacenters if dc in now.drained or is_pinned_empty(problem, now, dc))
        if closed:
            raise OutsideError(
                f"{some(closed)}: drained or pinned at 0, so traffic cannot return there. Nothing has changed. "
                "Once it is fit to serve, lift that with `vsps undrain` or `vsps unpin`, and hand back again"
            )
        pause = channel.overrides["pause"] if now.paused else _lifted_pause(channel)
        orders = [Override("handback", None, 0.0), *([replace(pause, active=False)] if pause else [])]
        return await give(channel, orders, wait_seconds)


def _lifted_pause(channel: Channel) -> Override | None:
    """The one that was lifted for the handback under way, which is known by its having the same time."""
    order, pause = channel.overrides.get("handback"), channel.overrides.get("pause")
    return pause if order and pause and order.active and not pause.active and order.issued == pause.issued else None


async def restore_pause(config: Config, path: Path, wait_seconds: float) -> bool:
    """Before a handback is called off. Returns whether it had lifted a pause that still holds."""
    async with Channel(config, path).opened() as channel:
        lifted = _lifted_pause(channel)
        if lifted is None or not (pause := replace(lifted, active=True)).holds_at(Clock().unix()):
            return False
        await give(channel, [pause], wait_seconds)
        return True


async def follow(config: Config, path: Path, issued: float, show: Callable[[Payload | None], None]) -> Payload | None:
    """Returns the last progress, once the leader is done. `show` gets None while no daemon can be heard."""
    last = None
    while True:
        async with Channel(config, path).opened() as channel:
            for _ in range(_POLLS):
                last = channel.handback or last
                if _has_ended(channel, issued) and (channel.handback or {"done": True})["done"]:
                    return last
                show(channel.handback if channel.daemon or channel.link else None)
                await asyncio.sleep(_POLL_SECONDS)
                await channel.look()


def _has_ended(channel: Channel, issued: float) -> bool:
    order = channel.overrides.get("handback")
    if order and not order.active and order.issued > issued and not has_ended(channel.overrides.values()):
        raise OutsideError("the handback was called off")
    ended_at = channel.obeyed.get("handback", 0.0)
    # The same holds for a second `vsps handback`, which lifts the pause.
    return ended_at > issued and ended_at == channel.obeyed.get("pause") and not (order and order.active)
