"""Commands that announce demand."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vsps.cli.commands.operate import WAIT_SECONDS, Wait, config_at, given_to, show_warnings
from vsps.cli.options import ConfigPath, duration, moment, positive
from vsps.cli.terminal import console, note
from vsps.cli.views.status import override_line
from vsps.control.observe.overrides import Override
from vsps.inputs.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    from vsps.inputs.config.schema import Config

Client = Annotated[str, typer.Argument(metavar="CLIENT", show_default=False)]


def expect(
    config: ConfigPath,
    client: Client,
    rps: Annotated[float, typer.Argument(metavar="RPS", callback=positive, help="Its whole demand, in req/s.")],
    lasts: Annotated[float, typer.Option("--for", parser=duration, metavar="DURATION", help="Such as 2h.")],
    at: Annotated[
        float | None,
        typer.Option(
            parser=moment, metavar="TIME", help="Such as 2027-03-01T18:00Z, 18:00 or +2h.", show_default="now"
        ),
    ] = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Announce a sale or a launch, so that servers for at least this demand are ready when it starts."""
    from vsps.inputs.fields import MOST_RPS
    from vsps.service.ingest.inbox import MOST_ANNOUNCEMENTS

    loaded, now = _config_with(config, client), time.time()
    start = now if at is None else at
    order = Override.announcement(client, rps, start, lasts)
    if rps > MOST_RPS:
        raise InputError(f"RPS: must be at most {MOST_RPS:g}")
    if not order.holds_at(now):
        raise InputError(f"--at: {_line(order)} is over already")

    def orders(known: list[Override]) -> list[Override]:
        if sum(each.kind == "expect" and each.key != order.key for each in known) >= MOST_ANNOUNCEMENTS:
            raise InputError(f"{MOST_ANNOUNCEMENTS} announcements stand already; withdraw some with `vsps unexpect`")
        return [order]

    given = given_to(loaded, config, wait, orders)
    console().print(f"{_line(order)}: set{', in place of the one before' * (order.key in given.before)}")
    if at is not None and start < now + loaded.control.boot_seconds:
        note(f"warning: servers take {loaded.control.boot_seconds:g} s to boot, so new ones will be late for the start")
    _warn_if_too_much(loaded, client, rps)
    show_warnings(given)


def unexpect(
    config: ConfigPath,
    client: Client,
    at: Annotated[
        float | None, typer.Option(parser=moment, metavar="TIME", help="Only what is announced for this time.")
    ] = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Withdraw a client's announcements."""
    from dataclasses import replace

    def orders(known: list[Override]) -> list[Override]:
        chosen = (o for o in known if o.client == client and (at is None or ((o.start or 0) <= at and o.holds_at(at))))
        return [replace(each, active=False) for each in chosen]

    given = given_to(_config_with(config, client), config, wait, orders)
    lines = [f"{_line(each)}: withdrawn" for each in given.overrides]
    console().print("\n".join(lines) or f"No such announcement for {client} was found, so nothing has changed.")
    show_warnings(given)


def _line(order: Override) -> str:
    from vsps.inputs.payloads import override_record

    return override_line(override_record(order))


def _config_with(path: Path, client: str) -> "Config":
    config = config_at(path)
    if client not in (clients := [entry.name for entry in config.clients]):
        raise InputError(f"{path}: has no client {quoted(client)}{suggestion(client, clients)}")
    return config


def _warn_if_too_much(config: "Config", client: str, rps: float) -> None:
    problem = config.problem()
    rtts = problem.usable[client]
    most_rps = sum(problem.capacity_rps(dc, problem.datacenters[dc].limit, ms) for dc, ms in rtts.items())
    if rtts and most_rps < rps:
        note(f"warning: by the config, max_servers in its reach carries only {most_rps:,.0f} req/s")
