"""Runs the estimators. Unlike the stages after it, they keep history of their own, and change it in place."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vsps.control.estimate.boot import BootTimes
from vsps.control.estimate.capacity.readings import Times
from vsps.control.estimate.demand.announced import announced
from vsps.control.estimate.demand.believed import Demand, DemandBeliefs
from vsps.control.estimate.demand.forecast import Forecast, Forecaster, Groups, Horizons
from vsps.control.estimate.demand.groups import groups_of
from vsps.control.estimate.demand.seasonal import SLOT_SECONDS
from vsps.control.estimate.findings import Findings
from vsps.control.estimate.learning import Learning, Traffic
from vsps.control.estimate.pools.learner import PoolFindings, PoolLearner
from vsps.control.estimate.pools.spot import Outlook
from vsps.control.estimate.route_lag import RouteLag
from vsps.control.memory import in_flight_in, routing_in
from vsps.control.observe.observation import Observation
from vsps.control.settings import Policy, Settings
from vsps.control.track.fleet import Fleet
from vsps.control.track.routes import Routes
from vsps.model.loads import Loads
from vsps.model.problem import Problem
from vsps.model.weights import flows_of

# History is counted in spans of one horizon, but of at most this many cycles: slow boots do not slow demand down.
_MOST_SPAN_CYCLES = 10
# Factor on the requests that a shortage makes late when routes are too slow to spread it over the neighbours.
_SLOW_ROUTES_HARM = 1.55
# The same where requests are counted one by one against a percentile. A shortage then makes only some of them late.
_COUNTED_HARM = 0.5
# Counted requests may be bad as far as the percentile allows, up to this many times what `attainment` leaves.
_COUNTED_BUDGET = 10
# Where they are not counted, a datacenter that is short has all its requests late: about this many for each that
# finds no server.
_WHOLE_DATACENTER_HARM = 3


@dataclass(frozen=True)
class Estimates:
    demand: Demand
    forecast: Forecast
    # The config's, with the drain that was learned.
    settings: Settings
    # These are empty where nothing is measured, or learning is off.
    findings: Findings
    boot_seconds: Mapping[str, float]
    route_lag_seconds: float
    # By DC/POOL, where the config has one.
    stated_boot_seconds: Mapping[str, float] = field(default_factory=dict)
    pools: PoolFindings = field(default_factory=PoolFindings)

    def settings_in(self, key: str) -> Settings:
        """With the boot time of that datacenter or pool, which its timeouts follow."""
        seconds = self.boot_seconds.get(key, self.stated_boot_seconds.get(key))
        return self.settings if seconds is None else replace(self.settings, boot_seconds=seconds)


def _error_budget(policy: Policy, counted: bool) -> float:
    """The share of requests that may find no server, as the SLO is measured."""
    missed = 1 - policy.attainment
    if counted and policy.percentile:
        return min(1 - policy.percentile / 100, _COUNTED_BUDGET * missed)
    return missed / _WHOLE_DATACENTER_HARM


def _slowest(boots: Mapping[str, float], fleet: Fleet, usual: float) -> dict[str, float]:
    """By datacenter. Where it has pools, growth may go to any that is in use, or to its own servers."""
    slowest = {name: seconds for name, seconds in boots.items() if "/" not in name}
    for name, keys in fleet.sizes.items() if boots else ():
        in_use = (key for key in keys if key == name or fleet.datacenters[key].supply.servers)
        slowest[name] = max(boots.get(key, usual) for key in in_use)
    return slowest


class Estimator:
    def __init__(self, config: Problem, policy: Policy) -> None:
        self.forecaster, self._demand = Forecaster({}), DemandBeliefs()
        self._before: dict[str, float] | None = None
        self._ever_counted = False
        self._forget()
        self.configure(config, policy)

    def _forget(self) -> None:
        self.learning, self.boot_times, self.route_lag, self.pools = Learning(), BootTimes(), RouteLag(), PoolLearner()

    def configure(self, config: Problem, policy: Policy) -> None:
        self._config, self._policy = config, policy
        zones = {client: policy.time_zones.get(client, "UTC") for client in config.demand_rps}
        if list(zones.items()) != list(self.forecaster.zones.items()):
            old, self.forecaster = self.forecaster, Forecaster(zones)
            self.forecaster.restore(old.clients, old.seasonal.peaks)
            self.forecaster.restore_headroom(old.clients, old.headroom)
        if not policy.settings.learn:
            self._forget()
        self.learning.configure(config, policy.percentile)
        self.pools.configure(config, policy)
        self.boot_times.samples = {dc: kept for dc, kept in self.boot_times.samples.items() if dc in config.all_pools}
        self._groups: tuple[float, Groups] | None = None

    def update(
        self, seen: Observation, fleet: Fleet, routes: Routes, last: Problem, delayed: Collection[str]
    ) -> Estimates:
        """From the cycle before: `last` is its problem, and `delayed` the clients that had a delay everywhere."""
        policy, settings, cycle = self._policy, self._policy.settings, self._policy.cycle_seconds
        learned_boots = self.boot_times.update(fleet.booted_in_seconds, policy) if settings.learn else {}
        boots = _slowest({**policy.boot_seconds, **learned_boots}, fleet, settings.boot_seconds)
        # A report is up to one cycle old, and the next chance to act is one cycle away.
        ahead = np.full(len(seen.demand_rps), settings.boot_seconds + 2 * cycle)
        for place, client in enumerate(self.forecaster.clients) if boots else ():
            if client in routes:
                ahead[place] = max(boots.get(dc, settings.boot_seconds) for dc in routes[client].in_flight) + 2 * cycle
        horizons = Horizons(ahead, 2 * cycle, min(float(ahead.max()), _MOST_SPAN_CYCLES * cycle))
        demand = self._demand.update(
            self._config, policy, seen, routes, horizons.span_seconds, self._recalled(seen.now)
        )

        events = announced(seen.overrides, settings, max([settings.boot_seconds, *boots.values()]), cycle)
        findings = Findings()
        if settings.learn and (seen.measured or self.learning.has_lessons):
            traffic = self._traffic(seen, routes, demand.load_leaps, delayed)
            period, lag = max(policy.report_seconds, settings.boot_seconds / 2), self.route_lag.seconds(cycle)
            boot, has_event = settings.boot_seconds, bool(events.planned_rps)
            times = Times(seen.now, policy.report_seconds, period, boot, lag, settings.recovery, has_event)
            findings = self.learning.update(seen, last, fleet, traffic, times, boots)
        if (lag := self.route_lag.seconds(cycle)) > settings.drain_seconds:
            settings = replace(settings, drain_seconds=lag)

        if self._groups is None or seen.now >= self._groups[0] + horizons.span_seconds:
            self._groups = seen.now, groups_of(last, routing_in(routes), can_share=not lag)
        counted = policy.percentile and any("latency_buckets" in signals for signals in seen.measured.values())
        goal = 1 - (1 - policy.attainment) / ((_SLOW_ROUTES_HARM if lag else 1) * (_COUNTED_HARM if counted else 1))
        fixed = None if settings.headroom == "auto" else settings.headroom
        forecast = self.forecaster.update(
            seen.now, demand.rps, demand.untrusted, horizons, self._groups[1], goal, fixed, demand.leaps, events
        )
        pools = PoolFindings()
        if self._config.pools:
            recovery = max([settings.boot_seconds, *boots.values()]) + 2 * cycle + lag
            # A gap in the reports must not change the budget, and with it the whole mix.
            self._ever_counted |= bool(counted)
            needed, budget = (last, forecast.planned_rps, forecast.headroom), _error_budget(policy, self._ever_counted)
            outlook = Outlook(*needed, routing_in(routes), recovery, not lag, budget)
            pools = self.pools.update(seen, fleet, outlook)
        return Estimates(demand, forecast, settings, findings, learned_boots, lag, policy.boot_seconds, pools)

    def _recalled(self, now: float) -> dict[str, float]:
        """Each client's last peak from before this process started, if that is recent."""
        if self._before is None:
            self._before, peaks = {}, self.forecaster.seasonal.peaks
            if peaks and now - max(peaks) * SLOT_SECONDS < self._policy.settings.cliff_hold:
                pairs = zip(self.forecaster.clients, peaks[max(peaks)].tolist(), strict=True)
                self._before = {client: rps for client, rps in pairs if not math.isnan(rps)}
        return self._before

    def _traffic(
        self, seen: Observation, routes: Routes, leaping: Collection[str], delayed: Collection[str]
    ) -> Traffic:
        """Measured loads where there are some, and else the routed ones where those are certain."""
        loads = {dc: s.load_rps for dc, s in seen.states.items() if s.load_rps is not None}
        if (watched := seen.delivery.watched) is not None:
            # In dry-run and on a standby, traffic follows the routes of whoever acts.
            applied, most_rps = {client: route.weights for client, route in watched.items()}, {}
        else:
            applied = {client: route.applied for client, route in routes.items()}
            routed, most_rps = (
                Loads(self._config, {}, r, seen.demand_rps).load_rps for r in (applied, in_flight_in(routes))
            )
            self.route_lag.update(seen.now, applied, seen.demand_rps, routed, loads, self._policy.cycle_seconds)
            most_rps = {dc: rps for dc, rps in most_rps.items() if dc not in loads}
            unsure = {dc for c, r in routes.items() if c in seen.stale_clients or r.is_unknown for dc in r.in_flight}
            if all(client in applied or not rps for client, rps in seen.demand_rps.items()):
                loads = {dc: rps for dc, rps in routed.items() if dc not in unsure} | loads
        return Traffic(loads | dict.fromkeys(leaping, 0.0), most_rps, flows_of(applied, seen.demand_rps), delayed)
