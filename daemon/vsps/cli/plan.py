"""The preview command."""

from pathlib import Path
from typing import Annotated

import typer

from vsps.cli.options import Json, Solver, TimeLimit, positive
from vsps.cli.terminal import UNSERVED, print_json


def plan(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A problem or config.", show_default=False)],
    solver: Annotated[Solver, typer.Option(help="The algorithm.")] = Solver.AUTO,
    time_limit: TimeLimit = None,
    live: Annotated[bool, typer.Option("--live", help="Take demand, RTTs, prices and counts from the broker.")] = False,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", callback=positive, help="With --live: the longest to listen.")
    ] = 20,
    as_json: Json = False,
) -> None:
    """Solve once and show the diff against the fleet. Changes nothing."""
    from vsps.cli import plan_view
    from vsps.cli.situation import read_situation
    from vsps.solvers.registry import solve

    situation = read_situation(file, wait if live else None)
    solved = solve(situation.problem, solver.value, time_limit_seconds=time_limit)
    if as_json:
        print_json(solved.to_dict())
    else:
        plan_view.show(situation, solved)
    raise typer.Exit(UNSERVED if solved.unserved else 0)
