"""Says in sentences why a datacenter with pools runs the mix of them that it does."""

from collections.abc import Mapping
from dataclasses import replace

from vsps.model.bill import fleet_bill
from vsps.model.problem import Problem
from vsps.model.units import parts_in, tariff_of

# Share of a mix's cost. A smaller difference is rounding.
_SAME_COST = 1e-9


def servers_text(count: int) -> str:
    return f"{count:,} server{'s' * (count != 1)}"


class MixReasons:
    """For one datacenter, whose servers have to make up `needed` exact units. `counts` need not be the cheapest.

    `spot_caps` are the limits that the spot rule has put on `problem`.
    """

    def __init__(
        self, problem: Problem, name: str, counts: Mapping[str, int], needed: int, spot_caps: Mapping[str, int]
    ) -> None:
        self._problem, self._name, self._needed, self._spot_caps = problem, name, needed, spot_caps
        self._sizes, parts = problem.sizes[name], parts_in(problem, name)
        self._units = {key: size * parts for key, size in self._sizes.items()}
        self._pools = {key: problem.all_pools[key] for key in self._sizes}
        self._counts = {key: counts.get(key, 0) for key in self._sizes}
        self._cheapest = tariff_of(self._pools, self._units).mix(needed)

    def lines(self) -> list[str]:
        by_price = sorted(self._sizes, key=self._unit_price)
        return [
            "Its pools, from the cheapest for their size:",
            *(f"  {self.label(key)}: {servers_text(self._counts[key])}. {self.why(key)}" for key in by_price),
            *self.excess(),
        ]

    def label(self, key: str) -> str:
        size, price = self._sizes[key], self._pools[key].cost_per_hour
        kind = "its own; " if key == self._name else "spot; " * self._problem.pools[key].spot
        each = f", or {price / size:.4g} for a size of 1" * (size != 1)
        return f"{key} ({kind}size {size:g} at {price:.4g} an hour{each})"

    def excess(self) -> list[str]:
        """A line if the counts are not the cheapest, as the daemon's need not be."""
        more = fleet_bill(self._pools, self._counts).on_demand - self._cheapest.cost
        if more <= _SAME_COST * self._cheapest.cost:
            return []
        mix = ", ".join(f"{count:,} in {key}" for key, count in self._cheapest.servers.items() if count) or "no servers"
        return [
            f"By price alone, {mix} would do, for {more:,.3f} an hour less. "
            "The daemon also weighs the risk of losing spot, what is in stock, and the servers that already run."
        ]

    def why(self, key: str) -> str:
        pool, count = self._pools[key], self._counts[key]
        if count >= pool.limit:
            return self._why_no_more(key)
        if count and count == pool.min_servers:
            return "Its minimum holds it there."
        if count and count <= pool.reserved.servers:
            return "They are reserved, and paid for in any case."
        if not self._needed:
            return "The datacenter needs none."
        if count != self._cheapest.servers.get(key, 0):
            return f"The cheapest mix by price alone has {self._cheapest.servers.get(key, 0):,}."
        more = self._cost_with(key, min_servers=count + 1) - self._cheapest.cost
        extra = f"{more:,.3f} an hour more" if more > _SAME_COST * self._cheapest.cost else "no less"
        if count:
            return f"The cheapest mix with one more would cost {extra}."
        used = [self._unit_price(other) for other, servers in self._counts.items() if servers]
        cause = "dearer for its size than" if self._unit_price(key) > max(used, default=0.0) else "a worse fit than"
        return f"It is {cause} those in use: the cheapest mix with one would cost {extra}."

    def _why_no_more(self, key: str) -> str:
        pool = self._pools[key]
        if key in self._spot_caps:
            limit = "The spot rule (spot_share) allows no more"
        elif not pool.limit:
            limit = "It may run none"
        elif pool.min_servers == pool.limit:
            limit = "Its limits or its pin hold it there"
        else:
            limit = "It is at its quota (max_servers)"
        saving = self._cheapest.cost - self._cost_with(key, max_servers=pool.limit + 1)
        binds = saving > _SAME_COST * self._cheapest.cost
        return f"{limit}; one more would save {saving:,.3f} an hour on this load." if binds else f"{limit}."

    def _cost_with(self, key: str, **limits: int) -> float:
        changed = replace(self._pools[key], **limits)  # type: ignore[arg-type]
        return tariff_of(self._pools | {key: changed}, self._units).mix(self._needed).cost

    def _unit_price(self, key: str) -> float:
        return self._pools[key].cost_per_hour / self._sizes[key]
