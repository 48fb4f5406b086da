"""Arguments that several commands share."""

import math
import time
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from vsps.inputs.moments import seconds_of, unix_time_of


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


def duration(text: str) -> float:
    if seconds := seconds_of(text):
        return seconds
    raise typer.BadParameter("must be a duration such as 90s, 30m, 1h30m or 2d")


def moment(text: str) -> float:
    try:
        return unix_time_of(text, time.time())
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def between(low: float, high: float, hint: str) -> Callable[[float | None], float | None]:
    def check(value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            raise typer.BadParameter(f"must lie between {low:g} and {high:g}; {hint}")
        return value

    return check


ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A config, as YAML or JSON.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", callback=positive, help="For one solve.", show_default="10 for auto, else 60"),
]
SolverChoice = Annotated[Solver, typer.Option(help="The algorithm.")]
Live = Annotated[bool, typer.Option("--live", help="Take demand, RTTs, prices and counts from the running systems.")]
Wait = Annotated[float, typer.Option(metavar="SECONDS", callback=positive, help="With --live: the longest to listen.")]
FailPercent = Annotated[
    float | None,
    typer.Option(
        callback=between(1, 100, "30 fails three requests in ten"), help="Servers fail this share of requests."
    ),
]
FailFromHour = Annotated[
    float | None, typer.Option(callback=not_negative, help="In simulated hours from the start.", show_default="0")
]
FailHours = Annotated[
    float | None, typer.Option(callback=positive, help="How long it lasts.", show_default="to the end")
]
FailIn = Annotated[
    list[str] | None, typer.Option(metavar="DC", help="Where. May be repeated.", show_default="everywhere")
]
ShedAbovePercent = Annotated[
    float | None,
    typer.Option(
        callback=between(10, 100, "90 refuses what would keep a server more than 90% busy"),
        help="Servers refuse the load beyond this share of their peak rate.",
    ),
]
