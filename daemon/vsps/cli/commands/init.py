"""The command that writes a first config."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from vsps.cli.options import positive
from vsps.cli.terminal import console, writing
from vsps.inputs.errors import InputError

_USUAL_RPS, _USUAL_MS = 400.0, 40.0


def _asked(question: str, usual: float) -> float:
    while not 0 < (answer := float(typer.prompt(question, f"{usual:g}", type=float))) <= 1e6:
        console().print("That must be a number above zero.")
    return answer


def init(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Where to write it, such as vsps.yaml.", show_default=False)
    ],
    regions: Annotated[
        list[str] | None,
        typer.Argument(metavar="[REGION]...", help="AWS, Azure or Google Cloud regions.", show_default="a sample"),
    ] = None,
    server_rps: Annotated[
        float | None, typer.Option(callback=positive, max=1e6, help="The most req/s of one server.", show_default="400")
    ] = None,
    service_ms: Annotated[
        float | None,
        typer.Option(callback=positive, max=1e6, help="A request's time on an idle one.", show_default="40"),
    ] = None,
    sla: Annotated[
        float | None, typer.Option(metavar="MS", callback=positive, max=1e9, show_default="twice that time, plus 40")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented config that plans at once. On a terminal, it asks for what was not given."""
    from vsps.tools.starter.config_text import ESTIMATE_ERROR, Server, config_text, known_regions

    if file.suffix.lower() == ".json":
        raise InputError(f"{file}: JSON has no comments; name it {file.with_suffix('.yaml')}")
    if file.exists() and not force:
        raise InputError(f"{file}: exists already; choose another name, or add --force to replace it")
    names = known_regions(regions or [])
    if sys.stdin and sys.stdin.isatty():
        question = "Your cloud regions, such as us-east-1 eu-west-1 (Enter for a sample)"
        names = names or known_regions([typer.prompt(question, "", show_default=False)])
        server_rps = server_rps or _asked("The most req/s that one server handles", _USUAL_RPS)
        service_ms = service_ms or _asked("The ms that a request takes on an idle server", _USUAL_MS)
    server = Server(server_rps or _USUAL_RPS, service_ms or _USUAL_MS)
    text = config_text(names, server, sla)
    with writing(file):
        file.write_text(text, encoding="utf-8")
    out = console()
    out.print(f"Wrote {file}. Its prices and demand are placeholders.")
    if server.peak_rps < 0.99 * server.rps:
        out.print(f"A server has a whole number of workers, so it is modelled at {server.peak_rps:.4g} req/s.")
    out.print(f"Its RTTs are estimates from distance: {ESTIMATE_ERROR}.")
    out.print(f"Next: vsps plan {shlex.quote(str(file))}", style="bold", soft_wrap=True)
