"""The control step: values in, the next safe actions out.

Each step starts from what is observed, so grow, wait, shift, drain and shrink follow in that order from any
interrupted state. `guard` states the invariants, and checks them again before each write.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from vsps.control.actions import Action, Hold, Route, Scale
from vsps.control.choice import choose
from vsps.control.conditions import conditions_of
from vsps.control.memory import Basis, Memory, Shape, routing_in
from vsps.control.observe.situation import Situation
from vsps.control.routing.decide import reroute
from vsps.control.routing.probes import with_probes
from vsps.control.routing.target import target_routing
from vsps.control.routing.tracking import track_routes
from vsps.control.scaling.decide import resize
from vsps.control.scaling.required import required_servers
from vsps.control.scaling.tracking import track_fleet
from vsps.control.settings import Settings
from vsps.model.plan import Plan
from vsps.solvers.budget import Budget


@dataclass(frozen=True)
class Decision:
    situation: Situation
    target: Plan
    scales: list[Scale]
    routes: list[Route]
    holds: list[Hold]
    # Present demand that the ready servers cannot serve within the SLA.
    unserved_rps: dict[str, float]
    ready: dict[str, int]
    memory: Memory

    @property
    def actions(self) -> list[Action]:
        return [*self.routes, *self.scales]


def step(
    memory: Memory, situation: Situation, candidates: Sequence[Plan], settings: Settings, budget: Budget
) -> Decision:
    seen = situation.observation
    last_seq = max(memory.seq, seen.delivery.highest_seq)
    numbers = count(last_seq + 1)

    # What has become of earlier actions.
    fleet = track_fleet(memory.datacenters, seen, situation.planning.datacenters, settings, situation.cycle_seconds)
    routes = track_routes(memory.routes, seen, settings.drain_seconds)
    current = routing_in(routes)

    # Choose.
    target, plan_holds, plans = choose(memory.plans, situation, candidates, current, fleet.running, settings, budget)
    goal = target_routing(situation, target, current)
    if seen.states:
        # A plan made before any datacenter has reported is no incumbent to defend.
        plans = plans._replace(target=Shape(goal, target.failover, target.solver))

    # The caller may give the step up at any charge, and what follows need not make one.
    budget.charge(0.0)

    # Route, against the servers that are ready.
    rerouted = reroute(memory, situation, routes, with_probes(situation, goal), fleet, numbers, settings, budget)

    # Scale, for the target and for the routes that traffic may follow now.
    emergency = rerouted.emergency
    required = required_servers(situation, target, rerouted.routes, rerouted.goal, fleet, emergency.panic)
    elapsed = 0.0 if memory.now is None else seen.now - memory.now
    resized = resize(situation, fleet, required, emergency.panic, elapsed, numbers, settings)

    ready = fleet.ready | emergency.panic
    conditions = conditions_of(situation, resized.datacenters, emergency.panic)
    basis = Basis(
        seen.overrides,
        seen.out_of_service,
        seen.demand_rps,
        ready,
        situation.unlimited.datacenters,
        emergency.overloaded,
        frozenset(emergency.panic),
        settings.max_cost_per_hour,
        seen.failed_shares,
    )
    late = {
        client: seen.demand_rps[client]
        for client in (*situation.stranded, *sorted(situation.delayed))
        if seen.demand_rps[client]
    }
    return Decision(
        situation,
        target,
        resized.actions,
        rerouted.actions,
        list(dict.fromkeys([*plan_holds, *rerouted.holds, *resized.holds, *conditions])),
        emergency.unserved_rps | late,
        ready,
        Memory(
            next(numbers) - 1, seen.now, resized.datacenters, rerouted.routes, rerouted.routes_unknown_at, plans, basis
        ),
    )
