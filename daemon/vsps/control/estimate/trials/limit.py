"""The most that a server carries, as a trial has found it. It outranks every model."""

import math
from dataclasses import dataclass, field


@dataclass
class Limit:
    """Datacenters of one type share it, or traffic would move to each in turn that has not met it yet."""

    rps: float = math.inf
    # What it was before trials began to lift it.
    found_rps: float = math.inf
    # Where it was found, and the speed of the servers there and then.
    found_in: str = ""
    speed: float = 1.0
    # Datacenters that have served a higher load well since.
    exempt: set[str] = field(default_factory=set)

    def at(self, dc: str, speed: float) -> float:
        """Slower servers are the curve's business, but if they are faster again the limit rises with them."""
        return math.inf if dc in self.exempt else self.rps * max(1.0, speed / self.speed)

    def lower(self, dc: str, rps: float, speed: float) -> None:
        if rps < self.at(dc, speed):
            self.rps, self.found_in, self.speed, self.exempt = rps, dc, speed, set()
            self.found_rps = rps

    def remove(self) -> None:
        self.rps, self.exempt = math.inf, set()
