"""The one check before every write, first try or retry. It holds both invariants against the newest observation:

1. No action removes servers that present or draining routes need.
2. No route change overloads ready servers, unless the step found that no routing fits them.

Why that is enough for a move. A datacenter is safe while `load <= capacity(ready)`, where its load counts each
client at the largest share that any route not yet drained gives it. A move changes one side of that at a time:

    grow     raises `ready`, and only once a report shows the servers. An order alone counts for nothing.
    shift    raises the receiver's load, and is let out only if the sum still fits its ready servers. The sender's
             load does not fall yet, because traffic may follow either route, in any mix of routers.
    drain    lowers the sender's load, `drain_seconds` after the new route is applied everywhere. It is no write.
    shrink   lowers `ready` from the moment that it is decided, whatever reports say, and is let out only if the load
             still fits.

So a step that could break the inequality counts from before it is written, and one that eases it only after it has
been observed. No check relies on another write arriving, and any step may be lost, repeated or cut short by a crash.

With pools, `ready` is the datacenter's total. Replacing one pool with another is then a grow and a shrink.

A failover is the exception: its datacenter is unsafe already, so it cannot wait for old routes to drain. Its routes are
judged together, on the loads after all of them, and one that is refused makes no room for the rest.

The guard only says yes or no. What replaces a refused action is decided by the next step.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property

from vsps.control.actions import Action, Reason, Route, Scale
from vsps.control.estimate.trials.outcomes import is_news
from vsps.control.memory import Basis, DatacenterMemory, Memory
from vsps.control.observe.observation import FleetState, Observation
from vsps.control.scaling.ceiling import adds_cost, counts_of, is_over
from vsps.control.track.fleet import assured_servers, coming_servers, ready_servers, units_of, usable_servers
from vsps.control.track.limits import as_overridden
from vsps.control.track.routes import unknown_load
from vsps.model.loads import Loads
from vsps.model.problem import Problem, datacenter_of
from vsps.model.weights import Routing, Weights, heavier_in, same_weights


def _existing_servers(dc: DatacenterMemory, state: FleetState) -> int:
    return min(coming_servers(dc, state), state.billed)


class Guard:
    def __init__(self, config: Problem, memory: Memory, seen: Observation) -> None:
        self._config, self._memory, self._seen = config, memory, seen
        # By identity. Outlets write side by side, each with a batch of its own.
        self._batches: dict[int, tuple[Sequence[Route], Loads]] = {}

    def refusal(self, action: Action, replaced: Weights | None = None, batch: Sequence[Route] = ()) -> Reason | None:
        """Why the write may not be made.

        `replaced` are the weights in force, where the outlet knows them. `batch` are the routes that the
        outlet is writing along with it.
        """
        basis = self._memory.basis
        if self._seen.overrides.paused:
            return Reason.PAUSED
        if basis is None or basis.overrides != self._seen.overrides:
            return Reason.OUTDATED
        if isinstance(action, Scale):
            return self._scale(action, basis)
        return self._route(action, replaced, basis, lambda dc, ready: self._after(batch).fits(dc, ready))

    def _scale(self, action: Scale, basis: Basis) -> Reason | None:
        key, name, seen = action.datacenter, datacenter_of(action.datacenter), self._seen
        known, state = self._memory.datacenters.get(key), seen.current_state(key)
        if known is None or known.command is None or known.command.action.servers != action.servers:
            return Reason.OUTDATED
        if state is None or not (state.healthy or (name in basis.panic and not action.shrinks(state.setting))):
            return Reason.STATE_UNKNOWN if state is None else Reason.UNHEALTHY
        if state.read_only:
            return Reason.OUTDATED
        limits = as_overridden(key, self._config.all_pools[key], seen)
        if not limits.min_servers <= action.servers <= limits.limit:
            return Reason.LIMIT
        if adds_cost(action.servers, state.desired, limits) and self._over_ceiling:
            return Reason.COST_CEILING
        if not action.shrinks(state.setting):
            return None
        if seen.overrides.shrink_paused:
            return Reason.SHRINK_PAUSED
        if name in self._unknown_load:
            return self._unknown_load[name]
        load_rps = seen.states[name].load_rps or 0.0
        reported = self._problem.servers_for(name, load_rps, self._in_flight.reach_ms.get(name, 0.0))
        if max(self._in_flight.servers(name), reported) > self._left_after(action, state):
            return Reason.IN_USE
        # Errors have begun since, which more servers may be needed for.
        if is_news(seen.failed_shares.get(name, 0.0), basis.failed.get(name, 0.0)):
            return Reason.OUTDATED
        # Someone has added servers since, or traffic is about to need another place.
        if state.setting > action.previous or seen.out_of_service - basis.out_of_service or name in self._refuges:
            return Reason.OUTDATED
        # Servers that have become ready since can take traffic that has no good place.
        before = basis.ready[name] if name not in basis.sizes else 0
        arrived = min(state.ready, state.desired, action.previous) > max(before, action.servers)
        return Reason.OUTDATED if arrived and seen.out_of_service and (basis.panic or basis.overloaded) else None

    def _left_after(self, shrink: Scale, state: FleetState) -> float:
        """What the datacenter keeps. With pools, that is its total after all shrinks that are decided."""
        name = datacenter_of(shrink.datacenter)
        if name not in self._basis.sizes:
            return shrink.servers
        if shrink.servers >= state.billed:
            # It takes back orders that were never filled, and no server.
            return math.inf
        silent = self._seen.silent_pools
        sizes = {name: {key: size for key, size in self._basis.sizes[name].items() if key not in silent}}
        # Ready servers may only make way for others that are ready.
        counted = assured_servers if shrink.servers < state.ready else _existing_servers
        return units_of(name, sizes, self._memory.datacenters, self._seen, counted)

    def _units(self, name: str, servers_of: Callable[[DatacenterMemory, FleetState], int]) -> int:
        return units_of(name, self._basis.sizes, self._memory.datacenters, self._seen, servers_of)

    def _route(
        self, action: Route, replaced: Weights | None, basis: Basis, fits_after: Callable[[str, int], bool]
    ) -> Reason | None:
        known, config = self._memory.routes.get(action.client), self._config
        if known is None or not same_weights(known.action.weights, action.weights):
            return Reason.OUTDATED
        only = config.only.get(action.client, config.datacenters)
        for dc in heavier_in(action.weights, known.applied if replaced is None else replaced):
            if dc not in only or dc not in config.datacenters:
                return Reason.NOT_ALLOWED
            ready = self._ready[dc]
            if known.gradual:
                if self._seen.current_state(dc) is None:
                    return Reason.STATE_UNKNOWN
                ready = min(ready, self._units(dc, assured_servers))
                # Even in a panic, a planned step is not one of the routes that may use an unhealthy datacenter.
                fits = ready > 0 and dc not in self._seen.out_of_service and self._in_flight.fits(dc, ready)
            else:
                fits = fits_after(dc, ready) or (dc in basis.overloaded and ready >= basis.ready[dc])
            if not fits:
                return Reason.UNHEALTHY if dc in self._seen.out_of_service else Reason.NO_ROOM
        return None

    def _after(self, batch: Sequence[Route]) -> Loads:
        """The loads once the batch is written. A client whose route is refused makes no room for the others."""
        if id(batch) not in self._batches:
            routing = dict(self._memory.routing)
            going = {route.client: route for route in batch if route.client in routing}
            loads = self._as_decided(routing)
            while refused := self._refused(going, loads):
                for client in refused:
                    del going[client]
                    routing[client] = self._memory.routes[client].widest_sent
                loads = self._as_decided(routing)
            self._batches[id(batch)] = batch, loads
        return self._batches[id(batch)][1]

    def _refused(self, routes: Mapping[str, Route], after: Loads) -> list[str]:
        """Those that some outlet may refuse, whichever of the earlier routes it holds."""
        fits, known = cache(after.fits), self._memory.routes
        return [c for c, route in routes.items() if self._route(route, known[c].narrowest_sent, self._basis, fits)]

    @cached_property
    def _basis(self) -> Basis:
        assert self._memory.basis
        return self._memory.basis

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._config.sla_ms, self._basis.datacenters, {}, {})

    @cached_property
    def _ready(self) -> dict[str, int]:
        panic = self._basis.panic
        ready = {dc: self._units(dc, ready_servers if dc in panic else usable_servers) for dc in self._seen.states}
        return {**self._basis.ready, **ready}

    @cached_property
    def _over_ceiling(self) -> bool:
        if (ceiling := self._basis.max_cost_per_hour) is None:
            return False
        limits = {name: as_overridden(name, dc, self._seen) for name, dc in self._config.all_pools.items()}
        return is_over(ceiling, counts_of(self._memory.datacenters, self._seen), limits)

    @cached_property
    def _unknown_load(self) -> dict[str, Reason]:
        return unknown_load(self._memory.routes, self._seen, self._config.datacenters)

    @cached_property
    def _in_flight(self) -> Loads:
        return self._loads(self._memory.in_flight, self._seen.demand_rps)

    def _as_decided(self, routing: Routing) -> Loads:
        """Demand that has risen since the step must not hold back a failover, or a steady rise would do so for ever."""
        then = self._basis.demand_rps
        return self._loads(routing, {c: min(rps, then[c]) for c, rps in self._seen.demand_rps.items()})

    @cached_property
    def _refuges(self) -> set[str]:
        """The datacenters that could take traffic from one that has become overloaded since the step."""
        routing = self._memory.routing
        loads = self._loads(routing, self._seen.demand_rps)
        short = {dc for dc, ready in self._ready.items() if not loads.fits(dc, ready)} - self._basis.overloaded
        return {dc for c, weights in routing.items() if not short.isdisjoint(weights) for dc in self._within_sla(c)}

    @cached_property
    def _farthest_ms(self) -> dict[str, float]:
        """Unlike a problem's, it covers datacenters whose limit is 0: they may still have servers and traffic."""
        return {name: self._config.sla_ms - dc.least_budget_ms for name, dc in self._basis.datacenters.items()}

    def _within_sla(self, client: str, among: Weights | None = None) -> dict[str, float]:
        rtts, farthest_ms = self._seen.rtt_ms[client], self._farthest_ms
        only = self._config.only.get(client, farthest_ms)
        return {
            dc: rtts[dc]
            for dc in (rtts if among is None else among)
            if dc in only and rtts.get(dc, math.inf) <= farthest_ms.get(dc, -math.inf)
        }

    def _loads(self, routing: Routing, demand_rps: Mapping[str, float]) -> Loads:
        """Only the RTTs of the routes are looked at, which is far quicker than `Problem.usable`."""
        rtts = {client: self._within_sla(client, weights) for client, weights in routing.items()}
        return Loads(self._problem, rtts, routing, demand_rps)
