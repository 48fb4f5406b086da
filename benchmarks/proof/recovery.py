"""How long after the slowdown the load generator's latency is back within the SLA, and stays there."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from vsps.adapters.sources.load import Reply

# The SLA is on the mean. Over fewer seconds, the mean of a healthy queue is mostly noise.
WINDOW_SECONDS = 10
MOST_BOOTS = 3


class Recovery(NamedTuple):
    # None if the last window was still late.
    seconds: float | None
    worst_ms: float
    # The longest that the generator sent a request late. If large, the machine was too busy for a fair run.
    stall_ms: float


def windows(replies: Sequence[Reply], began: float, ended: float, seconds: int = WINDOW_SECONDS) -> list[list[Reply]]:
    """One starts each second."""
    starts = range(max(1, math.floor(ended - began - seconds) + 1))
    return [[reply for reply in replies if 0 <= reply.due - began - start < seconds] for start in starts]


def back_after(bad: Sequence[bool]) -> int | None:
    """The start of the first window after the last bad one."""
    return None if bad[-1] else max((start + 1 for start, is_bad in enumerate(bad) if is_bad), default=0)


def recovery(replies: Mapping[str, Sequence[Reply]], began: float, ended: float, sla_ms: float) -> Recovery:
    """A window is late if any client has a failure in it, or a mean above the SLA."""
    late, worst_ms = [], 0.0
    for clients in zip(*(windows(own, began, ended) for own in replies.values()), strict=True):
        mean_ms = max(fmean([reply.ms for reply in window if not reply.fault] or [0.0]) for window in clients)
        worst_ms = max(worst_ms, mean_ms)
        late.append(mean_ms > sla_ms or any(reply.fault for window in clients for reply in window))
    lags = [reply.lag_ms for own in replies.values() for reply in own if began <= reply.due < ended]
    return Recovery(back_after(late), worst_ms, max(lags, default=0.0))
