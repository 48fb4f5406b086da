"""Commands that override the controller."""

import re
import time
from pathlib import Path
from typing import Annotated

import typer

from vsps.cli.options import ConfigPath, not_negative
from vsps.cli.terminal import console, note
from vsps.cli.views.status import clock
from vsps.control.observe.overrides import Kind, Override
from vsps.inputs.errors import InputError, quoted, suggestion

_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}
_LONGEST_SECONDS = 10 * 365 * 86_400


def _duration(text: str) -> float:
    if re.fullmatch(r"(\d+(\.\d+)?[smhd])+|\d+(\.\d+)?", text):
        seconds = sum(float(amount) * _UNIT_SECONDS[unit] for amount, unit in re.findall(r"([\d.]+)([smhd]?)", text))
        if 0 < seconds <= _LONGEST_SECONDS:
            return seconds
    raise typer.BadParameter("must be a duration such as 90s, 30m, 1h30m or 2d")


Expiry = Annotated[
    float | None, typer.Option("--for", parser=_duration, metavar="DURATION", help="Lift it after, say, 30m.")
]
Wait = Annotated[float, typer.Option(callback=not_negative, metavar="SECONDS", help="For the daemon to confirm.")]
DatacenterName = Annotated[str, typer.Argument(metavar="DATACENTER", show_default=False)]
_WAIT_SECONDS = 10.0


def _order(
    kind: Kind, datacenter: str | None = None, expiry: float | None = None, servers: int | None = None
) -> Override:
    return Override(kind, datacenter, 0.0, True, time.time() + expiry if expiry else None, servers)


def _lifted(kind: Kind, datacenter: str | None = None) -> Override:
    return Override(kind, datacenter, 0.0, active=False)


def _give(path: Path, wait: float, *overrides: Override) -> None:
    import asyncio

    from vsps.inputs.config.load import load_config
    from vsps.tools.overrides import give

    if not path.exists() and re.search(r"^https?:|:\d+$", str(path)):
        raise InputError(f"{path}: overrides go through the broker, so give the daemon's config, and not its address")
    config, override = load_config(path), overrides[0]
    datacenters = config.problem().datacenters
    if override.datacenter is not None:
        if (dc := datacenters.get(override.datacenter)) is None:
            raise InputError(
                f"{path}: has no datacenter {quoted(override.datacenter)}{suggestion(override.datacenter, datacenters)}"
            )
        if override.servers is not None and not dc.min_servers <= override.servers <= dc.limit:
            raise InputError(
                f"{path}: {override.datacenter} may run {dc.min_servers} to {dc.limit} servers, not {override.servers}"
            )
    confirmed, before = asyncio.run(give(config, overrides, wait))
    until = f" until {clock(override.until, '%Y-%m-%d %H:%M:%S %Z')}" if override.until else ""
    if override.active:
        replacing = ", in place of the one before" if override.key in before else ""
        console().print(f"{override.key}: set{until}{replacing}")
    elif lifted := [each.key for each in overrides if each.key in before]:
        console().print(f"{' and '.join(lifted)}: lifted")
    else:
        state = {"pause": "paused", "pin": "pinned", "drain": "drained"}[override.kind]
        console().print(f"{override.datacenter or 'The service'} was not {state}, so nothing has changed.")
        return
    if not confirmed:
        note("warning: no daemon has confirmed this yet; the broker keeps it for when one connects")


def pause(
    config: ConfigPath,
    shrink_only: Annotated[bool, typer.Option("--shrink-only", help="Still grow and reroute.")] = False,
    expiry: Expiry = None,
    wait: Wait = _WAIT_SECONDS,
) -> None:
    """Stop all actions, failover included, or only shrinking."""
    _give(config, wait, _order("pause-shrink" if shrink_only else "pause", expiry=expiry))


def resume(config: ConfigPath, wait: Wait = _WAIT_SECONDS) -> None:
    """Lift both kinds of pause."""
    _give(config, wait, _lifted("pause"), _lifted("pause-shrink"))


def pin(
    config: ConfigPath,
    datacenter: DatacenterName,
    servers: Annotated[int, typer.Argument(min=0, show_default=False)],
    expiry: Expiry = None,
    wait: Wait = _WAIT_SECONDS,
) -> None:
    """Hold a datacenter at a count. Traffic that does not fit leaves first."""
    _give(config, wait, _order("pin", datacenter, expiry, servers))


def unpin(config: ConfigPath, datacenter: DatacenterName, wait: Wait = _WAIT_SECONDS) -> None:
    """Lift a pin."""
    _give(config, wait, _lifted("pin", datacenter))


def drain(config: ConfigPath, datacenter: DatacenterName, expiry: Expiry = None, wait: Wait = _WAIT_SECONDS) -> None:
    """Move a datacenter's traffic elsewhere, then shrink it to its minimum."""
    _give(config, wait, _order("drain", datacenter, expiry))


def undrain(config: ConfigPath, datacenter: DatacenterName, wait: Wait = _WAIT_SECONDS) -> None:
    """Let a drained datacenter take traffic again."""
    _give(config, wait, _lifted("drain", datacenter))
