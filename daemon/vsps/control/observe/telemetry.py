"""The latest value of every input, with its age. Its size follows the config, not the message rate."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

from vsps.control.observe.clocks import SenderClocks
from vsps.control.observe.observation import SIGNALS, Delivery, FleetState, Measurement, Observation
from vsps.control.observe.overrides import Overrides
from vsps.control.observe.rtts import Rtts
from vsps.control.observe.sources import UNDATED, DemandReports, Total
from vsps.control.settings import Settings
from vsps.model.histogram import LatencyBuckets
from vsps.model.problem import Problem, datacenter_of

# What the guard looks at in a report.
_counts = attrgetter("desired", "ready", "healthy", "floor", "read_only")


class Telemetry:
    """Reports carry the time `at` which they were true. One older than the last is ignored."""

    def __init__(self, problem: Problem, settings: Settings, smooth_rtt: bool = True) -> None:
        self.problem, self.demand, self.rtts = problem, DemandReports(), Rtts(smooth_rtt)
        # The tables of reports are by DC, and by DC/POOL.
        self.states: dict[str, tuple[float, FleetState]] = {}
        # Reports without counts, from a sender beside the scaler.
        self.conditions: dict[str, tuple[float, FleetState]] = {}
        # Those whose `health_url` keeps failing; and those that had no servers, and have not passed a probe since.
        self.failing_probes: set[str] = set()
        self.starting: set[str] = set()
        self.measured: dict[str, dict[str, Measurement]] = {}
        self.clocks = SenderClocks()
        self._costs: dict[str, float] = {}
        # Rises whenever a datacenter's counts or health change.
        self.fleet_version = 0
        self.configure(problem, settings)

    def configure(self, problem: Problem, settings: Settings) -> None:
        """Take a new config, keeping what was measured for the names that remain."""
        old, dcs = self.problem.all_pools, problem.all_pools
        self.problem, self.settings = problem, settings
        self.demand.keep_only(problem.demand_rps)
        self.rtts.configure(problem)
        self.states = {dc: report for dc, report in self.states.items() if dc in dcs}
        self.conditions = {dc: report for dc, report in self.conditions.items() if dc in dcs}
        self.failing_probes &= dcs.keys()
        self.starting &= dcs.keys()
        self.measured = {dc: signals for dc, signals in self.measured.items() if dc in dcs}
        # The config is now the newest word on cost, unless it is unchanged and the datacenter still reports one.
        reported = {dc for dc, (_, state) in self.states.items() if state.cost_per_hour is not None}
        unchanged = {dc for dc in reported if old[dc].cost_per_hour == dcs[dc].cost_per_hour}
        self._costs = {dc: cost for dc, cost in self._costs.items() if dc in unchanged}

    def report_demand(self, client: str, rps: float, at: float, source: str = "") -> bool:
        return self.demand.report(client, rps, at, source, self.settings.stale_seconds)

    def report_rtt(self, client: str, dc: str, ms: float, at: float, smoothed: bool = False) -> None:
        self.rtts.report(client, dc, ms, at, smoothed)

    def report_state(self, dc: str, state: FleetState, at: float) -> None:
        self._keep(self.states, dc, state, at)

    def report_condition(self, dc: str, condition: FleetState, at: float) -> None:
        """Health, load or cost without counts. Most scalers cannot tell these, and may be down with the datacenter."""
        self._keep(self.conditions, dc, condition, at)

    def report_healthy(self, dc: str, at: float) -> None:
        """The sender of the counts says so in as many words. That ends an alarm which nobody repeats, like a will."""
        alarm_at, condition = self.conditions.get(dc, (at, None))
        if condition and not condition.healthy and alarm_at < at - self.settings.stale_seconds:
            self.report_condition(dc, FleetState(0, 0), at)

    def report_probe(self, dc: str, healthy: bool, starting: bool = False) -> None:
        self.fleet_version += 1
        self.failing_probes = self.failing_probes - {dc} if healthy else self.failing_probes | {dc}
        self.starting = self.starting | {dc} if starting else self.starting - {dc}

    def report_signal(self, dc: str, signal: str, value: float | LatencyBuckets, at: float) -> None:
        signals = self.measured.setdefault(dc, {})
        if signal not in signals or at >= signals[signal].at:
            signals[signal] = Measurement(at, value)

    def report_signals(self, dc: str, state: FleetState, at: float) -> None:
        for signal in SIGNALS:
            if (value := getattr(state, signal)) is not None:
                self.report_signal(dc, signal, value, at)
        if state.cost_per_hour is not None and at >= self.states.get(dc, (UNDATED,))[0] - self.settings.stale_seconds:
            self._costs[dc] = state.cost_per_hour

    def _keep(self, table: dict[str, tuple[float, FleetState]], dc: str, state: FleetState, at: float) -> None:
        last_at, last = table.get(dc, (UNDATED, None))
        if at >= last_at:
            table[dc] = at, state
            self.fleet_version += not last or _counts(last) != _counts(state)
            self.report_signals(dc, state, at)

    @property
    def heard_from(self) -> int:
        """How many clients and datacenters have ever reported."""
        return len(self.demand.by_client) + len(self.states)

    @property
    def unhealthy(self) -> set[str]:
        reports = (*self.states.items(), *self.conditions.items())
        return {dc for dc, (_, state) in reports if not state.healthy} | self.failing_probes

    def observe(self, now: float, overrides: Overrides | None = None, delivery: Delivery | None = None) -> Observation:
        fresh_from = now - self.settings.stale_seconds
        totals = {
            client: self.demand.total(client, now, self.settings) or Total(stand_in, UNDATED, UNDATED, UNDATED)
            for client, stand_in in self.problem.demand_rps.items()
        }
        reports, pools = self._with_empty_own(), self.problem.pools
        silent = {key for key in self.problem.all_pools if key not in reports or reports[key][0] < fresh_from}
        measured = {
            dc: current
            for dc, signals in self.measured.items()
            if (current := {signal: kept for signal, kept in signals.items() if kept.at >= fresh_from})
        }
        states = self._merged_states(reports, measured)
        pool_states = {key: self._in_its_datacenter(key, states) for key in pools if key in states}
        return Observation(
            now,
            {client: total.rps for client, total in totals.items()},
            self.rtts.table(),
            {key: state for key, state in states.items() if key not in pools},
            dict(self._costs),
            frozenset(client for client, total in totals.items() if total.oldest < fresh_from),
            frozenset(silent - pools.keys()),
            overrides or Overrides(),
            delivery or Delivery(),
            {key: signals for key, signals in measured.items() if key not in pools},
            {client: (total.oldest_current, total.newest) for client, total in totals.items()},
            frozenset(client for client, total in totals.items() if total.handing_over),
            self.clocks.offsets(fresh_from),
            {client: total.confirmed_rps for client, total in totals.items()},
            pool_states,
            frozenset(key for key in pools if key in silent or datacenter_of(key) in silent),
        )

    def _with_empty_own(self) -> dict[str, tuple[float, FleetState]]:
        """A datacenter that may have no servers of its own needs nobody to say so: its pools speak for it."""
        reports = dict(self.states)
        for name, keys in self.problem.sizes.items():
            if not self.problem.datacenters[name].limit and (times := [reports[k][0] for k in keys if k in reports]):
                reports[name] = max(times), reports[name][1] if name in reports else FleetState(0, 0)
        return reports

    def _in_its_datacenter(self, key: str, states: dict[str, FleetState]) -> FleetState:
        state, name = states[key], datacenter_of(key)
        state = replace(state, ready=0) if name in self.starting else state
        return replace(state, healthy=False) if name in states and not states[name].healthy else state

    def _merged_states(
        self, reports: dict[str, tuple[float, FleetState]], measured: dict[str, dict[str, Measurement]]
    ) -> dict[str, FleetState]:
        """Bad health counts from any sender, until it is taken back."""
        states = {dc: state for dc, (_, state) in reports.items()}
        for dc, (_, condition) in self.conditions.items():
            if not condition.healthy:
                states[dc] = replace(states.get(dc, condition), healthy=False)
        for dc in self.starting & states.keys():
            states[dc] = replace(states[dc], ready=0)
        for dc in sorted(self.failing_probes):
            states[dc] = replace(states.get(dc, FleetState(0, 0)), healthy=False)
        for dc in self.measured.keys() & states.keys():
            current = measured.get(dc, {})
            values: dict[str, Any] = {
                signal: current[signal].value if signal in current else None for signal in SIGNALS
            }
            states[dc] = replace(states[dc], **values)
        return states

    def oldest_ages(self, now: float) -> dict[str, float]:
        """For each kind of input that has a dated report, the age of the oldest one in use."""
        times = {"demand": self.demand.times(), "rtt": self.rtts.times(), "state": (r[0] for r in self.states.values())}
        dated = {kind: [at for at in ats if at != UNDATED] for kind, ats in times.items()}
        return {kind: max(0.0, now - min(ats)) for kind, ats in dated.items() if ats}
