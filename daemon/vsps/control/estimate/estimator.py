"""Runs the estimators. Unlike the stages after it, they keep history of their own, and change it in place."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.boot import BootTimes
from vsps.control.estimate.findings import Capacity, Findings
from vsps.control.estimate.forecast import Forecast, Forecaster, Groups, Horizons
from vsps.control.estimate.learning import Learning, Routed
from vsps.control.estimate.pools import groups_of
from vsps.control.estimate.readings import Times
from vsps.control.estimate.route_lag import RouteLag
from vsps.control.estimate.screening import DemandScreen, Screened
from vsps.control.estimate.seasonal import SLOT_SECONDS
from vsps.control.estimate.unrouted import Excess, UnroutedLoad
from vsps.control.memory import Memory
from vsps.control.observe.observation import Observation
from vsps.control.settings import Policy, Settings
from vsps.model.capacity import peak_rps_each
from vsps.model.loads import Loads
from vsps.model.problem import Problem
from vsps.model.weights import flows_of


@dataclass(frozen=True)
class Estimates:
    # The demand that is believed, which is the reported one unless that leapt, fell or is less than the measured load.
    demand: Screened
    excess: Mapping[str, Excess]
    forecast: Forecast
    # The config's, with the boot time and the drain that were learned.
    settings: Settings
    # These tables are empty where nothing is measured, or learning is off.
    findings: Findings = field(default_factory=Findings)
    boot_seconds: Mapping[str, float] = field(default_factory=dict)
    route_lag_seconds: float = 0.0

    @property
    def capacity(self) -> Mapping[str, Capacity]:
        return self.findings.capacity

    @cached_property
    def shunned_ms(self) -> dict[str, float]:
        """What each datacenter adds to its RTTs. One that fails, or is late at any load, is out of every reach."""
        return self.delays_ms | dict.fromkeys((*self.findings.failing, *sorted(self.findings.beyond_cure)), math.inf)

    @property
    def delays_ms(self) -> dict[str, float]:
        return {name: dc.delay_ms for name, dc in self.capacity.items() if dc.delay_ms}


class Estimator:
    def __init__(self, config: Problem, policy: Policy) -> None:
        self.forecaster, self._screen, self._unrouted = Forecaster({}), DemandScreen([]), UnroutedLoad()
        self._started = False
        self.learning, self.boot_times, self.route_lag = Learning(), BootTimes(), RouteLag()
        self.configure(config, policy)

    def configure(self, config: Problem, policy: Policy) -> None:
        self._config, self._policy = config, policy
        zones = {client: policy.time_zones.get(client, "UTC") for client in config.demand_rps}
        if list(zones.items()) != list(self.forecaster.zones.items()):
            old, self.forecaster = self.forecaster, Forecaster(zones)
            self.forecaster.restore(old.clients, old.seasonal.peaks)
            self.forecaster.restore_headroom(old.clients, old.headroom)
            screen, self._screen = self._screen, DemandScreen(list(zones))
            self._screen.carry_over(screen)
        self._server_rps = max(peak_rps_each(dc.capacity) for dc in config.datacenters.values())
        if not policy.settings.learn:
            self.learning, self.boot_times, self.route_lag = Learning(), BootTimes(), RouteLag()
        self.learning.configure(config, policy.percentile)
        self.boot_times.samples = {dc: kept for dc, kept in self.boot_times.samples.items() if dc in config.datacenters}
        self._groups: tuple[float, Groups] | None = None

    def update(
        self, seen: Observation, memory: Memory, unlimited: Problem | None, delayed: Collection[str]
    ) -> Estimates:
        """From the cycle before: `unlimited` is its problem, and `delayed` the clients that had a delay everywhere."""
        policy, settings, cycle = self._policy, self._policy.settings, self._policy.cycle_seconds
        findings, boot_seconds, lag = Findings(), {}, 0.0
        if settings.learn:
            boot_seconds = self.boot_times.update(seen, settings.boot_seconds, cycle)
            running = [
                boot_seconds.get(dc, settings.boot_seconds) for dc, state in seen.states.items() if state.desired
            ]
            boot = max(running, default=settings.boot_seconds)
            if seen.measured or self.learning.has_lessons:
                findings = self._learn(seen, memory, delayed, boot)
            lag = self.route_lag.seconds(cycle)
            drain = max(settings.drain_seconds, lag)
            if (boot, drain) != (settings.boot_seconds, settings.drain_seconds):
                settings = replace(settings, boot_seconds=boot, drain_seconds=drain)

        # A report is up to one cycle old, and the next chance to act is one cycle away.
        ahead = settings.boot_seconds + 2 * cycle
        horizons = Horizons(ahead, 2 * cycle, min(ahead, tuning.MOST_SPAN_CYCLES * cycle))
        if self._groups is None or seen.now >= self._groups[0] + horizons.boot_seconds:
            self._groups = seen.now, groups_of(unlimited or self._config, memory.routing, can_share=not lag)
        counted = policy.percentile and any("latency_buckets" in signals for signals in seen.measured.values())
        harm = (tuning.SLOW_ROUTES_HARM if lag else 1) * (tuning.COUNTED_HARM if counted else 1)
        goal = 1 - (1 - policy.attainment) / harm
        fixed = None if settings.headroom == "auto" else settings.headroom
        demand = self._screened(seen, horizons.span_seconds)
        excess, added = self._unrouted.update(
            self._config, replace(seen, demand_rps=demand.demand_rps), memory, self._window
        )
        if added:
            demand = demand._replace(demand_rps={c: rps + added.get(c, 0.0) for c, rps in demand.demand_rps.items()})
        untrusted = seen.stale_clients.union(demand.cliffs) - added.keys() | demand.leaps.keys()
        # Clients retry what fails, so demand that meets many errors says nothing about the demand to come.
        if erring := {dc for dc, share in seen.failed_shares.items() if share > tuning.RETRIED_ERRORS}:
            shares = seen.failed_shares
            met = ((c, sum(w * shares[dc] for dc, w in ws.items() if dc in erring)) for c, ws in memory.routing.items())
            untrusted |= {client for client, share in met if share > tuning.RETRIED_ERRORS}
        forecast = self.forecaster.update(
            seen.now, demand.demand_rps, untrusted, horizons, self._groups[1], goal, fixed, demand.leaps
        )
        return Estimates(demand, excess, forecast, settings, findings, boot_seconds, lag)

    @property
    def _window(self) -> float:
        """The longest time that a report is taken to cover."""
        return max(tuning.REPORT_WINDOW_CYCLES * self._policy.cycle_seconds, self._policy.settings.stale_seconds / 2)

    def _screened(self, seen: Observation, span: float) -> Screened:
        if not self._started:
            self._started, peaks = True, self.forecaster.seasonal.peaks
            if peaks and seen.now - max(peaks) * SLOT_SECONDS < self._policy.settings.cliff_hold:
                self._screen.recall(peaks[max(peaks)].astype(float))
        # A first report is believed up to the config's demand, or what the whole fleet could be carrying.
        carried = self._server_rps * sum(state.ready for state in seen.states.values())
        first = np.maximum(np.fromiter(self._config.demand_rps.values(), float), carried)
        return self._screen.update(seen, first, self._server_rps, span, self._policy.settings.cliff_hold)

    def _learn(self, seen: Observation, memory: Memory, delayed: Collection[str], boot: float) -> Findings:
        settings, cycle = self._policy.settings, self._policy.cycle_seconds
        loads = {dc: state.load_rps for dc, state in seen.states.items() if state.load_rps is not None}
        most_rps: dict[str, float] = {}
        applied = {c: r.applied if c in seen.delivery.unapplied else r.action.weights for c, r in memory.routes.items()}
        if seen.delivery.watched is not None:
            applied = {c: route.weights for c, route in seen.delivery.watched.items()}
        flows = flows_of(applied, seen.demand_rps)
        # In dry-run and on a standby, the memory's routes need not be the ones that traffic follows.
        if seen.delivery.watched is None:
            routed = Loads(self._config, {}, flows).load_rps
            self.route_lag.update(seen.now, applied, seen.demand_rps, routed, loads, cycle)
            # While a route changes, the load lies somewhere up to that of the old and the new one together.
            if any(route.draining for route in memory.routes.values()):
                most_rps = Loads(self._config, {}, flows_of(memory.in_flight, seen.demand_rps)).load_rps
                most_rps = {dc: rps for dc, rps in most_rps.items() if dc not in loads}
            unknown = (
                r for c, r in memory.routes.items() if c in seen.stale_clients or not all(o.weights for o in r.draining)
            )
            unsure = {dc for route in unknown for dc in route.in_flight}
            if all(client in applied or not rps for client, rps in seen.demand_rps.items()):
                loads = {dc: rps for dc, rps in routed.items() if dc not in unsure} | loads
        times = Times(seen.now, self._window, boot, self.route_lag.seconds(cycle), settings.recovery)
        recovered_at = {name: dc.recovered_at for name, dc in memory.datacenters.items()}
        return self.learning.update(seen, Routed(loads, most_rps, flows, delayed, recovered_at), times)
