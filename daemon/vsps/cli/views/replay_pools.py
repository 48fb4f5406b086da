"""What a replay shows of pools: their cost and losses, and what spot saved."""

import math
from dataclasses import dataclass
from typing import Any

from vsps.cli.spot_flags import Losses
from vsps.cli.terminal import money, number
from vsps.model.wording import against
from vsps.sim.replay.outcome import Outcome
from vsps.sim.replay.pools import PoolUse

_HEADINGS = ("Pool", "Mean servers", "Cost", "In stock", "Losses")


def within(outcome: Outcome) -> str:
    """Rounded down, so that 100% means none was late."""
    return f"{math.floor(outcome.within_sla * 1e5 + 1e-7) / 1e3:.3f}%"


@dataclass(frozen=True)
class Pools:
    uses: list[PoolUse]
    losses: Losses
    goal_percent: float
    ours: Outcome
    # The same fleet without its spot pools. None if it has none.
    without_spot: Outcome | None

    @property
    def headings(self) -> tuple[str, ...]:
        return _HEADINGS if self.without_spot else _HEADINGS[:3]

    @property
    def saving(self) -> float | None:
        return 1 - self.ours.cost / self.without_spot.cost if self.without_spot and self.without_spot.cost else None

    def meets_slo(self, outcome: Outcome) -> bool:
        return outcome.within_sla >= self.goal_percent / 100 - 1e-12

    def summary(self) -> dict[str, Any]:
        sources, without = self.losses.sources, self.without_spot
        return {
            "attainment_percent": self.goal_percent,
            "slo_met": self.meets_slo(self.ours),
            "pools": [use._asdict() | {"losses_from": sources.get(use.pool)} for use in self.uses],
            "without_spot": without and without.to_dict() | {"slo_met": self.meets_slo(without)},
            "spot_saving": self.saving,
        }

    def rows(self) -> list[tuple[str, ...]]:
        def row(use: PoolUse) -> tuple[str, ...]:
            risk = (f"{use.in_stock:.1%}", number(use.losses)) if use.spot else ("", "")
            return (use.pool, number(use.mean_servers, 1), money(use.cost), *risk)[: len(self.headings)]

        return [row(use) for use in self.uses]

    def verdict(self) -> list[str]:
        def judged(outcome: Outcome) -> str:
            return f"{'met' if self.meets_slo(outcome) else 'missed'}, with {within(outcome)} within the SLA."

        slo = f"The SLO of {self.goal_percent:g}% was {judged(self.ours)}"
        if not (without := self.without_spot):
            return [slo]
        if self.saving is None:
            return ["Without its spot pools the fleet ran no servers that cost anything, so no saving is known.", slo]
        compared = f"{against(self.saving)} than without them: {money(self.ours.cost)} against {money(without.cost)}"
        return [f"With its spot pools the fleet cost {compared}.", f"{slo} Without spot it was {judged(without)}"]
