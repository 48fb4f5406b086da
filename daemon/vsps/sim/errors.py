"""The requests that simulated servers fail or refuse. Either is answered at once, and takes no work."""

import math
from dataclasses import dataclass

from vsps.model.capacity import CapacityModel, peak_rps_each


@dataclass(frozen=True)
class Failure:
    """This share of requests fails, at any load. Times count from the simulation's start."""

    share: float
    from_seconds: float = 0.0
    until_seconds: float = math.inf
    # Empty for all.
    datacenters: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Errors:
    # Servers refuse the load beyond this share of their peak rate. With None they queue it.
    shed_above: float | None = None
    failure: Failure | None = None

    def failing(self, dc: str, seconds: float) -> float:
        failure = self.failure
        if failure is None or (failure.datacenters and dc not in failure.datacenters):
            return 0.0
        return failure.share if failure.from_seconds <= seconds < failure.until_seconds else 0.0

    def answered_rps(self, dc: str, seconds: float, model: CapacityModel, ready: int, load_rps: float) -> float:
        """In time or not. `model` is of the servers as they really are."""
        sound_rps = load_rps * (1 - self.failing(dc, seconds)) if ready else 0.0
        return sound_rps if self.shed_above is None else min(sound_rps, ready * self.shed_above * peak_rps_each(model))


NO_ERRORS = Errors()
