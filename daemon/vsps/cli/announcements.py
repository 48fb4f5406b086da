"""The announcements that a replay plays: those in the state folder, and those of `--expect`."""

import re

from vsps.cli.terminal import note
from vsps.control.observe.overrides import Override
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError, quoted, suggestion
from vsps.inputs.fields import MOST_RPS
from vsps.inputs.moments import seconds_of, unix_time_of
from vsps.inputs.traces.trace import Trace
from vsps.model.explain import rate
from vsps.tools.channel import stored_overrides


def announcements(config: Config, trace: Trace, flags: list[str]) -> list[Override]:
    first, last = float(trace.times[0]), float(trace.times[-1])

    def is_within(each: Override) -> bool:
        return each.client in trace.clients and each.holds_at(first) and (each.start or 0) <= last

    stated = [_parsed(flag, trace) for flag in flags]
    for flag, each in zip(flags, stated, strict=True):
        if not is_within(each):
            raise InputError(f"--expect {quoted(flag)}: lies outside the trace")
    stored = [each for each in stored_overrides(config) if is_within(each)]
    for each in (*stored, *stated):
        begins, ends = (((at or 0) - first) / 3600 for at in (each.start, each.until))
        origin = f" (from {config.state_dir})" if each in stored else ""
        note(f"Announced{origin}: {rate(each.rps or 0)} req/s from {each.client}, hour {begins:.2f} to {ends:.2f}", "")
    return [*stored, *stated]


def _parsed(flag: str, trace: Trace) -> Override:
    found = re.fullmatch(r"(.+)=([\d.e]+)@([^/]+)/([^/]+)", flag)
    try:
        if not (found and (seconds := seconds_of(found[4])) and 0 < (rps := float(found[2])) <= MOST_RPS):
            raise ValueError("must be CLIENT=RPS@TIME/DURATION, such as berlin=9000@+26h/2h")
        start = unix_time_of(found[3], float(trace.times[0]))
        if (client := found[1]) not in trace.clients:
            raise ValueError(f"there is no client {quoted(client)}{suggestion(client, trace.clients)}")
    except ValueError as error:
        raise InputError(f"--expect {quoted(flag)}: {error}") from None
    return Override.announcement(client, rps, start, seconds)
