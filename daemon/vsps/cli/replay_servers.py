"""Replay's flags for servers that differ from the config, checked against the config and the trace."""

import math
from collections.abc import Collection
from typing import NamedTuple

from vsps.inputs.errors import InputError, quoted, suggestion
from vsps.sim.replay.servers import Slowdown


class SlowdownFlags(NamedTuple):
    percent: float | None
    from_hour: float | None
    hours: float | None
    datacenters: list[str]


def slowdown_of(flags: SlowdownFlags, known: Collection[str], trace_seconds: float) -> Slowdown | None:
    if flags.percent is None:
        if flags.from_hour is not None or flags.hours is not None or flags.datacenters:
            raise InputError("--slowdown-from-hour, --slowdown-hours and --slowdown-in need --slowdown-percent")
        return None
    for name in flags.datacenters:
        if name not in known:
            raise InputError(f"--slowdown-in: no datacenter is named {quoted(name)}{suggestion(name, list(known))}")
    start = 3600 * (flags.from_hour or 0.0)
    if start >= trace_seconds:
        raise InputError(f"--slowdown-from-hour: the trace ends {trace_seconds / 3600:g} hours after its first row")
    end = start + 3600 * (flags.hours or math.inf)
    return Slowdown(1 - flags.percent / 100, start, end, frozenset(flags.datacenters))
