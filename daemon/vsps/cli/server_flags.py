"""The flags for simulated servers that slow down, fail or shed, checked against the config and the time there is."""

import math
from collections.abc import Collection
from typing import NamedTuple

from vsps.inputs.errors import InputError, quoted, suggestion
from vsps.sim.errors import Errors, Failure
from vsps.sim.replay.servers import Slowdown


class FaultFlags(NamedTuple):
    percent: float | None
    from_hour: float | None
    hours: float | None
    datacenters: list[str] | None


class _Extent(NamedTuple):
    from_seconds: float
    until_seconds: float
    datacenters: frozenset[str]


def slowdown_of(flags: FaultFlags, known: Collection[str], trace_seconds: float) -> Slowdown | None:
    extent = _extent("--slowdown", flags, known, trace_seconds)
    return Slowdown(1 - flags.percent / 100, *extent) if flags.percent else None


def errors_of(
    shed_above_percent: float | None, flags: FaultFlags, known: Collection[str], trace_seconds: float = math.inf
) -> Errors:
    extent = _extent("--fail", flags, known, trace_seconds)
    return Errors(
        shed_above_percent / 100 if shed_above_percent else None,
        Failure(flags.percent / 100, *extent) if flags.percent else None,
    )


def _extent(stem: str, flags: FaultFlags, known: Collection[str], trace_seconds: float) -> _Extent:
    if flags.percent is None and (flags.from_hour is not None or flags.hours is not None or flags.datacenters):
        raise InputError(f"{stem}-from-hour, {stem}-hours and {stem}-in need {stem}-percent")
    for name in flags.datacenters or ():
        if name not in known:
            raise InputError(f"{stem}-in: no datacenter is named {quoted(name)}{suggestion(name, list(known))}")
    start = 3600 * (flags.from_hour or 0.0)
    if flags.percent and start >= trace_seconds:
        raise InputError(f"{stem}-from-hour: the trace ends {trace_seconds / 3600:g} hours after its first row")
    return _Extent(start, start + 3600 * (flags.hours or math.inf), frozenset(flags.datacenters or ()))
