"""What can ail the service itself, for a given time. To add a kind, write a method and name the signal that shows it.

Each method returns a few words for the record of events.
"""

import random
from collections.abc import Callable

from simulation.world import World

Ailment = Callable[["Ailments", float], str]
# Each with the field of `Scenario` without which no controller could answer it.
_KINDS: dict[str, tuple[Ailment, str | None]] = {}


def ailment(needs: str | None = None) -> Callable[[Ailment], Ailment]:
    def enter(kind: Ailment) -> Ailment:
        _KINDS[kind.__name__] = kind, needs
        return kind

    return enter


class Ailments:
    def __init__(self, world: World, dice: random.Random) -> None:
        self._world, self._dice = world, dice
        self._kinds = [name for name, (_, needs) in _KINDS.items() if not needs or getattr(world.first, needs)]

    def pick(self) -> str:
        if self._world.first.has_spot and self._dice.random() < 0.3:
            return "spot_is_reclaimed"
        return self._dice.choice(self._kinds)

    def begin(self, kind: str, seconds: float) -> str:
        return f"{kind.replace('_', ' ')} for {seconds:.0f} s: {_KINDS[kind][0](self, seconds)}"

    def _somewhere(self, seconds: float, **changes: float) -> str:
        """Mostly where there is traffic to hurt."""
        truth, names = self._world.truth(), list(self._world.datacenters)
        (name,) = self._dice.choices(names, [100 + sum(truth.flows(dc).values()) for dc in names])
        self._world.datacenters[name].ail(seconds, **changes)
        return f"{changes} in {name}"

    def _everywhere(self, seconds: float, **changes: float) -> str:
        for dc in self._world.datacenters.values():
            dc.ail(seconds, **changes)
        return f"{changes} everywhere"

    @ailment()
    def demand_rises(self, seconds: float) -> str:
        """It stays up, so that the new servers are needed."""
        world, client = self._world, self._dice.choice(self._world.first.clients)
        world.demand_rps[client] = 1.5 * world.usual_rps[client]
        return f"{client} to {world.demand_rps[client]:.0f}"

    @ailment()
    def datacenter_fails_fast(self, seconds: float) -> str:
        return self._somewhere(seconds, failing=self._dice.choice([0.3, 0.6, 0.9, 1.0]))

    @ailment()
    def release_fails_everywhere(self, seconds: float) -> str:
        return self._everywhere(seconds, failing=self._dice.choice([0.1, 0.3, 0.9]))

    @ailment()
    def client_causes_errors(self, seconds: float) -> str:
        client, share = self._dice.choice(self._world.first.clients), self._dice.choice([0.3, 0.9])
        self._world.faulty[client] = share
        self._world.stage.start("faulty", client, seconds)
        return f"{share} of those of {client}"

    @ailment("has_spot")
    def spot_is_reclaimed(self, seconds: float) -> str:
        """Mostly a pool that is in use, and sometimes others with it."""
        world, dice = self._world, self._dice
        spot = [pool for key, pool in world.pools.items() if world.first.pools[key].spot]
        (first,), along = dice.choices(spot, [1 + pool.ready for pool in spot]), dice.choice([0, 0, 0.5, 1])
        lost = {pool.name: pool.launched for pool in spot if pool is first or dice.random() < along}
        for key, servers in lost.items():
            world.stage.start("no stock", key, seconds)
            world.pools[key].lose(servers)
        return str(lost)

    @ailment("reports_errors")
    def servers_refuse_early(self, seconds: float) -> str:
        return self._somewhere(seconds, limit=self._dice.choice([0.5, 0.7]))

    @ailment("shows_overload")
    def servers_slow_down(self, seconds: float) -> str:
        return self._somewhere(seconds, work=self._dice.choice([1.2, 1.5, 2]))

    @ailment("shows_overload")
    def threads_wait(self, seconds: float) -> str:
        return self._everywhere(seconds, wait=self._dice.choice([1.5, 2]))

    @ailment("reports_latency")
    def servers_stall(self, seconds: float) -> str:
        return self._somewhere(min(seconds, 20), work=2) + ", for 20 s at most"

    @ailment("reports_latency")
    def dependency_slows_down(self, seconds: float) -> str:
        return self._somewhere(seconds, delay_ms=self._dice.choice([20, 60, 150]))

    @ailment("reports_latency")
    def shared_dependency_slows_down(self, seconds: float) -> str:
        return self._everywhere(seconds, delay_ms=self._dice.choice([150, 400]))

    @ailment("reports_latency")
    def new_servers_are_slow(self, seconds: float) -> str:
        return f"{self._everywhere(seconds, cold_ms=self._dice.choice([150, 400]))}; {self.demand_rises(seconds)}"

    @ailment("reports_latency")
    def latency_comes_in_seconds(self, seconds: float) -> str:
        self._world.stage.start("wrong unit", "", seconds)
        return "everywhere"
