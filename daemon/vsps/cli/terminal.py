"""Consoles, tables and exit statuses. Markup is off everywhere, so users' names stay text."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from vsps.inputs.errors import InputError

FAILURE, BAD_INPUT, UNSERVED = 1, 2, 3


def console(stderr: bool = False) -> Console:
    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        # Nothing is cut off or folded in a pipe or a log.
        made.width = 400
    return made


def note(text: str, style: str = "yellow") -> None:
    """A terminal would break words at its edge, so there it is wrapped. Elsewhere a message stays one line."""
    errors = console(stderr=True)
    errors.print(text, style=style, soft_wrap=not errors.is_terminal)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


def table(*headings: str, text_columns: int = 1) -> Table:
    """Columns after the first `text_columns` hold numbers, unless their heading starts with a space."""
    made = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False, show_edge=False)
    for number, heading in enumerate(headings):
        is_text = number < text_columns or heading.startswith(" ")
        made.add_column(heading.strip(), justify="left" if is_text else "right", overflow="fold")
    return made


def money(amount: float | None) -> str:
    if amount is None:
        return "-"
    return (
        f"{amount:,.2f}"
        if abs(amount) >= 10 or not amount
        else f"{amount:.4g}"
        if abs(amount) < 0.1
        else f"{amount:.3f}"
    )


def number(value: float | None, digits: int = 0) -> str:
    return "-" if value is None else f"{value:,.{digits}f}"


def at_most(fraction: float) -> str:
    """A percentage that is never rounded down, because it is a promise."""
    return f"{math.ceil(fraction * 1e4 - 1e-9) / 100:.2f}%"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the fraction done. Off a terminal, it prints a line for each quarter."""
    errors, quarters = console(stderr=True), 0
    columns = TextColumn(description, markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("", total=1.0)

        def advance(done: float) -> None:
            nonlocal quarters
            bar.update(task, completed=done)
            if not errors.is_terminal and int(4 * done) > quarters:
                quarters = int(4 * done)
                errors.print(f"{description}: {25 * quarters}%")

        yield advance
