"""Commands that ask a running daemon, or a plan, what and why."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from vsps.cli.options import Json, Live, Solver, SolverChoice, TimeLimit, Wait
from vsps.cli.terminal import console, print_json
from vsps.cli.views import measured as measured_view
from vsps.cli.views import status as status_view
from vsps.inputs.errors import InputError, unknown_subject

Daemon = Annotated[str, typer.Argument(metavar="[CONFIG|HOST:PORT]", help="The daemon's config, or its address.")]
_DEFAULT_URL = "http://127.0.0.1:9714"


def _address(source: str) -> str | None:
    """The URL that an argument stands for, unless it is a file."""
    from vsps.adapters.clients.daemon import url_of

    if source.startswith(("http://", "https://")):
        return source
    return url_of(source.rstrip("/")) if re.fullmatch(r"[^/]*:\d+/?", source) and not Path(source).exists() else None


def _ask(daemon: str, route: str, **query: str | int) -> Any:
    import asyncio

    from vsps.adapters.clients.daemon import ask, url_of

    if (url := _address(daemon)) is None:
        from vsps.inputs.config.load import load_config

        url = url_of(load_config(Path(daemon)).http.listen)
    return asyncio.run(ask(url, route, 30, **query))


def status(daemon: Daemon = _DEFAULT_URL, as_json: Json = False) -> None:
    """Show what a running daemon is doing, and what it waits for."""
    reply = _ask(daemon, "status")
    if as_json:
        print_json(reply)
    else:
        console().print(status_view.heading(reply), style="bold" if reply["mode"] == "active" else "reverse")
        console().print(status_view.render(reply))


def history(
    daemon: Daemon = _DEFAULT_URL,
    limit: Annotated[int, typer.Option(min=1, max=1000, help="How many decisions, from the newest.")] = 20,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON value, with each decision's inputs.")] = False,
) -> None:
    """Show a running daemon's recent decisions, with their reasons."""
    decisions = _ask(daemon, "history", limit=limit, inputs=int(as_json))["decisions"]
    print_json(decisions) if as_json else console().print(status_view.history(decisions))


def learned(daemon: Daemon = _DEFAULT_URL, as_json: Json = False) -> None:
    """Print what a running daemon has learned, as config to paste."""
    reply = _ask(daemon, "learned")
    print_json(reply["config"]) if as_json else print(measured_view.config_text(reply))


def explain(
    source: Annotated[str, typer.Argument(metavar="FILE|HOST:PORT", help="A config to solve, or a running daemon.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="A datacenter, a DATACENTER/POOL or a client.")],
    solver: SolverChoice = Solver.AUTO,
    time_limit: TimeLimit = None,
    live: Live = False,
    wait: Wait = 20,
) -> None:
    """Say why a datacenter has its servers, or a client its routes."""
    if _address(source):
        reply = _ask(source, "explain", name=name)
        if not reply["lines"]:
            raise InputError(reply["error"])
        console().print("\n".join(reply["lines"]))
        return
    from vsps.cli.preview_input import read_preview_input
    from vsps.model.explain import explain
    from vsps.solvers.solve import solve

    problem = read_preview_input(Path(source), wait if live else None).problem
    if name not in (names := [*problem.all_pools, *problem.demand_rps]):
        raise InputError(f"{source}: {unknown_subject(name, names)}")
    plan = solve(problem, solver.value, time_limit_seconds=time_limit)
    console().print("\n".join(explain(problem, plan, name)))
