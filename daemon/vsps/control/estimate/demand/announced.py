"""Demand that an operator has announced. It is planned for in two stages, so that its servers are cheap and on time."""

from typing import NamedTuple

from vsps.control.observe.overrides import Overrides
from vsps.control.settings import Settings


class Announced(NamedTuple):
    """Req/s by client."""

    # The plan covers this, early enough to move the traffic to wherever it is served cheapest.
    planned_rps: dict[str, float]
    # This is at most one boot away. The routes in force get servers for it too, in case that move is not done.
    due_rps: dict[str, float]


def announced(overrides: Overrides, settings: Settings, boot_seconds: float, cycle_seconds: float) -> Announced:
    """`boot_seconds` is the longest of any datacenter, since the plan may choose any."""
    ordering = boot_seconds + 2 * cycle_seconds
    moving = ordering + cycle_seconds / settings.max_shift + settings.drain_seconds
    return Announced(overrides.announced_rps(moving + ordering), overrides.announced_rps(ordering))
