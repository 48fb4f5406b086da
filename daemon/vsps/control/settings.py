"""The `control` section of the config."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le, Lt

Seconds = Annotated[float, Ge(0), Le(1e8)]
PositiveSeconds = Annotated[float, Gt(0), Le(1e8)]
Share = Annotated[float, Gt(0), Le(1)]
# Cycles. A report of measurements is taken to cover up to this long, or half of `stale_seconds`.
REPORT_WINDOW_CYCLES = 3


@dataclass(frozen=True)
class Settings:
    """How carefully the fleet follows the plan."""

    headroom: Literal["auto"] | Annotated[float, Ge(0), Le(10)] = "auto"
    """Spare capacity as a fraction of demand. `auto` sets it for `sla.attainment_percent`, from 0.03 up."""
    learn: bool = True
    """Correct capacity, boot time and drain time by what is measured. With false, the config alone counts."""
    stale_seconds: PositiveSeconds = 90.0
    """Age at which a report no longer counts as current."""
    boot_seconds: Seconds = 120.0
    """Time from a scale action to ready servers; demand is forecast this far ahead."""
    drain_seconds: Seconds = 60.0
    """How long traffic may still follow an old route after the new one is applied."""
    scale_down_after_seconds: Seconds = 180.0
    """How long servers must be spare before they go, and a saving must last before a move."""
    min_saving: Annotated[float, Ge(0), Lt(1)] = 0.01
    """The least that a move must save, as a fraction of what the on-demand servers cost."""
    payback_seconds: PositiveSeconds = 10_800.0
    """A move must earn back the servers that run twice during it within this time."""
    max_shrink: Share = 0.25
    """The most that one action removes (at least one server), as a share of the count where the shrink began."""
    max_shift: Annotated[float, Ge(0.01), Le(1)] = 0.25
    """The most of a client's traffic that one planned step moves."""
    boot_timeout_seconds: PositiveSeconds | None = None
    """Time after which a server that was ordered and is not ready counts as missing. Default: 1.5 boots."""
    avoid_seconds: PositiveSeconds | None = None
    """How long plans go around a datacenter that falls short. Default: 15 boots, or 5 stated boot timeouts."""
    recovery_seconds: Seconds | None = None
    """Time over which a recovered datacenter gets its traffic back. Default: one boot and one drain."""
    forget_source_seconds: PositiveSeconds = 3600.0
    """When a silent demand source stops counting, provided another one reports for that client."""
    cliff_hold_seconds: Seconds | None = None
    """How long servers are kept after demand falls by about half or more. Default: 10 scale-down windows."""
    max_cost_per_hour: Annotated[float, Gt(0), Le(1e15)] | None = None
    """No growth takes the cost of all servers, reserved and on demand, above this. Traffic does not count."""

    @property
    def cliff_hold(self) -> float:
        return 10 * self.scale_down_after_seconds if self.cliff_hold_seconds is None else self.cliff_hold_seconds

    @property
    def boot_timeout(self) -> float:
        return self.boot_timeout_seconds or max(1.5 * self.boot_seconds, 10.0)

    @property
    def avoid_for(self) -> float:
        return self.avoid_seconds or 5 * (self.boot_timeout_seconds or max(3 * self.boot_seconds, 10.0))

    @property
    def recovery(self) -> float:
        return self.boot_seconds + self.drain_seconds if self.recovery_seconds is None else self.recovery_seconds


@dataclass(frozen=True)
class Policy:
    """All that the controller takes from the config, besides the problem."""

    settings: Settings = field(default_factory=Settings)
    cycle_seconds: float = 15.0
    # With routers, every weight is a whole number of steps, and this many make up a client's traffic.
    weight_steps: int | None = None
    # The share of requests that should be within the SLA.
    attainment: float = 0.999
    # By client. The default is UTC.
    time_zones: Mapping[str, str] = field(default_factory=dict)
    # The percentile that the SLA limits, such as 99. With None it limits the mean.
    percentile: float | None = None
    # By DC/POOL, for the pools that state their own.
    boot_seconds: Mapping[str, float] = field(default_factory=dict)

    @property
    def report_seconds(self) -> float:
        return max(REPORT_WINDOW_CYCLES * self.cycle_seconds, self.settings.stale_seconds / 2)
