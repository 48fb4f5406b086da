"""The demand that is believed now: each report screened, and then raised by load that no report explains."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from vsps.control.estimate.demand.screening import CliffScreen, LeapScreen, Tick
from vsps.control.estimate.demand.unrouted import Excess, UnroutedLoad
from vsps.control.observe.observation import Observation
from vsps.control.settings import Policy
from vsps.control.track.routes import Routes
from vsps.model.capacity import peak_rps_each
from vsps.model.problem import Problem


class Demand(NamedTuple):
    rps: Mapping[str, float]
    # By client: the bounded demand of each unconfirmed leap, and when the level that is kept after a cliff fades.
    leaps: dict[str, float]
    cliffs: dict[str, float]
    # By datacenter.
    excess: Mapping[str, Excess]
    load_leaps: frozenset[str]
    # Clients whose demand now says nothing about their demand to come.
    untrusted: frozenset[str]


class DemandBeliefs:
    def __init__(self) -> None:
        self._clients: dict[str, tuple[LeapScreen, CliffScreen]] = {}
        self._loads: dict[str, LeapScreen] = {}
        self._unrouted, self._last = UnroutedLoad(), -math.inf

    def update(
        self,
        config: Problem,
        policy: Policy,
        seen: Observation,
        routes: Routes,
        span: float,
        before: Mapping[str, float],
    ) -> Demand:
        """`before` is the demand from before a restart. Without it, a false zero that began meanwhile is believed."""
        server_rps = max(peak_rps_each(dc.capacity) for dc in config.datacenters.values())
        tick, self._last = Tick(seen.now, min((seen.now - self._last) / span, 1.0), server_rps), seen.now
        # A first report is believed up to the config's demand, or what the whole fleet could be carrying.
        ready = {key: state.ready for key, state in seen.all_states.items()}
        fleet_rps = server_rps * sum(config.units(dc, ready) for dc in config.datacenters)
        believed, leaps, cliffs = dict(seen.demand_rps), {}, {}
        for client, rps in seen.demand_rps.items():
            if (at := seen.demand_times.get(client, (seen.now, seen.now))[1]) == -math.inf:
                continue
            if client not in self._clients:
                peak_rps = before.get(client, config.demand_rps[client])
                first_rps = before.get(client, max(peak_rps, fleet_rps))
                cliff = CliffScreen(before.get(client, min(rps, first_rps)))
                self._clients[client] = LeapScreen(peak_rps, first_rps), cliff
            leap, cliff = self._clients[client]
            leap.take(rps, at, tick, seen.confirmed_rps.get(client, math.inf))
            if leap.step_rps:
                believed[client], leaps[client] = leap.believed_rps, leap.step_rps
            elif (level_rps := cliff.believed_rps(rps, tick, policy.settings.cliff_hold)) > rps:
                believed[client], cliffs[client] = level_rps, cliff.fades_at

        loads = {dc: signals["load_rps"] for dc, signals in seen.measured.items() if "load_rps" in signals}
        total_rps = sum(believed.values())
        self._loads = {dc: self._loads.get(dc) or LeapScreen(total_rps, fleet_rps) for dc in loads}
        for dc, (at, rps) in loads.items():
            self._loads[dc].take(rps, at, tick)
        load_leaps = frozenset(dc for dc, screen in self._loads.items() if screen.step_rps)
        measured_rps = {dc: screen.confirmed_rps for dc, screen in self._loads.items()}
        excess, added = self._unrouted.update(
            config, replace(seen, demand_rps=believed), measured_rps, routes, policy.report_seconds
        )
        believed |= {client: believed[client] + rps for client, rps in added.items()}

        # Measured load stands in for a report that is missing or doubted, unless it has leapt itself.
        untrusted = seen.stale_clients.union(cliffs).difference(added).union(leaps, added if load_leaps else ())
        return Demand(
            believed if leaps or cliffs or added else seen.demand_rps, leaps, cliffs, excess, load_leaps, untrusted
        )
