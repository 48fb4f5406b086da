"""Arguments that several commands share."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Solver(StrEnum):
    AUTO = "auto"
    JOINT = "joint"
    WSC = "wsc"
    WSC_OPT = "wsc-opt"
    NEAREST = "nearest"
    MILP = "milp"


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above zero")
    return value


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter("must be zero or a number above it")
    return value


ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A config, as YAML or JSON.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", callback=positive, help="For one solve.", show_default="10 for auto, else 60"),
]
SolverChoice = Annotated[Solver, typer.Option(help="The algorithm.")]
Live = Annotated[bool, typer.Option("--live", help="Take demand, RTTs, prices and counts from the running systems.")]
Wait = Annotated[float, typer.Option(metavar="SECONDS", callback=positive, help="With --live: the longest to listen.")]
