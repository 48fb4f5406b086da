"""How long after the slowdown the load generator's latency is back within the SLA, and stays there."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from vsps.adapters.sources.load import Reply

# The SLA is on the mean. Over fewer seconds, the mean of a healthy queue is mostly noise.
WINDOW_SECONDS = 10


class Recovery(NamedTuple):
    # None if the last window was still late.
    seconds: float | None
    worst_ms: float
    # The longest that the generator sent a request late. If large, the machine was too busy for a fair run.
    stall_ms: float


def recovery(replies: Mapping[str, Sequence[Reply]], began: float, ended: float, sla_ms: float) -> Recovery:
    """A window starts each second. It is late if any client has a failure in it, or a mean above the SLA."""
    starts = range(max(1, math.floor(ended - began - WINDOW_SECONDS) + 1))
    back_at, worst_ms = 0, 0.0
    for start in starts:
        for own in replies.values():
            window = [reply for reply in own if 0 <= reply.due - began - start < WINDOW_SECONDS]
            mean_ms = fmean([reply.ms for reply in window if not reply.fault] or [0.0])
            worst_ms = max(worst_ms, mean_ms)
            if mean_ms > sla_ms or any(reply.fault for reply in window):
                back_at = start + 1
    lags = [reply.lag_ms for own in replies.values() for reply in own if began <= reply.due < ended]
    return Recovery(back_at if back_at in starts else None, worst_ms, max(lags, default=0.0))
