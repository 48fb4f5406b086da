"""Commands that override the controller."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vsps.cli.options import ConfigPath, duration, not_negative
from vsps.cli.terminal import console, note
from vsps.cli.views.status import clock
from vsps.control.observe.overrides import Kind, Override
from vsps.inputs.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    from vsps.inputs.config.schema import Config
    from vsps.tools.overrides import Given

Expiry = Annotated[
    float | None, typer.Option("--for", parser=duration, metavar="DURATION", help="Lift it after, say, 30m.")
]
Wait = Annotated[float, typer.Option(callback=not_negative, metavar="SECONDS", help="For the daemon to confirm.")]
DatacenterName = Annotated[str, typer.Argument(metavar="DATACENTER", show_default=False)]
PoolName = Annotated[str, typer.Argument(metavar="DATACENTER[/POOL]", show_default=False)]
WAIT_SECONDS = 10.0


def _order(
    kind: Kind, datacenter: str | None = None, expiry: float | None = None, servers: int | None = None
) -> Override:
    return Override(kind, datacenter, 0.0, True, time.time() + expiry if expiry else None, servers)


def lifted(kind: Kind, datacenter: str | None = None) -> Override:
    return Override(kind, datacenter, 0.0, active=False)


def config_at(path: Path) -> "Config":
    from vsps.inputs.config.load import load_config

    if not path.exists() and re.search(r"^https?:|:\d+$", str(path)):
        raise InputError(f"{path}: the HTTP port is read-only, so give the daemon's config, and not its address")
    return load_config(path)


def given_to(config: "Config", path: Path, wait: float, orders: Callable[[list[Override]], list[Override]]) -> "Given":
    """`orders` makes the overrides to give from those that are in force."""
    import asyncio

    from vsps.tools.channel import Channel
    from vsps.tools.overrides import give

    async def giving() -> "Given":
        async with Channel(config, path).opened() as channel:
            in_force = [each for each in channel.overrides.values() if each.holds_at(time.time())]
            return await give(channel, orders(in_force), wait)

    return asyncio.run(giving())


def show_warnings(given: "Given") -> None:
    for warning in given.warnings:
        note(f"warning: {warning}")


def _check_subject(config: "Config", path: Path, name: str, override: Override) -> None:
    problem = config.problem()
    if override.kind == "drain" and name in problem.pools:
        raise InputError(
            f"{path}: {name} is a pool, and traffic is routed to whole datacenters, so only those can be drained. "
            "To empty the pool, pin it at 0"
        )
    known = problem.all_pools if override.kind == "pin" else problem.datacenters
    if (limits := known.get(name)) is None:
        kind = "pool" if "/" in name and override.kind == "pin" else "datacenter"
        raise InputError(f"{path}: has no {kind} {quoted(name)}{suggestion(name, known)}")
    if override.servers is not None and not limits.min_servers <= override.servers <= limits.limit:
        raise InputError(
            f"{path}: {name} may run {limits.min_servers} to {limits.limit} servers, not {override.servers}"
        )
    if override.servers is not None and name in problem.sizes:
        note(f"note: this pins only the own servers of {name}. Its pools go on scaling, unless each is pinned too")


def give_and_tell(path: Path, wait: float, *overrides: Override) -> "Given":
    config, override = config_at(path), overrides[0]
    if override.datacenter is not None:
        _check_subject(config, path, override.datacenter, override)
    given = given_to(config, path, wait, lambda _: list(overrides))
    until = f" until {clock(override.until, '%Y-%m-%d %H:%M:%S %Z')}" if override.until else ""
    if override.active:
        replacing = ", in place of the one before" if override.key in given.before else ""
        console().print(f"{override.key}: set{until}{replacing}")
        if until and replacing and given.before[override.key].until is None:
            note("warning: the one before had no end, and this one has. To undo that, give it again without --for")
    elif keys := [each.key for each in overrides if each.key in given.before]:
        console().print(f"{' and '.join(keys)}: lifted")
    else:
        states = {"pause": "paused", "pin": "pinned", "drain": "drained", "handback": "being handed back"}
        console().print(
            f"{override.datacenter or 'The service'} was not {states[override.kind]}, so nothing has changed."
        )
        return given
    show_warnings(given)
    return given


def pause(
    config: ConfigPath,
    shrink_only: Annotated[bool, typer.Option("--shrink-only", help="Still grow and reroute.")] = False,
    expiry: Expiry = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Stop all actions, failover included, or only shrinking."""
    give_and_tell(config, wait, _order("pause-shrink" if shrink_only else "pause", expiry=expiry))


def resume(config: ConfigPath, wait: Wait = WAIT_SECONDS) -> None:
    """Lift both kinds of pause."""
    if "handback" in give_and_tell(config, wait, lifted("pause"), lifted("pause-shrink")).before:
        note("A handback is under way, and goes on. `vsps handback --cancel` calls it off.")


def pin(
    config: ConfigPath,
    datacenter: PoolName,
    servers: Annotated[int, typer.Argument(min=0, show_default=False)],
    expiry: Expiry = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Hold a datacenter's own servers, or a pool, at a count. Traffic that does not fit leaves first."""
    give_and_tell(config, wait, _order("pin", datacenter, expiry, servers))


def unpin(config: ConfigPath, datacenter: PoolName, wait: Wait = WAIT_SECONDS) -> None:
    """Lift a pin."""
    give_and_tell(config, wait, lifted("pin", datacenter))


def drain(config: ConfigPath, datacenter: DatacenterName, expiry: Expiry = None, wait: Wait = WAIT_SECONDS) -> None:
    """Move a datacenter's traffic elsewhere, then shrink it to its minimum."""
    give_and_tell(config, wait, _order("drain", datacenter, expiry))


def undrain(config: ConfigPath, datacenter: DatacenterName, wait: Wait = WAIT_SECONDS) -> None:
    """Let a drained datacenter take traffic again."""
    give_and_tell(config, wait, lifted("drain", datacenter))
