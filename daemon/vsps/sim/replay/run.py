"""Drives the daemon's controller over a demand trace, in virtual time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from vsps.control.actions import Reason, Route
from vsps.control.choose import shape_of
from vsps.control.controller import Controller
from vsps.control.memory import Memory, Plans, RouteMemory
from vsps.control.observe.observation import FleetState, Observation
from vsps.control.observe.overrides import Override, Overrides
from vsps.control.observe.telemetry import Telemetry
from vsps.control.settings import Policy
from vsps.inputs.config.schema import Schedule
from vsps.inputs.traces.trace import Trace
from vsps.model.bill import Bill, bill_of
from vsps.model.plan import load_and_reach
from vsps.model.problem import LOAD_TOLERANCE, Problem
from vsps.model.weights import flows_of, routing_of
from vsps.sim.fleet import SimulatedDatacenter
from vsps.sim.offline import OfflineControl
from vsps.sim.replay.meter import Meter
from vsps.sim.replay.outcome import Outcome, Timing
from vsps.sim.replay.servers import AS_STATED, Servers, place_at


class DatacenterStep(NamedTuple):
    datacenter: str
    billed: int
    ready: int
    load_rps: float
    farthest_rtt_ms: float


@dataclass(frozen=True)
class Step:
    seconds: float
    demand_rps: float
    # Not within the SLA: late, failed or refused.
    late_rps: float
    # For an hour.
    bill: Bill
    headroom: float
    datacenters: list[DatacenterStep]


class Replay:
    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        schedule: Schedule,
        trace: Trace,
        timing: Timing,
        servers: Servers = AS_STATED,
        announced: Sequence[Override] = (),
    ) -> None:
        self._problem, self._trace, self._timing, self._announced = problem, trace, timing, announced
        self._spans, self._errors = servers.spans(problem), servers.errors
        self._meter = None if servers.seed is None else Meter(servers.seed)
        self._cycle_steps = max(1, round(schedule.fast_seconds / timing.step_seconds))
        self._telemetry = Telemetry(problem, policy.settings)
        # Against the config's demand, the first row could look like a leap.
        first = dict(zip(trace.clients, trace.rps[0].tolist(), strict=True))
        cycle_seconds = self._cycle_steps * timing.step_seconds
        self._controller = Controller(problem.with_demand(first), replace(policy, cycle_seconds=cycle_seconds))
        self._control = OfflineControl(self._controller, schedule)
        self._headroom = 0.0
        self.reasons: Counter[Reason] = Counter()
        self.route_actions = 0
        self._bill = Bill(0.0, 0.0, 0.0)
        self._requests = self._late = 0.0
        self._settle(first)

    def _settle(self, first: dict[str, float]) -> None:
        """The fleet starts as if the first row's demand had held for long."""
        idle = dict.fromkeys(self._problem.datacenters, FleetState(0, 0))
        before = Observation(self._trace.times[0] - self._timing.step_seconds, first, self._problem.rtt_ms, idle)
        before = replace(before, overrides=Overrides.at(before.now, self._announced))
        plan = self._control.solve_thoroughly(self._controller.assess(before).planning)
        self._fleet = {dc: SimulatedDatacenter(n, self._timing.boot_seconds) for dc, n in plan.servers.items()}
        self._weights = routing_of(plan.routes)
        routes = {
            c: RouteMemory.settled(Route(c, weights, Reason.FIRST_ROUTE, 0)) for c, weights in self._weights.items()
        }
        self._controller.resume(Memory(routes=routes, plans=Plans(shape_of(plan))))

    @property
    def outcome(self) -> Outcome:
        within = 1 - self._late / self._requests if self._requests else 1.0
        return Outcome(self._bill, max(within, 0.0), self.reasons.total())

    def run(self) -> Iterator[Step]:
        seen, step = None, None
        for number, row in enumerate(self._timing.demand(self._trace)):
            demand = dict(zip(self._trace.clients, row.tolist(), strict=True))
            seconds = number * self._timing.step_seconds
            now = float(self._trace.times[0]) + seconds
            for dc in self._fleet.values():
                dc.advance(now)
            if number % self._cycle_steps == 0:
                self._cycle(now, seen or demand, step)
            seen = demand
            yield (step := self._serve(seconds, demand))

    def _cycle(self, now: float, demand: dict[str, float], last: Step | None) -> None:
        for client, rps in demand.items():
            self._telemetry.report_demand(client, rps, now)
        for name, state in self._states(last).items():
            self._telemetry.report_state(name, state, now)
        decision = self._control.cycle(self._telemetry.observe(now, Overrides.at(now, self._announced)))
        self._headroom = decision.situation.forecast.headroom
        for scale in decision.scales:
            self._fleet[scale.datacenter].scale(scale.servers, now)
            self._fleet[scale.datacenter].advance(now)
            self.reasons[scale.reason] += 1
        self._weights |= {route.client: route.weights for route in decision.routes}
        self.route_actions += len(decision.routes)

    def _states(self, last: Step | None) -> dict[str, FleetState]:
        """Measurements are one step late, like demand."""
        states = {name: FleetState(dc.desired, dc.ready) for name, dc in self._fleet.items()}
        if self._meter and last:
            truth, rows = self._truth(last.seconds), {row.datacenter: row for row in last.datacenters}
            for name, state in states.items():
                ready, load_rps = (rows[name].ready, rows[name].load_rps) if name in rows else (0, 0.0)
                answered = self._answered_rps(last.seconds, name, ready, load_rps)
                states[name] = self._meter.added_to(state, truth, name, ready, load_rps, answered)
        return states

    def _truth(self, seconds: float) -> Problem:
        return self._spans[place_at(self._spans, seconds)].problem

    def _answered_rps(self, seconds: float, dc: str, ready: int, load_rps: float) -> float:
        return self._errors.answered_rps(dc, seconds, self._truth(seconds).datacenters[dc].capacity, ready, load_rps)

    def _serve(self, seconds: float, demand: dict[str, float]) -> Step:
        """All of a datacenter's requests are late if its farthest client misses the SLA."""
        problem = self._truth(seconds)
        flows = flows_of(self._weights, demand)
        load, reach = load_and_reach(problem, flows)
        late = math.fsum(rps for client, rps in demand.items() if client not in self._weights)
        datacenters = []
        for name, dc in self._fleet.items():
            if dc.desired or name in load:
                row = DatacenterStep(name, dc.desired, dc.ready, load.get(name, 0.0), reach.get(name, 0.0))
                datacenters.append(row)
                answered = self._answered_rps(seconds, name, dc.ready, row.load_rps)
                slow = answered * (1 - 10 * LOAD_TOLERANCE) > problem.capacity_rps(name, dc.ready, row.farthest_rtt_ms)
                late += row.load_rps if slow else row.load_rps - answered
        total = sum(demand.values())
        bill = bill_of(problem, {row.datacenter: row.billed for row in datacenters}, flows)
        self._bill = self._bill.plus(bill.over(self._timing.step_seconds / 3600))
        self._requests, self._late = self._requests + total, self._late + late
        return Step(seconds, total, late, bill, self._headroom, datacenters)
