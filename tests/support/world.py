"""A controller and a fleet in virtual time, with an observer that checks each action against the truth."""

import random
from dataclasses import replace

from tests.support.problems import flat_problem
from vsps import solve
from vsps.control.actions import Reason, Route, Scale
from vsps.control.controller import Controller
from vsps.control.memory import Memory, RouteMemory
from vsps.control.observe.observation import Delivery, FleetState
from vsps.control.observe.overrides import Override, Overrides
from vsps.control.observe.telemetry import Telemetry
from vsps.control.settings import Policy, Settings
from vsps.model.plan import load_and_reach, scaled
from vsps.sim.fleet import SimulatedDatacenter
from vsps.solvers import jobs

CYCLE = 15


class World:
    def __init__(self, problem, servers, routes=None, **settings):
        self.problem, self.settings, self.now = problem, Settings(**settings), 1_700_000_000.0
        self.demand, self.rtts = dict(problem.demand_rps), {c: dict(table) for c, table in problem.rtt_ms.items()}
        self.fleet = {dc: SimulatedDatacenter(servers.get(dc, 0), 120) for dc in problem.datacenters}
        self.weights = {c: {to: 1.0} if isinstance(to, str) else to for c, to in (routes or {}).items()}
        # Knobs: whose reports are lost, which datacenters are down or ignore actions, and which routes stick.
        self.silent, self.down, self.deaf, self.unapplied = set(), set(), set(), set()
        self.prices, self.quota, self.surge, self.overrides = {}, {}, {}, []
        self.delay, self.dice = (lambda: [0]), random.Random(0)
        self.log, self.late_cycles = [], 0
        self._mail, self._followed, self._waiting = [], [], {}
        self.telemetry, self.controller = (
            Telemetry(problem, self.settings),
            Controller(problem, Policy(self.settings, CYCLE)),
        )
        self.controller.resume(
            Memory(routes={c: RouteMemory.settled(Route(c, w, Reason.MOVE, 0)) for c, w in self.weights.items()})
        )

    def restart(self, with_store=True):
        old = self.controller.memory
        stored = (old.seq, old.standing, *((old.draining, old.plans.target) if with_store else ({}, None)))
        self.telemetry, self.controller = (
            Telemetry(self.problem, self.settings),
            Controller(self.problem, Policy(self.settings, CYCLE)),
        )
        self.controller.resume(Memory.resumed(self.now, *stored, self.settings.stale_seconds))

    def reconfigure(self, dc, **changes):
        datacenters = {**self.problem.datacenters, dc: replace(self.problem.datacenters[dc], **changes)}
        self.problem = replace(self.problem, datacenters=datacenters)
        self.telemetry.configure(self.problem, self.settings)
        self.controller.configure(self.problem, Policy(self.settings, CYCLE))

    def order(self, kind, dc=None, seconds=None, servers=None):
        self.overrides.append(Override(kind, dc, self.now, True, seconds and self.now + seconds, servers))

    def ready(self, dc):
        return 0 if dc in self.down else min(self.fleet[dc].ready, self.quota.get(dc, 10**9))

    @property
    def servers(self):
        return {dc: site.desired for dc, site in self.fleet.items()}

    def scales(self, dc=None):
        return [a for _, a in self.log if isinstance(a, Scale) and dc in (None, a.datacenter)]

    def routes(self):
        return [a for _, a in self.log if isinstance(a, Route)]

    def holds(self):
        return {(hold.datacenter, hold.reason) for hold in self.decision.holds}

    def run(self, minutes):
        for _ in range(round(minutes * 60 / CYCLE)):
            self.cycle()
        return self

    def cycle(self):
        self.now += CYCLE
        self._report()
        seen = self.telemetry.observe(
            self.now, Overrides.at(self.now, self.overrides), Delivery(frozenset(self.unapplied))
        )
        situation = self.controller.assess(seen)
        self.decision = self.controller.decide(situation, [jobs.fast(situation.planning, 60)])
        assert all(action.seq > self.log[-1][1].seq for action in self.decision.actions if self.log)
        guard = self.controller.guard(seen)
        refused = [action for action in self.decision.actions if guard.refusal(action)]
        # The guard is stricter than the step in one case: it holds a resent shrink during a failover that overloads.
        assert all(isinstance(a, Scale) and a.reason == Reason.RESEND and seen.out_of_service for a in refused), refused
        self.log += [(self.now, action) for action in self.decision.actions]
        self._apply_routes(seen)
        for scale in self.decision.scales:
            if scale not in refused:
                self._apply_scale(scale, seen)
        self.late_cycles += bool(self.overloaded(self.weights, self.demand))

    def _report(self):
        letters = [("report_demand", c, rps) for c, rps in self.demand.items() if c not in self.silent]
        letters += [("report_rtt", c, dc, ms) for c, table in self.rtts.items() for dc, ms in table.items()]
        for dc, site in self.fleet.items():
            site.advance(self.now)
            ready = site.ready if dc in self.down else self.ready(dc) + self.surge.get(dc, 0)
            if dc not in self.silent:
                letters.append(
                    (
                        "report_state",
                        dc,
                        FleetState(site.desired, ready, dc not in self.down, None, self.prices.get(dc)),
                    )
                )
        self._mail += [(self.now + wait, (*letter, self.now)) for letter in letters for wait in self.delay()]
        self.dice.shuffle(self._mail)
        for due, (method, *arguments) in self._mail:
            if due <= self.now:
                getattr(self.telemetry, method)(*arguments)
        self._mail = [letter for letter in self._mail if letter[0] > self.now]

    def overloaded(self, weights, demand, servers=None):
        """Datacenters that miss the SLA for a client that they could serve within it."""
        problem = replace(self.problem, rtt_ms=self.telemetry.observe(self.now).rtt_ms)
        load, reach = load_and_reach(
            problem, {c: {d: w * demand[c] for d, w in split.items()} for c, split in weights.items()}
        )
        servers = servers or {dc: self.ready(dc) for dc in self.fleet}
        return {
            dc
            for dc in load
            if dc in servers and load[dc] > problem.capacity_rps(dc, servers[dc], reach[dc]) * (1 + 1e-6)
        }

    def _apply_routes(self, seen):
        self._waiting |= {route.client: route for route in self.decision.routes}
        before = dict(self.weights)
        for client in self._waiting.keys() - self.unapplied:
            route = self._waiting.pop(client)
            assert abs(sum(route.weights.values()) - 1) < 1e-9
            assert set(route.weights) <= set(self.problem.only.get(client, self.fleet))
            self._followed.append((self.now + self.settings.drain_seconds, client, self.weights.get(client, {})))
            self.weights[client] = route.weights
        if self.decision.routes and not self.unapplied:
            self._check_routes(before, seen)

    def _check_routes(self, before, seen):
        """Judged on the demand that was reported, and on servers that are truly ready unless news of a loss is late."""
        unnoticed = {dc for dc in self.down if dc not in seen.states or seen.states[dc].healthy}
        # An unhealthy datacenter that is used as a last resort says that its servers are ready.
        unknown = self.controller.memory.basis.panic | unnoticed | (self.fleet.keys() - seen.states.keys())
        gained = {
            dc
            for c, split in self.weights.items()
            for dc, w in split.items()
            if w > before.get(c, {}).get(dc, 0) + 1e-9
        }
        if hurt := (self.overloaded(self.weights, seen.demand_rps) & gained) - unknown:
            offered = replace(self.decision.situation.unlimited, demand_rps=seen.demand_rps)
            other = solve(offered.with_fleet(self.decision.ready), "milp")
            assert sum(other.unserved.values()) > 0, f"{hurt} overloaded, although {other.routes} was possible"

    def _apply_scale(self, scale, seen):
        dc, limits = scale.datacenter, self.problem.datacenters[scale.datacenter]
        assert limits.min_servers <= scale.servers <= limits.limit
        assert dc not in seen.silent_datacenters
        if dc in self.deaf:
            return
        if scale.servers < self.ready(dc):
            self._followed = [old for old in self._followed if old[0] > self.now]
            followed = {c: {dc: split.get(dc, 0)} for c, split in self.weights.items()}
            for _, client, old in self._followed:
                followed[client] = {dc: max(followed[client][dc], old.get(dc, 0))}
            assert not self.overloaded(followed, seen.demand_rps, {dc: scale.servers}), (
                f"{scale} removes needed servers"
            )
            assert not any(followed.get(client, {}).get(dc) for client in seen.stale_clients), (
                f"{scale} on stale demand"
            )
        self.fleet[dc].scale(scale.servers, self.now)

    def loads(self):
        return load_and_reach(self.problem, scaled(self.weights, self.demand))[0]


def pair(demand=1000, costs=(1, 2), at="a", limits=None, **settings):
    """One client, settled on one of two datacenters. 100 req/s need one server."""
    problem = flat_problem(dict(zip("ab", costs, strict=True)), {"x": demand}, limits=limits)
    return World(problem, {at: -(-demand // 100)}, {"x": at}, **{"headroom": 0} | settings)
