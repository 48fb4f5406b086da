"""A simulated fleet: servers bill from launch, and take traffic once they have booted."""

from collections.abc import Mapping

from vsps.model.problem import Problem


class SimulatedDatacenter:
    """A datacenter's own servers, or one of its pools."""

    def __init__(self, servers: int, boot_seconds: float) -> None:
        self.desired = self.ready = servers
        self.in_stock, self._boot_seconds = True, boot_seconds
        # [time when ready, servers], oldest first.
        self._booting: list[tuple[float, int]] = []

    @property
    def launched(self) -> int:
        return self.desired if self.in_stock else 0

    def scale(self, servers: int, now: float) -> None:
        """A shrink cancels the newest launches before it stops ready servers."""
        if servers > self.desired and self.in_stock:
            self._booting.append((now + self._boot_seconds, servers - self.desired))
        surplus = self.desired - servers
        while surplus > 0 and self._booting:
            ready_at, count = self._booting.pop()
            if count > surplus:
                self._booting.append((ready_at, count - surplus))
            surplus -= count
        self.desired, self.ready = servers, min(self.ready, servers)

    def advance(self, now: float) -> None:
        while self._booting and self._booting[0][0] <= now + 1e-6:
            self.ready += self._booting.pop(0)[1]

    def reclaim(self) -> None:
        """All servers go at once. The order for them stays open."""
        self.in_stock, self.ready, self._booting = False, 0, []

    def restock(self, now: float) -> None:
        if not self.in_stock:
            self.in_stock, self._booting = True, [(now + self._boot_seconds, self.desired)]


def load_shares(problem: Problem, dc: str, ready: Mapping[str, int]) -> dict[str, float]:
    """By named pool, its share of the datacenter's load under a local balancer that follows speed."""
    units = {key: size * ready[key] for key, size in problem.sizes.get(dc, {}).items()}
    total = sum(units.values()) or 1.0
    return {key: each / total for key, each in units.items() if key != dc}
