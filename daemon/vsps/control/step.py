"""The control step: values in, the next safe actions out.

Its invariant: no action removes servers that present or draining routes need, and no planned route
change puts more on a datacenter than its ready servers carry. Each step starts from what is
observed, so grow, wait, shift, drain and shrink fall out in that order from any interrupted state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from vsps.control.actions import Action, Hold, Reason, Route, Scale
from vsps.control.choice import choose
from vsps.control.observe.situation import Outlook
from vsps.control.routing.draining import age_old_routes, retire
from vsps.control.routing.emergency import rescue
from vsps.control.routing.gradual import shift
from vsps.control.routing.target import goal_weights, with_detours
from vsps.control.scaling import tracking as fleet
from vsps.control.scaling.decide import resize
from vsps.control.scaling.required import Needs
from vsps.control.settings import Settings
from vsps.control.state import Memory, Shape, Site
from vsps.model.plan import Plan, Routes
from vsps.solvers.budget import Budget


@dataclass(frozen=True)
class Decision:
    outlook: Outlook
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


def step(memory: Memory, outlook: Outlook, candidates: Sequence[Plan], settings: Settings, budget: Budget) -> Decision:
    memory, seen = memory.copy(), outlook.observation
    ready, running = _take_stock(memory, outlook, settings)
    age_old_routes(memory, seen, settings.drain_seconds)
    prepared = _prepared_routes(memory, ready)
    target, holds = choose(memory, outlook, candidates, running, settings, budget)
    current = memory.weights()
    goal = goal_weights(outlook, target, current)
    if seen.states:
        # A plan made before any datacenter has reported is no incumbent to defend.
        memory.target = Shape(goal, target.failover, target.solver)

    rescued = rescue(outlook, current, goal, ready, prepared, budget)
    routes = []
    if seen.orders.paused:
        holds.append(Hold(None, Reason.PAUSED))
    else:
        routes = [_reroute(memory, client, rescued.weights[client], why) for client, why in rescued.reasons.items()]
        if Reason.FIRST_ROUTE in rescued.reasons.values():
            memory.blind_at = seen.now
        current = memory.weights()
        goal = with_detours(outlook, goal, current)
        free = {client: split for client, split in goal.items() if client not in rescued.reasons}
        moved, waits = shift(memory, outlook, current, free, ready, settings)
        holds += waits
        for client, split in moved.items():
            returning = any(fleet.recovered_share(memory.sites[dc], seen.now, settings) < 1 for dc in split)
            routes.append(_reroute(memory, client, split, Reason.RECOVERY if returning else Reason.MOVE))
        current |= moved

    needs = Needs(memory, outlook, target, current, goal, ready)
    outcomes = [resize(name, memory, outlook, needs, settings) for name in outlook.limits]
    holds += [outcome for outcome in outcomes if isinstance(outcome, Hold) and outcome not in holds]
    scales = [outcome for outcome in outcomes if isinstance(outcome, Scale)]
    unserved = rescued.unserved_rps | {c: seen.demand_rps[c] for c in outlook.stranded if seen.demand_rps[c]}
    memory.now = seen.now
    return Decision(outlook, target, scales, routes, holds, unserved, ready, memory)


def _take_stock(memory: Memory, outlook: Outlook, settings: Settings) -> tuple[dict[str, int], dict[str, int]]:
    """For each datacenter, the servers that can take traffic and those that are paid for."""
    seen, ready, running = outlook.observation, {}, {}
    for name, dc in outlook.planning.datacenters.items():
        site, state = memory.sites.get(name) or Site(), seen.states.get(name)
        if state:
            site = fleet.watch_health(site, state, seen.now)
        if state and name not in seen.silent_datacenters:
            site = fleet.watch(site, state, seen.now, settings)
        memory.sites[name] = site
        ready[name] = fleet.dependable(site, state) if state else dc.limit
        running[name] = fleet.count(site, state) if state and state.healthy else ready[name]
    return ready, running


def _prepared_routes(memory: Memory, ready: dict[str, int]) -> list[Routes]:
    failover = memory.target.failover if memory.target else None
    return [after.routes for lost, after in (failover or {}).items() if not ready.get(lost)]


def _reroute(memory: Memory, client: str, weights: dict[str, float], reason: Reason) -> Route:
    retire(memory, client)
    memory.routes[client] = Route(client, weights, reason, memory.next_seq())
    return memory.routes[client]
