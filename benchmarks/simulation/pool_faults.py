"""The faults that only pools have. Those of counts, scalers, prices and pins strike pools as they do datacenters."""

from dataclasses import replace

from simulation.ailments import Ailments
from simulation.faults import Faults
from simulation.hosts import Host
from simulation.world import World


class PoolFaults(Faults):
    def __init__(self, world: World, hosts: list[Host]) -> None:
        super().__init__(world, hosts)
        self._large[PoolFaults.spot_is_reclaimed] = 8 * world.first.has_spot
        self._large[PoolFaults.pools_change] = 1

    def spot_is_reclaimed(self) -> str:
        return Ailments(self._world, self._dice).begin("spot_is_reclaimed", 3 * self._seconds())

    def pools_change(self) -> str:
        """The one that was removed from the config comes back, or else one is removed."""
        scenario, first = self._world.scenario, self._world.first
        gone = self._dice.choice(list(first.pools)) if len(scenario.pools) == len(first.pools) else None
        pools = {key: scenario.pools.get(key, site) for key, site in first.pools.items() if key != gone}
        self._reload(replace(scenario, pools=pools))
        return " ".join(pools)
