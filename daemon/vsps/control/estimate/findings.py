"""What measurement has shown, in the form that the later stages use."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from vsps.control.estimate.trials.book import Trial
from vsps.model.capacity import CapacityModel


class Capacity(NamedTuple):
    """Of one datacenter."""

    model: CapacityModel
    # What the model is made of: the type's curve at this speed, up to a limit on a server's load that a trial found.
    speed: float
    limit_rps: float
    # Time that it adds at any load, so that no number of servers removes it.
    delay_ms: float
    # When it began to carry about what it does now; None while the stated model holds.
    since: float | None
    # It has no traffic to measure, so this is what like datacenters show, or what it last showed itself.
    borrowed: bool
    # The most that one server is known to serve, or is stated to.
    vouched_rps: float


@dataclass(frozen=True)
class Findings:
    """All by datacenter, unless it says otherwise."""

    capacity: Mapping[str, Capacity] = field(default_factory=dict)
    trials: tuple[Trial, ...] = ()
    # The servers that a trial asks for, and those that have to stay until good requests show otherwise.
    bounds: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    # Traffic has left these, and leaves only a probe.
    left: frozenset[str] = frozenset()
    # The share that fails at any load: where traffic leaves for that, and where it stays.
    failing: Mapping[str, float] = field(default_factory=dict)
    failing_anyway: Mapping[str, float] = field(default_factory=dict)
    # Clients whose errors follow them.
    failing_clients: frozenset[str] = frozenset()
    # Requests are late there for a cause that is not known yet, so they are no refuge from a delay.
    puzzling: frozenset[str] = frozenset()
    # These need a probe if the plan sends them no traffic.
    probed: frozenset[str] = frozenset()
    # By client, the datacenters that a small share of its traffic tries.
    canaries: Mapping[str, Collection[str]] = field(default_factory=dict)
    # When traffic began to return, or will.
    ramps_at: Mapping[str, float] = field(default_factory=dict)
    # Where new servers are known to be slow, the share of the ready ones that is new.
    cold: Mapping[str, float] = field(default_factory=dict)
    # By datacenter and signal, why it is set aside.
    doubted: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @cached_property
    def delays_ms(self) -> dict[str, float]:
        return {name: dc.delay_ms for name, dc in self.capacity.items() if dc.delay_ms}

    @cached_property
    def shunned_ms(self) -> dict[str, float]:
        """What plans add to each datacenter's RTTs."""
        return self.delays_ms | dict.fromkeys(sorted(self.left), math.inf)
