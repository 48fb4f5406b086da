"""Finds scalers and routers by their `type`. All are entry points, the built-in ones too."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from vsps.inputs.errors import quoted, suggestion

Group = Literal["vsps.scalers", "vsps.routers"]


@cache
def _installed(group: Group) -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for point in entry_points(group=group):
        found.setdefault(point.name, []).append(point)
    return found


def adapter_class(group: Group, name: str, also: tuple[str, ...] = ()) -> Any:
    """Only a type that a config names is imported. Raises `ValueError`; `also` are further names to suggest."""
    if not (points := _installed(group).get(name)):
        known = sorted([*_installed(group), *also])
        hint = suggestion(name, known)
        raise ValueError(f"unknown type {quoted(name)} (one of {', '.join(known)}, or of an installed package){hint}")
    if len(targets := sorted({point.value for point in points})) > 1:
        raise ValueError(f"two packages provide the type {quoted(name)} ({' and '.join(targets)}); remove one")
    try:
        return points[0].load()
    except Exception as error:
        raise ValueError(f"the type {quoted(name)} cannot be loaded from {targets[0]}: {error!r}") from None
