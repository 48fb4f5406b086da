"""A replay's advice on reservations."""

from dataclasses import dataclass
from typing import Any

from vsps.cli.terminal import money, number
from vsps.sim.replay.reservations import Advice

HEADINGS = ("Datacenter", "Reserved", "Of that, used", "Reserve more", "Saving")
_WEEK_HOURS = 168


@dataclass(frozen=True)
class Reservations:
    discount_percent: float
    advice: list[Advice]
    # The replay's whole bill, and its length.
    cost: float
    hours: float
    has_pools: bool = False

    @property
    def saving(self) -> float:
        return sum(row.saving for row in self.advice)

    @property
    def short_trace(self) -> bool:
        """A week of hourly rows spans an hour less than a week."""
        return self.hours < _WEEK_HOURS - 1

    def summary(self) -> dict[str, Any]:
        return {
            "discount_percent": self.discount_percent,
            "saving": self.saving,
            "short_trace": self.short_trace,
            "datacenters": [row._asdict() for row in self.advice],
        }

    def rows(self) -> list[tuple[str, ...]]:
        return [
            (name, number(reserved), "-" if use is None else f"{use:.0%}", number(more), money(saving))
            for name, reserved, use, more, saving in self.advice
        ]

    def verdict(self) -> list[str]:
        opening, more = f"At {self.discount_percent:g}% off,", sum(row.reserve_more for row in self.advice)
        if more:
            saved = f"{money(self.saving)}, or {self.saving / self.cost:.1%} of the whole bill"
            finding = f"{opening} reserving {more:,} more would have saved {saved}."
        else:
            finding = f"{opening} no further reservation would have paid."
        basis = f"That rests on {self.hours:,.1f} hours of demand, and a reservation usually binds for a year or more."
        weak = "A trace of less than a week is a weak basis: it lacks the quiet days."
        own = "It covers each datacenter's own servers, since a pool cannot be reserved."
        return [finding, basis, *([weak] if self.short_trace else []), *([own] if self.has_pools else [])]
