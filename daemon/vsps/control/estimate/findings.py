"""What measurement has shown, in the form that the later stages use."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from vsps.control.estimate.trials.book import Trial
from vsps.model.capacity import CapacityModel


class Bounds(NamedTuple):
    """On the servers of a datacenter, whatever the plan says."""

    # It has to grow to this.
    wanted: int = 0
    # It may not shrink below this.
    keep: int = 0


@dataclass(frozen=True)
class Capacity:
    """Of one datacenter."""

    model: CapacityModel
    # Time that it adds at any load, so that no number of servers removes it.
    delay_ms: float = 0.0
    # When it began to carry about what it does now; None while the stated model holds.
    since: float | None = None
    # It has no traffic to measure, so this is what like datacenters show, or what it last showed itself.
    borrowed: bool = False


@dataclass(frozen=True)
class Findings:
    """All by datacenter, unless it says otherwise."""

    capacity: Mapping[str, Capacity] = field(default_factory=dict)
    trials: tuple[Trial, ...] = ()
    bounds: Mapping[str, Bounds] = field(default_factory=dict)
    # The share that fails at any load: where traffic leaves for that, and where it stays.
    failing: Mapping[str, float] = field(default_factory=dict)
    failing_anyway: Mapping[str, float] = field(default_factory=dict)
    # Clients whose errors follow them.
    failing_clients: frozenset[str] = frozenset()
    # Datacenters whose requests are late at any load, however short the delay that is believed.
    beyond_cure: frozenset[str] = frozenset()
    # Datacenters whose requests are late for a cause that a trial is still looking for.
    puzzling: frozenset[str] = frozenset()
    # Datacenters that need a probe if the plan sends them no traffic.
    probed: frozenset[str] = frozenset()
    # By client, the datacenters that a small share of its traffic tries.
    canaries: Mapping[str, Collection[str]] = field(default_factory=dict)
    # The share of its planned traffic that a recovered datacenter may have so far.
    returning: Mapping[str, float] = field(default_factory=dict)
    # What its ready servers are worth, as a share, where new ones are known to be slow.
    warmth: Mapping[str, float] = field(default_factory=dict)
    # By datacenter and signal, why it is set aside.
    doubted: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # The most that one server is known to serve, or is stated to.
    vouched_rps: Mapping[str, float] = field(default_factory=dict)
