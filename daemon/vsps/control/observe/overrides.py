"""What operators have overridden."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["pause", "pause-shrink", "pin", "drain"]


@dataclass(frozen=True)
class Override:
    """Times are Unix seconds. A lifted override is kept, inactive, so that an older copy cannot revive it."""

    kind: Kind
    datacenter: str | None
    issued: float
    active: bool = True
    until: float | None = None
    servers: int | None = None

    @property
    def key(self) -> str:
        return self.kind if self.datacenter is None else f"{self.kind}/{self.datacenter}"

    def holds_at(self, unix_time: float) -> bool:
        return self.active and (self.until is None or unix_time < self.until)


@dataclass(frozen=True)
class Overrides:
    """The overrides in force."""

    paused: bool = False
    shrink_paused: bool = False
    pinned: Mapping[str, int] = field(default_factory=dict)
    drained: frozenset[str] = frozenset()

    @classmethod
    def at(cls, unix_time: float, overrides: Iterable[Override]) -> "Overrides":
        live = [override for override in overrides if override.holds_at(unix_time)]
        return cls(
            any(o.kind == "pause" for o in live),
            any(o.kind == "pause-shrink" for o in live),
            {o.datacenter: o.servers or 0 for o in live if o.kind == "pin" and o.datacenter},
            frozenset(o.datacenter for o in live if o.kind == "drain" and o.datacenter),
        )
