"""The control step: values in, the next safe actions out.

Each step starts from what is observed, so grow, wait, shift, drain and shrink follow in that order from any
interrupted state. `guard` states the invariants, and checks them again before each write.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

from vsps.control.actions import Action, Hold, Reason, Route, Scale
from vsps.control.choose import choose
from vsps.control.conditions import conditions_of
from vsps.control.estimate.situation import Situation
from vsps.control.memory import Basis, Memory, Shape, routing_in
from vsps.control.routing.emergency import Emergency
from vsps.control.routing.probes import with_probes
from vsps.control.routing.reroute import reroute
from vsps.control.routing.target import target_routing
from vsps.control.scaling.required import required_servers
from vsps.control.scaling.resize import resize
from vsps.control.scaling.sizing import Sizing
from vsps.control.track.fleet import after_delivery
from vsps.model.plan import Plan
from vsps.model.tariff import UNIT_TOLERANCE
from vsps.model.units import counts_for, with_counts
from vsps.solvers.budget import Budget


@dataclass(frozen=True)
class Decision:
    situation: Situation
    # Of `situation.planning`, and so in units where there are pools.
    target: Plan
    scales: list[Scale]
    routes: list[Route]
    holds: list[Hold]
    # By DC for a datacenter's own servers, and by DC/POOL. Then, in units, the totals of datacenters with pools.
    sizing: dict[str, Sizing]
    totals: dict[str, Sizing]
    # Present demand that the ready servers cannot serve within the SLA.
    unserved_rps: dict[str, float]
    ready: dict[str, int]
    memory: Memory

    @property
    def actions(self) -> list[Action]:
        return [*self.routes, *self.scales]

    def counted(self, target: Plan) -> Plan:
        """The target as a plan of `situation.priced`, with the mix of pools that is headed for and its real cost."""
        situation = self.situation
        counts = counts_for(situation.planning, target)
        for name in self.totals:
            sizes = situation.fleet.sizes[name]
            wanted = {key: self.sizing[key].wanted if key in self.sizing else counts.get(key, 0) for key in sizes}
            # A pool that has just fallen silent or short may leave this mix below the plan.
            if situation.priced.units(name, wanted) + UNIT_TOLERANCE >= target.servers[name]:
                counts |= wanted
        return with_counts(situation.priced, target, counts)


def step(memory: Memory, situation: Situation, candidates: Sequence[Plan], budget: Budget) -> Decision:
    seen, current = situation.observation, routing_in(situation.routes)
    numbers = count(max(memory.seq, seen.delivery.highest_seq) + 1)

    target, plan_holds, plans = choose(memory.plans, situation, candidates, budget)
    goal = target_routing(situation, target, current)
    if seen.states:
        # A plan made before any datacenter has reported is no incumbent to defend.
        plans = plans._replace(target=Shape(goal, target.failover, target.solver))
    # The caller may give the step up at any charge, and what follows need not make one.
    budget.charge(0.0)

    # Route, against the servers that are ready.
    rerouted = reroute(situation, with_probes(situation, goal), memory.plans.target, numbers, budget)
    emergency = rerouted.emergency

    # Scale, for the target and for the routes that traffic may follow now.
    required, totals = required_servers(situation, target, rerouted.routes, rerouted.goal, emergency.panic)
    elapsed_seconds = 0.0 if memory.now is None else seen.now - memory.now
    resized = resize(situation, required, emergency.panic, elapsed_seconds, numbers)

    holds = [
        *plan_holds,
        *rerouted.holds,
        *resized.holds,
        *conditions_of(situation, resized.datacenters, resized.sizing, emergency.panic),
    ]
    late = {c: rps for c in (*situation.stranded, *sorted(situation.delayed)) if (rps := seen.demand_rps[c])}
    first_routes = any(action.reason == Reason.FIRST_ROUTE for action in rerouted.actions)
    unknown_at, basis = seen.now if first_routes else memory.routes_unknown_at, _basis(situation, emergency)
    return Decision(
        situation,
        target,
        resized.actions,
        rerouted.actions,
        list(dict.fromkeys(holds)),
        resized.sizing,
        totals,
        emergency.unserved_rps | late,
        dict(basis.ready),
        Memory(next(numbers) - 1, seen.now, resized.datacenters, rerouted.routes, unknown_at, plans, basis),
    )


def urgent_step(memory: Memory, situation: Situation, budget: Budget) -> tuple[list[Route], Memory]:
    """Between two cycles, it only moves traffic off a lost datacenter. No wait starts or ends here."""
    seen, last, target = situation.observation, memory.basis, memory.plans.target
    if last is None or target is None:
        return [], memory
    goal = {client: weights for client, weights in target.routing.items() if client in seen.demand_rps}
    numbers = count(max(memory.seq, seen.delivery.highest_seq) + 1)
    actions, _, routes, _, emergency = reroute(situation, goal, target, numbers, budget, only_urgent=True)
    if not actions:
        return [], memory
    # What was known to be wrong stays as it was, so the guard goes on refusing the shrinks from before the loss.
    basis = _basis(situation, emergency)._replace(out_of_service=last.out_of_service, failed=last.failed)
    # The routes count on the servers of a shrink that was called off, so the guard has to count them too.
    datacenters = {name: after_delivery(dc, seen.delivery) for name, dc in memory.datacenters.items()}
    return actions, replace(memory, seq=actions[-1].seq, datacenters=datacenters, routes=routes, basis=basis)


def _basis(situation: Situation, emergency: Emergency) -> Basis:
    seen = situation.observation
    return Basis(
        seen.overrides,
        seen.out_of_service,
        seen.demand_rps,
        situation.fleet.ready | emergency.panic,
        situation.unlimited.datacenters,
        emergency.overloaded,
        frozenset(emergency.panic),
        situation.estimates.settings.max_cost_per_hour,
        seen.failed_shares,
        situation.fleet.sizes,
    )
