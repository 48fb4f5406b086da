"""A capacity model that measurement has corrected."""

import math
from dataclasses import dataclass

from vsps.model.capacity import CapacityModel, Profile, has_economies_of_scale

# A fleet this large has next to no loss from its size, in any of the models.
LARGE_FLEET = 200


def effective_servers(stated: CapacityModel, servers: int, budget_ms: float) -> float:
    """How many servers of a large fleet these are worth. A small fleet with a shared queue gets less out of each."""
    each = stated.capacity_rps(LARGE_FLEET, budget_ms) / LARGE_FLEET
    return min(servers, max(stated.capacity_rps(servers, budget_ms) / each, servers / 4)) if each else servers


def up_to(profile: Profile, rps: float) -> Profile:
    """The same servers, overloaded above this load."""
    if rps >= profile.points[-1][0]:
        return profile
    return Profile((*(point for point in profile.points if point[0] < rps), (rps, profile.delay_ms(1, rps))))


@dataclass(frozen=True)
class Learned:
    """The measured curve of one server. The stated model still says how that changes with the size of the fleet."""

    stated: CapacityModel
    each: Profile
    # The time in the datacenter at which fleets of different sizes are compared.
    budget_ms: float

    @property
    def economies_of_scale(self) -> bool:
        return has_economies_of_scale(self.stated)

    def delay_ms(self, servers: int, load_rps: float) -> float:
        if servers <= 0:
            return math.inf
        return self.each.delay_ms(1, load_rps / effective_servers(self.stated, servers, self.budget_ms))

    def capacity_rps(self, servers: int, budget_ms: float) -> float:
        return effective_servers(self.stated, servers, self.budget_ms) * self.each.capacity_rps(1, budget_ms)
