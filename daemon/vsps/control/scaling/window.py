"""When spare servers may go: a window of needs that expire, and one dead band.

Each need keeps its servers for a scale-down window. Servers beyond all such needs are spare. They go once they have
cost as much as an action is worth, so a large surplus goes soon and a small one waits for more.
"""

import math

from vsps.control.estimate.capacity.readings import NOTICEABLE
from vsps.control.memory import Need
from vsps.control.settings import Settings

# Scale-down windows for which a need is remembered, and for which one that recurs is kept at most.
_MEMORY_WINDOWS = 6
# Share of a fleet. One action is worth this much of it running spare for one scale-down window.
_ACTION_WORTH = 0.2
# Share of the automatic headroom by which a need is taken to waver.
_WAVERING = 0.14
# Share of the need. The margin is never more.
MOST_MARGIN = 0.1


def with_need(needs: tuple[Need, ...], servers: int, now: float, window_seconds: float) -> tuple[Need, ...]:
    """A need that comes back after it had expired, as with regular bursts, is kept for twice that gap."""
    memory_seconds = _MEMORY_WINDOWS * window_seconds
    gap = now - max((need.at for need in needs if need.servers * NOTICEABLE >= servers), default=now)
    new = Need(servers, now, now + (min(2 * gap, memory_seconds) if gap > window_seconds else window_seconds))
    telling = (need for need in needs if need.servers > servers or need.until > new.until)
    return (*(need for need in telling if need.at > now - memory_seconds), new)


def highest_need(needs: tuple[Need, ...], now: float) -> Need:
    return max(need for need in needs if need.until > now or need.at == now)


def dead_band_server_seconds(count: float, settings: Settings) -> float:
    return _ACTION_WORTH * count * settings.scale_down_after_seconds


def margin_share(servers: int, headroom: float, rise_per_second: float, settings: Settings) -> float:
    """`headroom` is what the forecast's errors have called for, and `rise_per_second` a share of the need."""
    # On a steady rise, spare servers and further actions cost the same at this size of step.
    rising = math.sqrt(2 * dead_band_server_seconds(servers, settings) * rise_per_second / max(servers, 1))
    return min(max(rising, _WAVERING * headroom), MOST_MARGIN)
