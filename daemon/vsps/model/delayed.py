"""A capacity model behind a delay that is the same at any load."""

from dataclasses import dataclass

from vsps.model.capacity import CapacityModel, has_economies_of_scale, is_divisible


@dataclass(frozen=True)
class Delayed:
    servers_alone: CapacityModel
    added_ms: float

    @property
    def economies_of_scale(self) -> bool:
        return has_economies_of_scale(self.servers_alone)

    @property
    def divisible(self) -> bool:
        return is_divisible(self.servers_alone)

    def delay_ms(self, servers: int, load_rps: float) -> float:
        return self.servers_alone.delay_ms(servers, load_rps) + self.added_ms

    def capacity_rps(self, servers: int, budget_ms: float) -> float:
        return self.servers_alone.capacity_rps(servers, budget_ms - self.added_ms)
