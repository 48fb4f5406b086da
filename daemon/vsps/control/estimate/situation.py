"""Turns an observation and a forecast into the problems that the solvers and the step work on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from vsps.control.estimate.capacity.server_type import KEEPING_UP
from vsps.control.estimate.delays import with_delays
from vsps.control.estimate.demand.forecast import Forecast
from vsps.control.estimate.estimator import Estimates
from vsps.control.memory import in_flight_in, routing_in
from vsps.control.observe.observation import Observation
from vsps.control.settings import Policy
from vsps.control.track.fleet import Fleet, coming_servers
from vsps.control.track.limits import as_offered, as_overridden, at_most, limited, with_one
from vsps.control.track.routes import Routes
from vsps.model.capacity import Profile, peak_rps_each
from vsps.model.delayed import Delayed
from vsps.model.loads import Loads
from vsps.model.problem import Datacenter, Problem, reusing
from vsps.model.tariff import Tariff
from vsps.model.units import Premiums, in_units, tariff_of, under_tariff
from vsps.model.weights import UNKNOWN


@dataclass(frozen=True)
class Situation:
    # With the demand that is believed, and RTTs that include the datacenters' delays. The next two are as reported.
    observation: Observation
    reported_rps: Mapping[str, float]
    plain_rtt_ms: Mapping[str, Mapping[str, float]]
    fleet: Fleet
    routes: Routes
    estimates: Estimates
    # The config with the capacity models that were learned. Here and below, a datacenter with pools is in units.
    believed: Problem
    # What to plan for: forecast demand, on the servers that can really be had.
    planning: Problem
    # Present demand with no limits on servers, so that a route which is on its way out keeps its reach.
    unlimited: Problem
    # With the limits that the config and the operators set.
    limits: Mapping[str, Datacenter]
    # Clients that no datacenter can serve within the SLA, each with its nearest one.
    stranded: Mapping[str, str]
    # Clients for which every datacenter in reach has too much delay.
    delayed: frozenset[str]
    weight_steps: int | None
    # Like `limits`, but by DC for a datacenter's own servers and by DC/POOL.
    pool_limits: Mapping[str, Datacenter]
    config: Problem

    @cached_property
    def priced(self) -> Problem:
        """The planning problem with its pools: at the sizes that were learned and their real prices."""
        if not self.config.pools:
            return self.planning
        pools = self.config.with_all_pools(self.pool_limits, self.fleet.sizes).datacenters
        planned = self.planning.datacenters
        datacenters = {n: replace(pools[n], capacity=dc.capacity) if dc.tariff else dc for n, dc in planned.items()}
        return replace(self.planning, datacenters=datacenters)

    @property
    def forecast(self) -> Forecast:
        return self.estimates.forecast

    @property
    def delays_ms(self) -> dict[str, float]:
        return self.estimates.findings.delays_ms

    @property
    def impaired(self) -> bool:
        """Whether some datacenter is unhealthy, failing, delayed or short of servers. A drain does not count."""
        seen = self.observation
        reporting = seen.states.keys() - seen.silent_datacenters - seen.overrides.drained
        short = any(self.planning.datacenters[dc].limit < self.limits[dc].limit for dc in reporting)
        return (
            short
            or bool(self.estimates.findings.shunned_ms)
            or not all(state.healthy for state in seen.states.values())
        )

    def recovering_since(self, dc: str) -> float:
        """When its traffic began to return after its last failure, or will."""
        return max(self.fleet.datacenters[dc].recovered_at, self.estimates.findings.ramps_at.get(dc, -math.inf))

    def nearest_usable(self, client: str) -> str | None:
        """By RTT alone, of the datacenters that a plan may give the client."""
        return min(self.planning.usable[client], key=self.plain_rtt_ms[client].__getitem__, default=None)

    def with_real_rtts(self) -> Problem:
        """The planning problem as users know it: a stranded client has its RTT, and a delay is time in the DC."""
        models = {name: dc.capacity for name, dc in self.limits.items()}
        # Clients that are delayed everywhere are planned for as if there were no delay.
        ignored = {name for client in self.delayed for name in self.plain_rtt_ms[client]}
        models |= {name: Delayed(models[name], ms) for name, ms in self.delays_ms.items() if name not in ignored}
        datacenters = {name: replace(dc, capacity=models[name]) for name, dc in self.priced.datacenters.items()}
        return replace(self.planning, datacenters=datacenters, rtt_ms=self.plain_rtt_ms)


def _by_throughput(dc: Datacenter) -> Datacenter:
    """Where no client can meet the SLA, it is no guide to size: servers just have to keep up."""
    return replace(dc, capacity=Profile(((KEEPING_UP * peak_rps_each(dc.capacity), 0.0),)))


def _premiums(key: str, pool: Datacenter, seen: Observation, fleet: Fleet, estimates: Estimates) -> Premiums:
    """Its risk, and a discount on the servers that it has: those that replace them would run beside them for a while.

    Of the many plans that cost about the same, the solvers then find the one that changes least.
    """
    risk, settings = estimates.pools.premiums.get(key, ()), estimates.settings
    if key not in seen.all_states or not (servers := coming_servers(fleet.datacenters[key], seen.all_states[key])):
        return risk
    overlap_seconds = settings.boot_seconds + settings.drain_seconds + settings.scale_down_after_seconds
    discount = pool.cost_per_hour * overlap_seconds / (overlap_seconds + settings.payback_seconds)
    return (*risk, (0, -discount), (servers, discount))


def _with_spare(estimates: Estimates, routes: Routes) -> Mapping[str, float]:
    """The demand to plan for. Spare servers for the loss of spot are planned as more of it."""
    planned, spare = estimates.forecast.planned_rps, estimates.pools.spare
    if not spare:
        return planned
    routing = routing_in(routes)
    return {
        client: rps * (1 + sum(weight * spare.get(dc, 0.0) for dc, weight in routing.get(client, UNKNOWN).items()))
        for client, rps in planned.items()
    }


class SituationBuilder:
    """Reuses the sorted RTT tables for as long as only demand changes."""

    def __init__(self, config: Problem, policy: Policy) -> None:
        self._stated, self._config, self._policy = config, in_units(config), policy
        self._key: object = None
        self._learned = self._planning = self._unlimited = self._config
        self._tariffs: dict[tuple[str, bool], tuple[object, Tariff]] = {}

    def build(self, seen: Observation, fleet: Fleet, routes: Routes, estimates: Estimates) -> Situation:
        believed, plain_rtt_ms, reported_rps = self._believed(estimates), seen.rtt_ms, seen.demand_rps
        if estimates.demand.rps is not reported_rps:
            seen = replace(seen, demand_rps=estimates.demand.rps)
        seen, delayed = with_delays(believed, seen, estimates.findings)
        stated = self._stated.all_pools
        plain = {name: dc for name, dc in believed.datacenters.items() if not dc.tariff}
        pool_limits = {key: as_overridden(key, plain.get(key, dc), seen) for key, dc in stated.items()}
        limits = {
            name: self._in_units(name, dc, pool_limits, fleet) if dc.tariff else pool_limits[name]
            for name, dc in believed.datacenters.items()
        }
        if seen.overrides.handing_back:
            limits |= {name: with_one(limits[name]) for name in fleet.sizes}
        # A silent or draining datacenter keeps the clients that it has, and is offered to no others.
        closed = seen.silent_datacenters | seen.overrides.drained
        followed = in_flight_in(routes) if closed else {}
        staying = {(client, dc) for client, split in followed.items() for dc in split if dc in closed}
        in_use = {dc for _, dc in staying}
        if unheard := limits.keys() - seen.states.keys():
            # One that has routes but has never reported is taken to cope with them.
            loads = Loads(believed, seen.rtt_ms, routing_in(routes), estimates.forecast.planned_rps)
            presumed = {dc: min(max(loads.servers(dc), 1), believed.datacenters[dc].limit) for dc in unheard & in_use}
            presumed = {dc: 0 if dc in seen.out_of_service else presumed.get(dc, 0) for dc in sorted(unheard)}
            fleet = fleet._replace(ready=fleet.ready | presumed, running=fleet.running | presumed)
        offered = {key: as_offered(key, dc, stated[key], seen, fleet) for key, dc in pool_limits.items()}
        for name in fleet.sizes:
            premiums = {key: _premiums(key, offered[key], seen, fleet, estimates) for key in fleet.sizes[name]}
            offered[name] = self._in_units(name, limits[name], offered, fleet, premiums)
        planning = {n: self._available(n, dc, offered[n], seen, fleet, estimates, in_use) for n, dc in limits.items()}
        if (key := (limits, planning, seen.rtt_ms, closed, staying)) != self._key:
            self._key = key
            self._rebuild(planning, seen, closed, staying)
        return Situation(
            seen,
            reported_rps,
            plain_rtt_ms,
            fleet,
            routes,
            estimates,
            believed,
            self._planning.with_demand(_with_spare(estimates, routes)),
            self._unlimited.with_demand(seen.demand_rps),
            limits,
            self._stranded,
            frozenset(delayed),
            self._policy.weight_steps,
            pool_limits,
            self._stated,
        )

    def _believed(self, estimates: Estimates) -> Problem:
        stated, last, found = self._config.datacenters, self._learned.datacenters, estimates.findings.capacity
        models = {name: found[name].model if found else dc.capacity for name, dc in stated.items()}
        if changed := {n: replace(stated[n], capacity=m) for n, m in models.items() if m is not last[n].capacity}:
            self._learned = replace(self._config, datacenters={**last, **changed})
        return self._learned

    def _in_units(
        self,
        name: str,
        dc: Datacenter,
        limits: Mapping[str, Datacenter],
        fleet: Fleet,
        premiums: Mapping[str, Premiums] | None = None,
    ) -> Datacenter:
        """A tariff remembers its mixes, so it stays the same object for as long as it can."""
        sizes, slot = fleet.sizes[name], (name, premiums is None)
        inputs = [(size, limits[key], (premiums or {}).get(key)) for key, size in sizes.items()]
        if slot not in self._tariffs or self._tariffs[slot][0] != inputs:
            self._tariffs[slot] = inputs, tariff_of(limits, sizes, premiums)
        return under_tariff(dc, self._tariffs[slot][1])

    def _available(
        self,
        name: str,
        limits: Datacenter,
        offered: Datacenter,
        seen: Observation,
        fleet: Fleet,
        estimates: Estimates,
        in_use: set[str],
    ) -> Datacenter:
        if name in seen.out_of_service or seen.current_state(name) is None:
            servers = fleet.ready[name] if name in in_use and name not in seen.out_of_service else 0
            return limited(offered, servers, servers)
        if (excess := estimates.demand.excess.get(name)) and limits.max_servers is not None:
            # Unrouted load takes up some of its maximum.
            return at_most(offered, max(limits.limit - self._learned.servers_for(name, excess.local_rps, 0.0), 0))
        return offered

    def _rebuild(
        self, planning: dict[str, Datacenter], seen: Observation, closed: frozenset[str], staying: set[tuple[str, str]]
    ) -> None:
        rtts = dict(seen.rtt_ms)
        for client, table in seen.rtt_ms.items() if closed else ():
            if not closed.isdisjoint(table):
                rtts[client] = {dc: ms for dc, ms in table.items() if dc not in closed or (client, dc) in staying}
        problem = reusing(replace(self._config, datacenters=planning, rtt_ms=rtts), self._planning)
        self._stranded = {}
        for client, usable in problem.usable.items():
            nearest = None if usable else next((dc for dc in problem.allowed[client] if planning[dc].limit), None)
            if nearest:
                # It will be late wherever it goes, but it still needs servers, or it makes others late.
                self._stranded[client] = nearest
        if self._stranded:
            moved = {client: {**rtts[client], dc: 0.0} for client, dc in self._stranded.items()}
            hopeless = set(self._stranded.values()) - {dc for usable in problem.usable.values() for dc in usable}
            resized = {name: _by_throughput(planning[name]) for name in hopeless}
            problem = reusing(replace(problem, rtt_ms=rtts | moved, datacenters=planning | resized), problem)
        unlimited = {name: replace(dc, min_servers=0, max_servers=None) for name, dc in problem.datacenters.items()}
        self._planning, self._unlimited = problem, reusing(replace(problem, datacenters=unlimited), problem)
