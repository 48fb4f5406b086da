"""What faults are made of: picking a victim and a length at random, and then troubling, reloading or ordering it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from simulation.hosts import Host
from simulation.scenario import Scenario
from simulation.told import Body
from simulation.world import World


class Saboteur:
    def __init__(self, world: World, hosts: list[Host]) -> None:
        self._world, self._hosts, self._stage, self._dice = world, hosts, world.stage, world.stage.dice

    def _give(self, key: str, body: Body) -> None:
        """On a replica's machine, which is the only way while the broker is down; or else through the broker."""
        if self._stage.has("broker down") or self._dice.random() < 0.5:
            self._host().give(key, body)
        else:
            self._world.broker.post(f"override/{key}", body)

    def _lift_later(self, seconds: float, *keys: str) -> None:
        def lift() -> None:
            for key in keys:
                self._give(key, self._world.wording(key, False))

        self._stage.loop.call_later(seconds, lift)

    def _client(self) -> str:
        return self._dice.choice(self._world.first.clients)

    def _dc(self) -> str:
        return self._dice.choice(list(self._world.datacenters))

    def _key(self) -> str:
        """A datacenter's own servers, or a pool."""
        return self._dice.choice(list(self._world.fleets))

    def _host(self) -> Host:
        leaders = [host for host in self._hosts if host.process.leads()]
        return self._dice.choice(self._hosts + 2 * leaders)

    def _seconds(self) -> int:
        return self._dice.choice([2, 10, 20, 40, 70])

    def _trouble(self, trouble: str, subject: str = "") -> str:
        self._stage.start(trouble, subject, seconds := self._seconds())
        return f"{subject} {trouble} for {seconds} s".strip()

    def _repeat(self, trouble: str, subject: str, every: float, action: Callable[[], object]) -> str:
        def tick() -> None:
            if self._stage.has(trouble, subject):
                action()
                self._stage.loop.call_later(every, tick)

        self._stage.start(trouble, subject, seconds := every * self._dice.randint(3, 8))
        tick()
        return f"{subject} every {every} s for {seconds} s"

    def _lasting(self, trouble: str, subject: str) -> str:
        """Long enough to be measured."""
        self._stage.start(trouble, subject, seconds := 3 * self._seconds())
        return f"{subject} for {seconds} s"

    def _set_demand(self, client: str, rps: float) -> str:
        self._world.demand_rps[client] = rps
        self._world.report_demand(client)
        return f"{client} to {rps:.0f}"

    def _reload(self, scenario: Scenario) -> None:
        self._world.scenario = scenario
        for host in self._hosts:
            host.process.reload()

    def _reload_site(self, **changes: Any) -> str:
        scenario = self._world.scenario
        dc = self._dice.choice(list(scenario.sites if "reserved" in changes else scenario.all_sites))
        changed = {dc: replace(scenario.all_sites[dc], **changes)}
        if dc in scenario.sites:
            self._reload(replace(scenario, sites=scenario.sites | changed))
        else:
            self._reload(replace(scenario, pools={**scenario.pools, **changed}))
        return f"{dc} {changes}"

    def _order(self, key: str, servers: int | None = None) -> str:
        """It either runs out, or is lifted."""
        seconds, expires = self._seconds(), self._dice.random() < 0.5
        self._give(key, self._world.wording(key, True, seconds if expires else None, servers))
        if not expires:
            self._lift_later(seconds, key)
        return f"{key} {servers or ''} for {seconds} s"
