"""The command that leaves vsps."""

from pathlib import Path
from typing import Annotated

import typer

from vsps.adapters.errors import OutsideError
from vsps.cli.commands.operate import WAIT_SECONDS, Wait, config_at, give_and_tell, lifted, show_warnings
from vsps.cli.options import ConfigPath, positive
from vsps.cli.terminal import FAILURE, console, note
from vsps.inputs.errors import InputError

_LISTEN_SECONDS = 20.0
_GOES_ON = "The daemon goes on with it. Run this again to follow it, or with --cancel to call it off."


def handback(
    config: ConfigPath,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would change, and change nothing.")] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Call off a handback that is under way.")] = False,
    timeout: Annotated[
        float | None, typer.Option(callback=positive, metavar="SECONDS", help="Stop following it after this long.")
    ] = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Return safely to nearest-DC routing, with a server in every datacenter, and then pause."""
    if cancel and dry_run:
        raise InputError("--cancel and --dry-run do not go together")
    if cancel:
        _cancel(config, wait)
    elif dry_run:
        from vsps.cli.preview_input import read_preview_input
        from vsps.cli.views.handback import show_preview

        show_preview(read_preview_input(config, _LISTEN_SECONDS, handing_back=True))
    else:
        _hand_back(config, wait, timeout)


def _cancel(path: Path, wait_seconds: float) -> None:
    import asyncio

    from vsps.tools.handback import restore_pause

    if asyncio.run(restore_pause(config_at(path), path, wait_seconds)):
        console().print("pause: set again, as before the handback")
    give_and_tell(path, wait_seconds, lifted("handback"))


def _hand_back(path: Path, wait_seconds: float, timeout_seconds: float | None) -> None:
    import asyncio

    from vsps.cli.views import handback as view
    from vsps.inputs.payloads import Payload
    from vsps.tools.handback import follow, start

    config = config_at(path)
    given = asyncio.run(start(config, path, wait_seconds))
    show_warnings(given)
    if "pause" in given.before:
        note("The pause is lifted until the handback is done or called off.", "")
    if not (given.confirmed or given.has_daemon):
        raise OutsideError("nothing is handed back yet. The order stands: start `vsps run`, and it is carried out")

    async def followed() -> Payload | None:
        async with asyncio.timeout(timeout_seconds):
            return await follow(config, path, given.overrides[0].issued, view.Progress().show)

    try:
        last = asyncio.run(followed())
    except (TimeoutError, KeyboardInterrupt):
        note(f"The handback is not done yet. {_GOES_ON}")
        raise typer.Exit(FAILURE) from None
    console().print("\n".join(view.outcome(last)))
