"""How many servers each datacenter needs, for the target and for the traffic that it still has."""

import math
from collections.abc import Collection
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.actions import Reason
from vsps.control.estimate.findings import Bounds
from vsps.control.memory import in_flight_in, routing_in
from vsps.control.observe.situation import Situation
from vsps.control.routing.tracking import Routes, unknown_load
from vsps.control.scaling import tracking
from vsps.control.scaling.tracking import Fleet
from vsps.model.loads import Loads
from vsps.model.plan import Flows, Plan
from vsps.model.problem import MOST_SERVERS
from vsps.model.weights import Routing, flows_of, heavier_in, loads_of


class Required(NamedTuple):
    planned: int
    # Below this, it has to grow.
    wanted: int
    # It may not shrink below this, for the reason `kept_by`.
    keep: int
    kept_by: Reason
    # If set, it may not shrink at all: it may be needed for more than these counts say.
    blocked_by: Reason | None
    # A move is bringing it traffic.
    receiving: bool
    # The steady rise of its load, as a fraction each second.
    rise: float
    # Spare capacity in the plan, as a fraction of its load.
    headroom: float
    # The part of `wanted` that stands in for servers that are missing.
    replacements: int
    # `wanted` is for a trial, and more than the plan needs.
    on_trial: bool


def required_servers(
    situation: Situation, target: Plan, routes: Routes, goal: Routing, fleet: Fleet, panic: Collection[str]
) -> dict[str, Required]:
    """`routes` are those in force once this cycle's changes are out."""
    seen, forecast, unlimited = situation.observation, situation.forecast, situation.unlimited
    routing, in_flight = routing_in(routes), in_flight_in(routes)
    planned_flows = flows_of(goal, forecast.planned_rps)

    def with_target(followed: Routing) -> Loads:
        return Loads(unlimited, unlimited.usable, _larger(planned_flows, flows_of(followed, forecast.routing_rps)))

    routed = with_target(routing)
    draining = routed if in_flight == routing else with_target(in_flight)
    # Spilled traffic goes home once the servers there have booted, and servers ordered for it here would be no sooner.
    since = seen.now - tuning.SPILL_BOOTS * situation.estimates.settings.boot_seconds
    spilled = {c for c, route in routes.items() if route.spilled_at > since and c not in seen.delivery.unapplied}
    staying, passing = routed, draining
    if spilled:
        staying, passing = (with_target({c: w for c, w in r.items() if c not in spilled}) for r in (routing, in_flight))
    rise = loads_of(unlimited, goal, forecast.rise_per_second).load_rps
    demanded, padded = (loads_of(unlimited, goal, rps).load_rps for rps in (seen.demand_rps, forecast.routing_rps))
    receiving = {dc for c, weights in goal.items() if c in routing for dc in heavier_in(weights, routing[c])}
    # Where a route has not been applied, the traffic is not leaving yet.
    not_leaving = {dc for client in seen.delivery.unapplied for dc in in_flight.get(client, ())}
    leaping = (dc for client in situation.estimates.demand.leaps for dc in in_flight.get(client, ()))
    blocked = _spares_not_ready(situation, target, fleet) | dict.fromkeys(leaping, Reason.DEMAND_LEAP)
    blocked |= _failover_room(situation, routing, fleet, panic)
    if target.unserved:
        # With nowhere else to go, an order that is overdue is still the best hope.
        blocked |= {
            name: dc.supply.cause
            for name, dc in fleet.datacenters.items()
            if dc.supply.missing and name not in seen.overrides.drained
        }
    blocked |= unknown_load(routes, seen, unlimited.datacenters) | dict.fromkeys(panic, Reason.PANIC)

    def required(name: str) -> Required:
        limits, state, known = situation.limits[name], seen.states[name], fleet.datacenters[name]
        count = tracking.count(known, state)
        planned = max(target.servers[name], limits.min_servers)
        for_routed, for_draining = routed.servers(name, count), draining.servers(name, count)
        busy = (passing if name in receiving or name in not_leaving else staying).servers(name, count)
        if busy > max(planned, count):
            # A client near the edge of the SLA can need any number of servers; on its way out it gets a bounded one.
            busy = min(busy, 2 * unlimited.servers_for(name, draining.load_rps[name], 0.0, count) + 2)
        # "No count is enough" is no reason to order the most that there can be.
        busy = count if busy > MOST_SERVERS else busy
        for_reported = unlimited.servers_for(name, state.load_rps or 0.0, draining.reach_ms.get(name, 0.0))
        kept_by = Reason.IN_USE
        if for_routed < for_draining >= for_reported:
            kept_by = Reason.ROUTE_UNAPPLIED if name in not_leaving else Reason.DRAINING
        load = routed.load_rps.get(name, 0.0)
        headroom = padded[name] / demanded[name] - 1 if demanded.get(name) else forecast.headroom
        wanted = max(planned, busy)
        if excess := situation.estimates.excess.get(name):
            whole_rps = max(load + excess.local_rps * (1 + headroom), excess.measured_rps * (1 + headroom))
            for_excess = unlimited.servers_for(name, whole_rps, routed.reach_ms.get(name, 0.0), count)
            wanted = max(wanted, for_excess if for_excess <= MOST_SERVERS else count)
        keep = max(wanted if excess else planned, for_draining, for_reported)
        bounds = Bounds() if name in seen.overrides.drained else situation.estimates.findings.bounds.get(name, Bounds())
        on_trial = bounds.wanted > wanted
        if min(bounds.keep, limits.limit) > keep:
            keep, kept_by = min(bounds.keep, limits.limit), Reason.UNPROVEN
        wanted = max(wanted, bounds.wanted)
        # Servers that never become ready come on top of the need. One order stays open to show when they can be had.
        missing = known.supply.missing
        replacements = min(missing, math.ceil(tuning.MOST_REPLACEMENTS * wanted)) if state.ready else 0
        return Required(
            planned,
            min(wanted + replacements, limits.limit),
            max(keep, min(keep + missing if keep else min(missing, name not in seen.overrides.drained), limits.limit)),
            kept_by,
            blocked.get(name),
            name in receiving,
            rise.get(name, 0.0) / load if load else 0.0,
            headroom,
            replacements,
            on_trial,
        )

    return {name: required(name) for name in situation.limits if name in seen.states}


def _larger(first: Flows, second: Flows) -> Flows:
    merged = dict(first)
    for client, split in second.items():
        other = first.get(client, {})
        merged[client] = other | {dc: rps for dc, rps in split.items() if rps > other.get(dc, 0.0)}
    return merged


def _failover_room(situation: Situation, routing: Routing, fleet: Fleet, panic: Collection[str]) -> dict[str, Reason]:
    """In a panic, the datacenters that could take that traffic, or take other traffic to make room for it."""
    if not panic:
        return {}
    usable = situation.unlimited.usable
    near = {dc for client, weights in routing.items() if any(dc in panic for dc in weights) for dc in usable[client]}
    near -= set(panic)
    near |= {dc for client, weights in routing.items() if not near.isdisjoint(weights) for dc in usable[client]}
    return {dc: Reason.FAILOVER_ROOM for dc in near - situation.observation.overrides.drained if fleet.ready[dc]}


def _spares_not_ready(situation: Situation, target: Plan, fleet: Fleet) -> dict[str, Reason]:
    """With redundancy, the neighbours of a datacenter that is short of its plan stand in for its spares."""
    short = {dc for dc, servers in target.servers.items() if fleet.ready[dc] < servers}
    if not (short and situation.unlimited.redundancy):
        return {}
    shared = (usable for usable in situation.unlimited.usable.values() if not short.isdisjoint(usable))
    return {dc: Reason.SPARES_NOT_READY for usable in shared for dc in usable}
