"""How many servers each datacenter needs: for the target, and for the traffic that it still has."""

import math
from collections.abc import Collection
from typing import NamedTuple

from vsps.control.actions import Reason
from vsps.control.estimate.demand.headroom import LEAST_HEADROOM
from vsps.control.estimate.situation import Situation
from vsps.control.memory import in_flight_in, routing_in
from vsps.control.scaling.mix import by_pool
from vsps.control.scaling.sizing import Needs, Sizing
from vsps.control.scaling.window import MOST_MARGIN, margin_share
from vsps.control.track.fleet import count
from vsps.control.track.routes import Routes, unknown_load
from vsps.model.loads import Loads
from vsps.model.plan import Plan
from vsps.model.problem import MOST_SERVERS, datacenter_of
from vsps.model.weights import Routing, flows_of, heavier_in, loads_of, routing_of

# Boots for which traffic that was spilled onto a neighbour is expected to go home again. Servers that were ordered for
# it there would be ready no sooner than those at home.
_SPILL_BOOTS = 3


class _Traffic(NamedTuple):
    """The load on every datacenter, in each of the ways that it counts."""

    # On the target's routes: now; that or what is announced and due; that with the headroom; at the horizon; that with
    # the headroom; and its rise each second.
    now: Loads
    due: Loads
    padded: Loads
    expected: Loads
    planned: Loads
    rise: Loads
    # The larger of the goal's planned load and the padded load: on the routes in force, on those and the ones that
    # still drain, and on the routes that servers are ordered for.
    routed: Loads
    draining: Loads
    lasting: dict[str, Loads]
    # Datacenters that a move brings traffic, and those whose traffic cannot leave before a route is applied.
    receiving: Collection[str]
    not_leaving: Collection[str]


def required_servers(
    situation: Situation, target: Plan, routes: Routes, goal: Routing, panic: Collection[str]
) -> tuple[dict[str, Sizing], dict[str, Sizing]]:
    """By DC and DC/POOL; and in units, the totals of the datacenters that have pools.

    `routes` are those in force once this cycle's changes are out.
    """
    seen, demand = situation.observation, situation.estimates.demand
    traffic, blocks = _traffic(situation, target, routes, goal), _blocks(situation, target, routes, panic)
    # Growth for a leap, or for a failure that has only just been reported, may have to be called off.
    failures = (dc.unhealthy_since for dc in situation.fleet.datacenters.values() if dc.unhealthy_since is not None)
    new_failure = any(at > seen.now - situation.estimates.settings.stale_seconds for at in failures)
    leaping = demand.load_leaps.union(*(goal.get(client, ()) for client in demand.leaps))
    required = {
        name: _sizing(situation, name, target, traffic, blocks.get(name), new_failure or name in leaping)
        for name in situation.limits
        if name in seen.states
    }
    totals = {name: required[name] for name in situation.fleet.sizes if name in required}
    for name, total in totals.items():
        required |= by_pool(situation, name, total, name in blocks)
    return required, totals


def _sizing(
    situation: Situation, name: str, target: Plan, traffic: _Traffic, blocked_by: Reason | None, unconfirmed: bool
) -> Sizing:
    seen, estimates, problem = situation.observation, situation.estimates, situation.unlimited
    limits, state, known = situation.limits[name], seen.states[name], situation.fleet.datacenters[name]
    has_pools, drained = name in situation.fleet.sizes, name in seen.overrides.drained
    servers = situation.fleet.running[name] if has_pools else count(known, state)
    loads = (each.load_rps.get(name, 0.0) for each in traffic[:6])
    now_rps, due_rps, padded_rps, expected_rps, planned_rps, rise_rps = loads
    headroom = padded_rps / due_rps - 1 if due_rps else estimates.forecast.headroom

    def servers_for(rps: float, reach_ms: float) -> int:
        # "No count is enough" is no reason to order the most that there can be.
        needed = problem.servers_for(name, rps, reach_ms, servers)
        return needed if needed <= MOST_SERVERS else servers

    # The needs that order servers. The largest counts.
    lasting, for_measured = traffic.lasting[name], 0
    load_rps = lasting.load_rps.get(name, 0.0)
    for_routes = servers_for(load_rps, lasting.reach_ms.get(name, 0.0))
    if for_routes > servers:
        # A client near the edge of the SLA can need any number of servers; on its way out it gets a bounded one.
        for_routes = min(for_routes, 2 * servers_for(load_rps, 0.0) + 2)
    if excess := estimates.demand.excess.get(name):
        routed_rps, factor = traffic.routed.load_rps.get(name, 0.0), 1 + headroom
        whole_rps = max(routed_rps + excess.local_rps * factor, excess.measured_rps * factor)
        for_measured = servers_for(whole_rps, traffic.routed.reach_ms.get(name, 0.0))
    for_trial, unproven = (0, 0) if drained else estimates.findings.bounds.get(name, (0, 0))
    needs = Needs(max(target.servers[name], limits.min_servers), for_routes, for_measured, for_trial)

    # Servers that never become ready come on top, up to half as many again. Where an order cannot be filled, a
    # larger one would not help. With pools, such servers are not counted in the first place.
    missing, futile = 0 if has_pools else known.supply.lacking, known.supply.no_stock.value or name in seen.unscalable
    replacements = min(missing, math.ceil(max(needs) / 2)) if state.ready and not futile else 0

    # The floors that only keep servers. The highest counts, and the first of those is the reason that is shown.
    for_reported = servers_for(state.load_rps or 0.0, traffic.draining.reach_ms.get(name, 0.0))
    leaving = Reason.ROUTE_UNAPPLIED if name in traffic.not_leaving else Reason.DRAINING
    floors = (
        (max(needs.plan, for_measured, traffic.routed.servers(name, servers), for_reported), Reason.IN_USE),
        (traffic.draining.servers(name, servers), leaving),
        (min(max(for_trial, unproven), limits.limit), Reason.UNPROVEN),
    )
    floor, reason = max(floors, key=lambda each: each[0])
    if floor:
        # Missing servers carry nothing, so they come on top here too.
        floor = max(floor, min(floor + missing, limits.limit))
    elif missing and not drained:
        # One order stays open, to show when servers can be had again.
        floor = min(1, limits.limit)
    if blocked_by:
        floor, reason = max(floor, servers, state.setting), blocked_by

    wavering = max(headroom - LEAST_HEADROOM, 0.0) if estimates.settings.headroom == "auto" else 0.0
    margin = margin_share(max(needs), wavering, rise_rps / (planned_rps or math.inf), estimates.settings)
    # Where new servers are slow, each growth costs good requests, so it pays to make fewer.
    margin = max(margin, 0.7 * MOST_MARGIN) if name in estimates.findings.cold else margin
    return Sizing(
        current=servers,
        now_rps=now_rps,
        expected_rps=expected_rps,
        planned_rps=planned_rps,
        reach_ms=traffic.planned.reach_ms.get(name, 0.0),
        needs=needs,
        replacements=replacements,
        wanted=min(max(needs) + replacements, limits.limit),
        relied_on=math.ceil(min(max(needs), limits.limit) / (1 + headroom / 2)),
        floor=floor,
        floor_reason=reason,
        margin_share=margin,
        receiving=name in traffic.receiving,
        unconfirmed=unconfirmed,
    )


def _traffic(situation: Situation, target: Plan, routes: Routes, goal: Routing) -> _Traffic:
    seen, forecast, problem = situation.observation, situation.forecast, situation.unlimited
    routing, in_flight, planned_flows = routing_in(routes), in_flight_in(routes), flows_of(goal, forecast.planned_rps)

    def with_goal(followed: Routing, left_out: Collection[str] = ()) -> Loads:
        flows = dict(planned_flows)
        for client, split in flows_of(followed, forecast.padded_rps).items():
            if client not in left_out:
                planned = flows.get(client, {})
                flows[client] = planned | {dc: rps for dc, rps in split.items() if rps > planned.get(dc, 0.0)}
        return Loads(problem, problem.usable, flows)

    routed = with_goal(routing)
    draining = routed if in_flight == routing else with_goal(in_flight)
    since = seen.now - _SPILL_BOOTS * situation.estimates.settings.boot_seconds
    spilled = {c for c, route in routes.items() if route.spilled_at > since and c not in seen.delivery.unapplied}
    staying, passing = (with_goal(routing, spilled), with_goal(in_flight, spilled)) if spilled else (routed, draining)
    receiving = {dc for c, weights in goal.items() if c in routing for dc in heavier_in(weights, routing[c])}
    not_leaving = {dc for client in seen.delivery.unapplied for dc in in_flight.get(client, ())}
    # Traffic that drains gets new servers only where it takes up the room of a move, or cannot leave yet.
    lasting = {name: passing if name in receiving or name in not_leaving else staying for name in problem.datacenters}
    demands = (
        seen.demand_rps,
        forecast.padded_rps,
        forecast.expected_rps,
        forecast.planned_rps,
        forecast.rise_per_second,
    )
    weights = routing_of(target.routes)
    now, padded, expected, planned, rise = (loads_of(problem, weights, rps) for rps in demands)
    announced = {client: max(rps, seen.demand_rps[client]) for client, rps in forecast.announced.due_rps.items()}
    due = loads_of(problem, weights, {**seen.demand_rps, **announced}) if announced else now
    return _Traffic(now, due, padded, expected, planned, rise, routed, draining, lasting, receiving, not_leaving)


def _blocks(situation: Situation, target: Plan, routes: Routes, panic: Collection[str]) -> dict[str, Reason]:
    """The datacenters that may be needed for more than any count says, and so may not shrink at all."""
    seen, problem, fleet, blocks = situation.observation, situation.unlimited, situation.fleet, dict[str, Reason]()
    usable, drained = problem.usable, seen.overrides.drained
    # With redundancy, the neighbours of a datacenter that is short of its plan stand in for its spares.
    if problem.redundancy and (short := {dc for dc, servers in target.servers.items() if fleet.ready[dc] < servers}):
        blocks |= {dc: Reason.SPARES_NOT_READY for dcs in usable.values() if not short.isdisjoint(dcs) for dc in dcs}
    for client in situation.estimates.demand.leaps.keys() & routes.keys():
        blocks |= dict.fromkeys(routes[client].in_flight, Reason.DEMAND_LEAP)
    # In a panic, those that could take its traffic, or take other traffic to make room for it.
    near = set(panic)
    for _ in range(2 if panic else 0):
        near |= {dc for c, route in routes.items() if not near.isdisjoint(route.action.weights) for dc in usable[c]}
    blocks |= {dc: Reason.FAILOVER_ROOM for dc in near - drained if fleet.ready[dc]}
    # With nowhere else to go, an order that is overdue is still the best hope.
    for name, dc in fleet.datacenters.items() if target.unserved else ():
        if dc.supply.lacking and datacenter_of(name) not in drained:
            blocks[datacenter_of(name)] = Reason.NO_STOCK if dc.supply.no_stock.value else dc.supply.cause
    return blocks | unknown_load(routes, seen, problem.datacenters) | dict.fromkeys(panic, Reason.PANIC)
