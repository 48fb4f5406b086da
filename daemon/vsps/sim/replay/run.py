"""Drives the daemon's controller over a demand trace, in virtual time."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from vsps.control.actions import Reason, Route
from vsps.control.choice import shape_of
from vsps.control.controller import Controller
from vsps.control.observe.telemetry import FleetState, Observation, Telemetry
from vsps.control.settings import Settings
from vsps.control.state import Memory
from vsps.inputs.config.schema import Schedule
from vsps.inputs.traces.read import Trace
from vsps.model.plan import Plan, load_and_reach, scaled, weights_of
from vsps.model.problem import LOAD_TOLERANCE, Problem
from vsps.sim.fleet import SimulatedDatacenter
from vsps.sim.replay.outcome import Outcome, Timing
from vsps.solvers import jobs

# Solves are limited by rounds of work, not by the clock, so that a replay repeats exactly.
_THOROUGH_ROUNDS, _FIRST_ROUNDS = 1, 20
_SAFETY_SECONDS = 60.0


class SiteStep(NamedTuple):
    datacenter: str
    billed: int
    ready: int
    load_rps: float
    farthest_rtt_ms: float


@dataclass(frozen=True)
class Step:
    seconds: float
    demand_rps: float
    late_rps: float
    cost_per_hour: float
    headroom: float
    sites: list[SiteStep]


class Replay:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        schedule: Schedule,
        trace: Trace,
        timing: Timing,
        whole_weights: bool = False,
    ) -> None:
        self._problem, self._trace, self._timing = problem, trace, timing
        self._cycle_steps = max(1, round(schedule.fast_seconds / timing.step_seconds))
        self._thorough_cycles = max(1, round(schedule.thorough_seconds / (self._cycle_steps * timing.step_seconds)))
        self._telemetry = Telemetry(problem, settings)
        self._controller = Controller(problem, settings, self._cycle_steps * timing.step_seconds, whole_weights)
        self._landed: list[Plan] = []
        self._headroom = 0.0
        self.reasons: Counter[Reason] = Counter()
        self.route_actions = 0
        self._cost = self._requests = self._late = 0.0
        self._settle()

    def _settle(self) -> None:
        """The fleet starts as if the first row's demand had held for long."""
        first = dict(zip(self._trace.clients, self._trace.rps[0].tolist(), strict=True))
        idle = dict.fromkeys(self._problem.datacenters, FleetState(0, 0))
        outlook = self._controller.look(
            Observation(self._trace.times[0] - self._timing.step_seconds, first, self._problem.rtt_ms, idle)
        )
        self._best = jobs.thorough(outlook.planning, _SAFETY_SECONDS, [], _FIRST_ROUNDS)[-1]
        self._fleet = {dc: SimulatedDatacenter(n, self._timing.boot_seconds) for dc, n in self._best.servers.items()}
        self._weights = weights_of(self._best.routes)
        routes = {client: Route(client, weights, Reason.FIRST_ROUTE, 0) for client, weights in self._weights.items()}
        self._controller.resume(Memory(routes=routes, target=shape_of(self._best)))

    @property
    def outcome(self) -> Outcome:
        within = 1 - self._late / self._requests if self._requests else 1.0
        return Outcome(self._cost, max(within, 0.0), self.reasons.total())

    def run(self) -> Iterator[Step]:
        seen = None
        for number, row in enumerate(self._timing.demand(self._trace)):
            demand = dict(zip(self._trace.clients, row.tolist(), strict=True))
            seconds = number * self._timing.step_seconds
            now = float(self._trace.times[0]) + seconds
            for dc in self._fleet.values():
                dc.advance(now)
            if number % self._cycle_steps == 0:
                self._cycle(now, seen or demand, thorough=number // self._cycle_steps % self._thorough_cycles == 0)
            seen = demand
            yield self._serve(seconds, demand)

    def _cycle(self, now: float, demand: dict[str, float], thorough: bool) -> None:
        for client, rps in demand.items():
            self._telemetry.report_demand(client, rps, now)
        for name, dc in self._fleet.items():
            self._telemetry.report_state(name, FleetState(dc.desired, dc.ready), now)
        outlook = self._controller.look(self._telemetry.observe(now))
        decision = self._controller.decide(outlook, [jobs.fast(outlook.planning, _SAFETY_SECONDS), *self._landed])
        self._landed, self._headroom = [], outlook.forecast.headroom
        if thorough:
            # As in the daemon, it lands in a later cycle, and is checked again there.
            starts = [replace(decision.target, prices=self._best.prices), self._best]
            self._best = jobs.thorough(outlook.planning, _SAFETY_SECONDS, starts, _THOROUGH_ROUNDS)[-1]
            self._landed = [self._best]
        for scale in decision.scales:
            self._fleet[scale.datacenter].scale(scale.servers, now)
            self._fleet[scale.datacenter].advance(now)
            self.reasons[scale.reason] += 1
        self._weights |= {route.client: route.weights for route in decision.routes}
        self.route_actions += len(decision.routes)

    def _serve(self, seconds: float, demand: dict[str, float]) -> Step:
        """All of a datacenter's requests are late if its farthest client misses the SLA."""
        problem = self._problem
        load, reach = load_and_reach(problem, scaled(self._weights, demand))
        late = math.fsum(rps for client, rps in demand.items() if client not in self._weights)
        sites, cost = [], 0.0
        for name, dc in self._fleet.items():
            if dc.desired or name in load:
                site = SiteStep(name, dc.desired, dc.ready, load.get(name, 0.0), reach.get(name, 0.0))
                sites.append(site)
                cost += dc.desired * problem.datacenters[name].cost_per_hour
                if site.load_rps * (1 - 10 * LOAD_TOLERANCE) > problem.capacity_rps(
                    name, dc.ready, site.farthest_rtt_ms
                ):
                    late += site.load_rps
        total = sum(demand.values())
        self._cost += cost * self._timing.step_seconds / 3600
        self._requests, self._late = self._requests + total, self._late + late
        return Step(seconds, total, late, cost, self._headroom, sites)
