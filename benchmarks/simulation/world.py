"""The truth: demand, RTTs, datacenters and routers, and the agents that report on them."""

from collections.abc import Callable
from functools import partial

from simulation.broker import Broker
from simulation.capacity import FARTHEST_MS, Picture, Routes
from simulation.datacenter import Datacenter
from simulation.judge import Judge
from simulation.ledger import Ledger
from simulation.reporters import Reporters
from simulation.scenario import Scenario
from simulation.stage import Stage
from simulation.systems import Balancer, Lease
from simulation.told import Body


class World:
    def __init__(self, stage: Stage, scenario: Scenario) -> None:
        # `scenario` is the config file as it is now. A process may still run on an older one.
        self.stage, self.first, self.scenario, dice = stage, scenario, scenario, stage.dice
        self.usual_rps = {client: dice.uniform(200, 2000) for client in scenario.clients}
        self.demand_rps, self.rtt_ms = dict(self.usual_rps), dict(scenario.rtt_ms)
        self.datacenters = {
            dc: Datacenter(stage, dc, dice.choice([0, 10, 40]), scenario.boot_seconds) for dc in scenario.sites
        }
        ledgers = [Ledger(stage, name, scenario.drain_seconds) for name in ("the broker", *scenario.routers)]
        self.broker = Broker(stage, ledgers[0], self._obey)
        self.balancers = {ledger.name: Balancer(ledger) for ledger in ledgers[1:]}
        self.judge, self.lease = Judge(stage, ledgers), Lease()
        self.orders: set[str] = set()
        self.reporters = Reporters(stage, self.broker)
        for client in scenario.clients:
            self._every(scenario.cycle_seconds, partial(self.report_demand, client))
        for dc in scenario.sites:
            self._every(scenario.cycle_seconds * 0.7, partial(self.report_state, dc))
        for pair in scenario.rtt_ms:
            self._every(60, partial(self.report_rtt, *pair))

    def report_demand(self, client: str) -> None:
        self.judge.really_sent(client, rps := self.demand_rps[client])
        self.reporters.send(client, f"demand/{client}", {"rps": 0 if self.stage.has("reads zero", client) else rps})

    def report_rtt(self, client: str, dc: str) -> None:
        self.reporters.send(client, f"rtt/{client}/{dc}", {"ms": self.rtt_ms[client, dc], "smoothed": True})

    def report_state(self, name: str, **false: float) -> None:
        dc = self.datacenters[name]
        body: Body = {"healthy": dc.healthy, "cost_per_hour": dc.price}
        if not self.first.sites[name].has_scaler:
            body |= {"desired": dc.desired, "ready": dc.ready}
        load_rps = sum(shares.get(name, 0.0) * self.demand_rps[c] for c, shares in self._routings()[0].items())
        load_rps += dc.stray_rps * self.stage.has("stray traffic", name)
        if self.first.reports_load:
            body["load_rps"] = load_rps
        if self.first.reports_latency and load_rps and dc.ready:
            body |= self._measurements(dc, load_rps / dc.ready)
        self.reporters.send(name, f"state/{name}", body | false)

    def _measurements(self, dc: Datacenter, rps_each: float) -> Body:
        stage, curve = self.stage, self.first.sites[dc.name].curve
        slowdown = dc.slowdown if stage.has("slowdown", dc.name) else 1.0
        ms = curve.latency_ms(rps_each * slowdown) * slowdown + dc.delay_ms * stage.has("delay", dc.name)
        busy = 0.9 * rps_each * slowdown / curve.peak_rps * stage.dice.lognormvariate(0, 0.02)
        return {"latency_ms": ms * stage.dice.lognormvariate(0, 0.05), "utilization": min(busy, 1.0)}

    def order(self, key: str, active: bool, seconds: float | None = None, servers: int | None = None) -> None:
        self.orders.add(key)
        now = self.stage.now
        body = {"active": active, "until": seconds and now + seconds, "servers": servers, "ts": now}
        self.broker.post(f"override/{key}", body)

    def misses_sla(self) -> str | None:
        near = {pair: ms for pair, ms in self.rtt_ms.items() if ms <= FARTHEST_MS and self.scenario.allows(*pair)}
        curves = {name: site.curve for name, site in self.first.sites.items()}
        truth = Picture(curves, self.demand_rps, near, {name: dc.ready for name, dc in self.datacenters.items()})
        for routes in self._routings():
            for client, rps in self.demand_rps.items():
                if rps and (client not in routes or any((client, dc) not in near for dc in routes[client])):
                    return f"{client} is routed to {routes.get(client)}"
            for dc, servers in truth.ready.items():
                if not truth.carries(dc, servers, routes):
                    return f"{dc} has {truth.load_rps(dc, routes):.0f} req/s on {servers} servers"
        return None

    def _routings(self) -> list[Routes]:
        """What traffic follows: the routers, or else a consumer of the broker's routes."""
        return [balancer.weights for balancer in self.balancers.values()] or [self.broker.ledger.held]

    def _obey(self, dc: str, body: Body) -> None:
        if not self.first.sites[dc].has_scaler and not self.stage.has("rejects writes", dc):
            self.datacenters[dc].obey(body["servers"], body["seq"])
            self.report_state(dc)

    def _every(self, seconds: float, report: Callable[[], None]) -> None:
        def tick() -> None:
            report()
            self.stage.loop.call_later(seconds, tick)

        self.stage.loop.call_later(self.stage.dice.uniform(0, 2), tick)
