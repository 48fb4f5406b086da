"""The latest value of every input, with its age. Its size follows the config, not the message rate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from vsps.control.observe.overrides import Orders
from vsps.control.settings import Settings
from vsps.model.problem import Problem

# The time of a report whose age cannot be known.
UNDATED = -math.inf
MOST_SOURCES = 1000
_RTT_SAMPLES = 5
# An RTT estimate stands still within these bands; rises count sooner because they threaten the SLA.
_RTT_RISE_MS, _RTT_FALL_MS = 0.5, 1.5


@dataclass(frozen=True)
class FleetState:
    desired: int
    ready: int
    healthy: bool = True
    load_rps: float | None = None
    cost_per_hour: float | None = None


@dataclass(frozen=True)
class Observation:
    """What is known at one moment. Stale inputs keep their last value and are listed as stale."""

    now: float
    demand_rps: Mapping[str, float]
    rtt_ms: Mapping[str, Mapping[str, float]]
    states: Mapping[str, FleetState]
    prices: Mapping[str, float] = field(default_factory=dict)
    stale_clients: frozenset[str] = frozenset()
    silent_datacenters: frozenset[str] = frozenset()
    orders: Orders = field(default_factory=Orders)
    unapplied_routes: frozenset[str] = frozenset()

    @cached_property
    def out_of_service(self) -> frozenset[str]:
        return self.orders.drained | {dc for dc, state in self.states.items() if not state.healthy}

    @property
    def complete(self) -> bool:
        return not self.stale_clients and not self.silent_datacenters


class Telemetry:
    """Reports carry the time `at` which they were true. One older than the last is ignored."""

    def __init__(self, problem: Problem, settings: Settings, smooth_rtt: bool = True) -> None:
        self._smooth_rtt = smooth_rtt
        self._demand: dict[str, dict[str, tuple[float, float]]] = {}
        self._states: dict[str, tuple[float, FleetState]] = {}
        self._prices: dict[str, float] = {}
        self._samples: dict[tuple[str, str], tuple[float, list[float]]] = {}
        self._rtts: dict[str, Mapping[str, float]] = {}
        self.configure(problem, settings)

    def configure(self, problem: Problem, settings: Settings) -> None:
        """Take a new config, keeping what was measured for the names that remain."""
        self.problem, self.settings = problem, settings
        clients, dcs = problem.demand_rps, problem.datacenters
        self._demand = {client: sources for client, sources in self._demand.items() if client in clients}
        self._states = {dc: state for dc, state in self._states.items() if dc in dcs}
        self._samples = {(c, dc): kept for (c, dc), kept in self._samples.items() if c in clients and dc in dcs}
        rtts = {client: dict(problem.rtt_ms.get(client, {})) for client in clients}
        for client, dc in self._samples:
            rtts[client][dc] = self._rtts[client][dc]
        self._rtts = dict(rtts)
        self._rtt_snapshot: Mapping[str, Mapping[str, float]] | None = None

    def report_demand(self, client: str, rps: float, at: float, source: str = "") -> bool:
        """False if the client has too many sources already."""
        sources = self._demand.setdefault(client, {})
        if source not in sources and len(sources) >= MOST_SOURCES:
            return False
        if source not in sources or at >= sources[source][0]:
            sources[source] = at, rps
        return True

    def report_state(self, dc: str, state: FleetState, at: float) -> None:
        if dc not in self._states or at >= self._states[dc][0]:
            self._states[dc] = at, state
            if state.cost_per_hour is not None:
                self._prices[dc] = state.cost_per_hour

    def report_unhealthy(self, dc: str) -> None:
        """Word from beside a scaler, which may be down too. The counts keep their age."""
        at, state = self._states.get(dc, (UNDATED, FleetState(0, 0)))
        self._states[dc] = at, replace(state, healthy=False)

    def shared_sources(self) -> dict[str, dict[str, float]]:
        """The req/s of each source, for clients that have several: a restart must not forget a silent one."""
        return {
            c: {s: rps for s, (_, rps) in sources.items()} for c, sources in self._demand.items() if len(sources) > 1
        }

    @property
    def heard_from(self) -> int:
        """How many clients and datacenters have ever reported."""
        return len(self._demand) + len(self._states)

    @property
    def unhealthy(self) -> list[str]:
        return [dc for dc, (_, state) in self._states.items() if not state.healthy]

    def report_rtt(self, client: str, dc: str, ms: float, at: float) -> None:
        """The estimate is the median of the last five samples, so it takes three to move it."""
        rtts = self._rtts[client]
        if (client, dc) in self._samples:
            last_at, samples = self._samples[client, dc]
            if at <= last_at:
                return
        else:
            samples = [rtts.get(dc, ms)] * _RTT_SAMPLES
        samples = [*samples[1:], ms]
        self._samples[client, dc] = at, samples
        estimate = sorted(samples)[_RTT_SAMPLES // 2] if self._smooth_rtt else ms
        steady = self._smooth_rtt and dc in rtts and -_RTT_FALL_MS < estimate - rtts[dc] < _RTT_RISE_MS
        if not steady:
            # A fresh dict, because earlier observations still hold the old one.
            self._rtts[client], self._rtt_snapshot = {**rtts, dc: estimate}, None

    def observe(
        self, now: float, orders: Orders | None = None, unapplied_routes: frozenset[str] = frozenset()
    ) -> Observation:
        fresh_from = now - self.settings.stale_seconds
        demand, stale = {}, []
        for client, stand_in in self.problem.demand_rps.items():
            sources = self._demand.get(client)
            if sources and len(sources) > 1:
                self._forget_sources(sources, now)
            demand[client] = sum(rps for _, rps in sources.values()) if sources else stand_in
            if not sources or min(sources.values())[0] < fresh_from:
                stale.append(client)
        if self._rtt_snapshot is None:
            self._rtt_snapshot = dict(self._rtts)
        states = self._states
        silent = frozenset(dc for dc in self.problem.datacenters if dc not in states or states[dc][0] < fresh_from)
        return Observation(
            now,
            demand,
            self._rtt_snapshot,
            {dc: state for dc, (_, state) in states.items()},
            dict(self._prices),
            frozenset(stale),
            silent,
            orders or Orders(),
            unapplied_routes,
        )

    def _forget_sources(self, sources: dict[str, tuple[float, float]], now: float) -> None:
        if max(sources.values())[0] < now - self.settings.stale_seconds:
            return
        for source, (at, rps) in list(sources.items()):
            if at == UNDATED:
                # Its age is unknown, so its time to be forgotten starts here.
                sources[source] = now - self.settings.stale_seconds - 1, rps
            elif at < now - max(self.settings.forget_source_seconds, self.settings.stale_seconds):
                del sources[source]

    def oldest_ages(self, now: float) -> dict[str, float]:
        """For each kind of input that has a dated report, the age of the oldest one in use."""
        times = {
            "demand": [at for sources in self._demand.values() for at, _ in sources.values()],
            "rtt": [at for at, _ in self._samples.values()],
            "state": [at for at, _ in self._states.values()],
        }
        dated = {kind: [at for at in ats if at != UNDATED] for kind, ats in times.items()}
        return {kind: max(0.0, now - min(ats)) for kind, ats in dated.items() if ats}
