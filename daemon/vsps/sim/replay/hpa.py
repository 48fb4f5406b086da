"""The baseline: nearest-DC routing, with a Kubernetes HPA in each datacenter.

It acts on utilisation that may pass 100%. While the servers keep their speed, that is the same as on req/s.
Requests that fail or are refused count towards it, so errors never make it shrink.
Where there are pools it counts in units, and gets the cheapest mix for its count that has no spot in it.
"""

import math
from collections.abc import Callable

import numpy as np

from vsps.inputs.traces.trace import Trace
from vsps.model.arrays import Floats
from vsps.model.bill import bill_of
from vsps.model.capacity import peak_rps_each
from vsps.model.problem import Datacenter, Problem
from vsps.model.units import in_units
from vsps.sim.replay.outcome import Outcome, Timing
from vsps.sim.replay.servers import AS_STATED, Servers, place_at
from vsps.sim.stock import spot_pools, without_pools

# Shares of the most that one server can carry.
TARGETS = tuple(percent / 100 for percent in (*range(10, 50, 5), *range(50, 70, 2), *range(70, 100)))
_TOLERANCE = 0.1
_WINDOW_SECONDS = 300
_EXACT_COUNTS = 2000


class Hpa:
    """Many autoscalers at once: every array has one entry for each."""

    def __init__(self, replicas: Floats, target_rps: Floats, window_steps: int, limits: tuple[Floats, Floats]) -> None:
        self.replicas: Floats = np.clip(replicas, *limits)
        self._target_rps, self._limits = target_rps, limits
        self._proposals, self._turn = np.zeros((window_steps, *replicas.shape)), 0

    def step(self, load_rps: Floats) -> Floats:
        wanted = load_rps / self._target_rps
        steady = np.abs(wanted - self.replicas) <= _TOLERANCE * self.replicas + 1e-9
        self._proposals[self._turn % len(self._proposals)] = np.where(steady, self.replicas, np.ceil(wanted - 1e-9))
        self._turn += 1
        highest = np.minimum(self._proposals.max(axis=0), np.maximum(2 * self.replicas, 4))
        replicas: Floats = np.minimum(np.maximum(highest, self._limits[0]), self._limits[1])
        self.replicas = replicas
        return replicas


def _table(of: Callable[[int], float], most: int) -> Floats:
    """By count."""
    counts = np.union1d(np.arange(min(most, _EXACT_COUNTS) + 1), np.geomspace(1, most, 400).round())
    return np.interp(np.arange(most + 1), counts, [of(int(count)) for count in counts])


def _capacity_table(problem: Problem, dc: str, reach_ms: float, most: int) -> Floats:
    return _table(lambda count: problem.capacity_rps(dc, problem.datacenters[dc].filled(count), reach_ms), most)


def _paid_table(dc: Datacenter, most: int) -> Floats:
    return _table(dc.on_demand_cost, most) if dc.tariff else np.maximum(np.arange(most + 1.0) - dc.reserved.servers, 0)


def sweep(
    stated: Problem,
    trace: Trace,
    timing: Timing,
    servers: Servers = AS_STATED,
    watch: Callable[[int, Floats], None] | None = None,
) -> dict[float, Outcome]:
    """The outcome for each target, under the same fleet and the same one-step delay as vsps gets.

    `watch` is given each step's number, and its cost an hour for each of `TARGETS`.
    """
    spans, errors = servers.spans(in_units(without_pools(stated, spot_pools(stated)))), servers.errors
    problem = spans[0].problem
    open_sites = {name for name, dc in problem.datacenters.items() if dc.limit}
    homes = [
        next((dc for dc in problem.usable[c] or problem.allowed[c] if dc in open_sites), None) for c in trace.clients
    ]
    names = [name for name, dc in problem.datacenters.items() if name in homes or dc.min_servers]
    dcs = [problem.datacenters[name] for name in names]
    routing = np.array([[home == name for name in names] for home in homes], dtype=float)
    peak_rate = np.array([peak_rps_each(dc.capacity) for dc in dcs])
    target_rps = np.array(TARGETS)[:, None] * peak_rate
    # By span: the work of a request, over the usual.
    work = [peak_rate / [peak_rps_each(span.problem.datacenters[n].capacity) for n in names] for span in spans]
    low = np.array([max(1.0, dc.min_servers) for dc in dcs])
    ever = np.ceil((trace.rps @ routing).max(axis=0) * np.max(work, axis=0) / target_rps[0])
    high = np.clip(ever, low, [dc.limit for dc in dcs])
    reaches = [
        max((problem.rtt_ms[c][n] for c, home in zip(trace.clients, homes, strict=True) if home == n), default=0)
        for n in names
    ]
    sites = list(zip(names, reaches, map(int, high), strict=True))
    capacity = [np.concatenate([[], *(_capacity_table(span.problem, *site) for site in sites)]) for span in spans]
    offsets = np.cumsum([0, *(most + 1 for _, _, most in sites)])[:-1]

    seen = trace.rps[0] @ routing
    hpa = Hpa(np.ceil(seen / target_rps), target_rps, max(1, round(_WINDOW_SECONDS / timing.step_seconds)), (low, high))
    # A shrink cancels the newest launches, so what is ready is the least that was asked for within one boot.
    asked = np.repeat(hpa.replicas[None], math.ceil(timing.boot_seconds / timing.step_seconds - 1e-9) + 1, axis=0)
    on_demand, actions, on_time = np.zeros((3, *target_rps.shape))
    sent, fixed = np.zeros(len(trace.clients)), bill_of(problem, {}, {}).total
    # By count, what is paid for at these prices: the servers beyond the reserved ones, or under a tariff their cost.
    prices = np.array([1.0 if dc.tariff else dc.cost_per_hour for dc in dcs])
    paid_at = np.concatenate([[], *(_paid_table(dc, int(most)) for dc, most in zip(dcs, high, strict=True))])
    traffic = np.array(
        [problem.traffic_cost(c, home) if home else 0.0 for c, home in zip(trace.clients, homes, strict=True)]
    )
    for step, demand in enumerate(timing.demand(trace)):
        before = hpa.replicas
        asked[step % len(asked)] = replicas = hpa.step(seen)
        load, place = demand @ routing, place_at(spans, step * timing.step_seconds)
        seen = load * work[place]
        actions += replicas != before
        on_demand += (paid := paid_at[offsets + replicas.astype(np.int64)])
        if watch:
            watch(step, paid @ prices + fixed + demand @ traffic)
        ready, answered = asked.min(axis=0), load
        if errors.failure:
            answered = load * [1 - errors.failing(name, step * timing.step_seconds) for name in names]
        if errors.shed_above:
            answered = np.minimum(answered, ready * errors.shed_above * peak_rate / work[place])
        on_time += answered * (answered <= capacity[place][offsets + ready.astype(np.int64)])
        sent += demand
    steps, requests = timing.steps(trace), float(sent.sum())
    # Routes never change, so all targets pay the same for reservations and traffic.
    mean_flows = {c: {home: float(n) / steps} for c, home, n in zip(trace.clients, homes, sent, strict=True) if home}
    shared = bill_of(problem, {}, mean_flows).over(steps * timing.step_seconds / 3600)
    costs = on_demand @ prices * timing.step_seconds / 3600
    within = np.minimum(on_time.sum(axis=1) / requests, 1.0) if requests else np.ones(len(TARGETS))
    return {
        t: Outcome(shared._replace(on_demand=float(costs[n])), float(within[n]), int(actions[n].sum()))
        for n, t in enumerate(TARGETS)
    }


def cheapest_at(outcomes: dict[float, Outcome], within_sla: float) -> float | None:
    """The cheapest target that is within the SLA at least that often."""
    good = [target for target, outcome in outcomes.items() if outcome.within_sla >= within_sla - 1e-9]
    return min(good, key=lambda target: outcomes[target].cost, default=None)
