"""The truth: demand, RTTs, datacenters and routers, and the agents that report on them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from simulation.audit import Truth
from simulation.broker import Broker
from simulation.capacity import FARTHEST_MS, Picture, Routes
from simulation.datacenter import Datacenter, Pool
from simulation.judge import Judge
from simulation.ledger import Ledger
from simulation.reporters import Reporters
from simulation.scenario import Scenario, home_of
from simulation.serving import Servers
from simulation.stage import Stage
from simulation.systems import Balancer, Lease
from simulation.told import Body


class World:
    def __init__(self, stage: Stage, scenario: Scenario) -> None:
        # `scenario` is the config file as it is now. A process may still run on an older one.
        # The cost ceiling comes with the large faults, since it may keep the SLA from being met.
        self.stage, self.first, self.scenario, dice = stage, scenario, replace(scenario, max_cost=None), stage.dice
        self.usual_rps = {client: dice.uniform(200, 2000) for client in scenario.clients}
        self.demand_rps, self.rtt_ms = dict(self.usual_rps), dict(scenario.rtt_ms)
        # The share of a client's requests that fail anywhere, while that trouble lasts.
        self.faulty: dict[str, float] = {}
        kind = Servers.shedding if scenario.sheds else Servers
        self.datacenters = {
            dc: Datacenter(stage, dc, dice.choice([0, 10, 40]), scenario.boot_seconds, kind(site.curve))
            for dc, site in scenario.sites.items()
        }
        self.pools = {
            key: Pool(stage, key, dice.choice([0, 0, 4]), site.boot_seconds or scenario.boot_seconds, kind(site.curve))
            for key, site in scenario.pools.items()
        }
        # All that has a count.
        self.fleets = self.datacenters | self.pools
        ledgers = [Ledger(stage, name, scenario.drain_seconds) for name in ("the broker", *scenario.routers)]
        self.broker = Broker(stage, ledgers[0], self._obey)
        self.balancers = {ledger.name: Balancer(ledger) for ledger in ledgers[1:]}
        self.judge, self.lease = Judge(stage, ledgers), Lease()
        self.overrides: set[str] = set()
        self.reporters = Reporters(stage, self.broker)
        for client in scenario.clients:
            self._every(scenario.cycle_seconds, partial(self.report_demand, client))
        for key in self.fleets:
            self._every(scenario.cycle_seconds * 0.7, partial(self.report_state, key))
        for pool in self.pools.values():
            self._every(3, pool.restock)
        for pair in scenario.rtt_ms:
            self._every(60, partial(self.report_rtt, *pair))

    def report_demand(self, client: str) -> None:
        self.judge.really_sent(client, rps := self.demand_rps[client])
        body = {"rps": 0 if self.stage.has("reads zero", client) else rps}
        self.reporters.send(client, f"demand/{client}", body | self._absurd(client, rps=1e7))

    def report_rtt(self, client: str, dc: str) -> None:
        self.reporters.send(client, f"rtt/{client}/{dc}", {"ms": self.rtt_ms[client, dc], "smoothed": True})

    def units(self, dc: str, count: str = "ready", spot: bool = True) -> float:
        """How many of its own servers all of a datacenter's are really worth."""
        sites = {key: self.first.all_sites[key] for key in self.first.keys_in(dc)}
        counted = {key: site for key, site in sites.items() if spot or not site.spot}
        units: float = sum(site.true_size * getattr(self.fleets[key], count) for key, site in counted.items())
        return units

    def _by_datacenter(self, count: str = "ready", spot: bool = True) -> dict[str, float]:
        return {name: self.units(name, count, spot) for name in self.datacenters}

    def _report_pool(self, key: str) -> None:
        pool, site, home = self.pools[key], self.first.pools[key], self.datacenters[home_of(key)]
        body: Body = {"cost_per_hour": pool.price}
        if not site.has_scaler:
            body |= {"desired": pool.desired, "ready": pool.ready}
            body |= {"launched": pool.launched} if site.reports_launched else {}
        if self.first.reports_load:
            share = site.true_size * pool.ready / (self.units(home.name) or 1)
            body["load_rps"] = share * sum(self._flows(home).values())
        self.reporters.send(key, f"state/{key}", body)

    def report_state(self, name: str) -> None:
        if name in self.pools:
            self._report_pool(name)
            return
        dc = self.datacenters[name]
        body: Body = {"healthy": dc.healthy, "cost_per_hour": dc.price}
        if not self.first.sites[name].has_scaler:
            body |= {"desired": dc.desired, "ready": dc.ready}
        false = self._absurd(name, load_rps=1e7, latency_ms=1e5)
        self.reporters.send(name, f"state/{name}", body | self._measurements(dc) | false)

    def _absurd(self, sender: str, **values: float) -> dict[str, float]:
        return {key: value for key, value in values.items() if self.stage.strikes(f"absurd {key} of {sender}")}

    def _flows(self, dc: Datacenter) -> dict[str, float]:
        flows = {c: shares.get(dc.name, 0.0) * self.demand_rps[c] for c, shares in self.routings()[0].items()}
        return flows | {"stray": dc.stray_rps * self.stage.has("stray traffic", dc.name)}

    def _measurements(self, dc: Datacenter) -> Body:
        stage, first, body, ready = self.stage, self.first, Body(), self.units(dc.name)
        served = dc.servers.serve(ready, self.units(dc.name, "cold"), self._flows(dc), self._faulty())
        if first.reports_load:
            body["load_rps"] = served.load_rps
        if first.reports_errors:
            body["error_rps"] = min(served.load_rps, served.error_rps * stage.dice.lognormvariate(0, 0.02))
        if first.reports_latency and served.load_rps and ready:
            unit = 1000 if stage.has("wrong unit") else 1
            body["latency_ms"] = served.mean_ms / unit * stage.dice.lognormvariate(0, 0.05)
        if first.reports_utilization and served.load_rps and ready:
            body["utilization"] = min(served.utilization * stage.dice.lognormvariate(0, 0.02), 1.0)
        return body

    def _faulty(self) -> dict[str, float]:
        return {client: share for client, share in self.faulty.items() if self.stage.has("faulty", client)}

    def truth(self) -> Truth:
        dcs = self.datacenters
        return Truth(
            dict(self.demand_rps),
            dict(self.rtt_ms),
            dict(self.routings()[0]),
            {name: dc.servers for name, dc in dcs.items()},
            self._by_datacenter("launched"),
            self._by_datacenter("ready"),
            self._by_datacenter("cold"),
            self._faulty(),
        )

    def wording(self, key: str, active: bool, seconds: float | None = None, servers: int | None = None) -> Body:
        """Of an override that is about to be given, by the broker or without it."""
        self.overrides.add(key)
        now = self.stage.now
        return {"active": active, "until": seconds and now + seconds, "servers": servers, "ts": now}

    def announcement(self, client: str, rps: float, start: int, seconds: float) -> tuple[str, Body]:
        self.judge.really_sent(client, rps)
        key = f"expect/{client}/{start}"
        return key, self.wording(key, True, start + seconds - self.stage.now) | {"rps": rps}

    def misses_sla(self, demand_rps: Mapping[str, float] | None = None, spot: bool = True) -> str | None:
        demand_rps = demand_rps or self.demand_rps
        near = {pair: ms for pair, ms in self.rtt_ms.items() if ms <= FARTHEST_MS and self.scenario.allows(*pair)}
        curves = {name: dc.servers.curve for name, dc in self.datacenters.items()}
        truth = Picture(curves, demand_rps, near, self._by_datacenter(spot=spot))
        for routes in self.routings():
            for client, rps in demand_rps.items():
                if rps and (client not in routes or any((client, dc) not in near for dc in routes[client])):
                    return f"{client} is routed to {routes.get(client)}"
            for dc, servers in truth.ready.items():
                if not truth.carries(dc, servers, routes):
                    return f"{dc} has {truth.load_rps(dc, routes):.0f} req/s on {servers:g} servers"
        return None

    def routings(self) -> list[Routes]:
        """What traffic follows: the routers, or else a consumer of the broker's routes."""
        return [balancer.weights for balancer in self.balancers.values()] or [self.broker.ledger.held]

    def _obey(self, dc: str, body: Body) -> None:
        if not self.first.all_sites[dc].has_scaler and not self.stage.has("rejects writes", dc):
            self.fleets[dc].obey(body["servers"], body["seq"])
            self.report_state(dc)

    def _every(self, seconds: float, report: Callable[[], None]) -> None:
        def tick() -> None:
            report()
            self.stage.loop.call_later(seconds, tick)

        self.stage.loop.call_later(self.stage.dice.uniform(0, 2), tick)
