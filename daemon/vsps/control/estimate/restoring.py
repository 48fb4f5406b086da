"""Checks on values that come back from a state file."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

Json = dict[str, Any]

HUGE = 1e30


@contextmanager
def part(dropped: dict[str, str], name: str) -> Iterator[None]:
    """What goes wrong within is noted in `dropped`, and costs only this part."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, zlib.error) as error:
        dropped[name] = repr(error)[:200]


def number(value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not low <= value <= high:
        raise ValueError(f"{value} is not between {low:g} and {high:g}")
    return float(value)


def past(at: Any, now: float) -> float:
    """The clock may have been set back."""
    return min(number(at, -HUGE, HUGE), now)
