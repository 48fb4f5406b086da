"""Bounds bad requests and the fleet's size by the truth alone. It knows nothing that the daemon was told or believes.

No bound comes from the daemon's results. Each is what a careful operator could promise with the same signals.
"""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from simulation.capacity import FARTHEST_MS, SLA_MS, Routes
from simulation.scenario import Scenario
from simulation.serving import Served, Servers

COLLAPSE, RUNAWAY = "collapse", "runaway"
# One turn to notice a change, and three for a cure that must be found in steps.
_REACTION_TURNS = 4
# The time that a report may cover, which the manual allows senders and no controller can know to be shorter.
_REPORT_CYCLES = 3
# The first fleet is not the daemon's choice. It takes one reaction to know the demand, and one to shrink in steps.
SETTLING_REACTIONS = 2
# Nobody can steer closer than the noise in reports, so load and latency get this much grace.
_NOISE = 1.05
# What trying things may cost: probes take this share of requests, and failed trials all of them for this many turns.
_PROBE_SHARE, _TRIAL_TURNS = 0.01, 1
# Room for headroom, for caution and for one step too many.
_FLEET_FACTOR = 2


@dataclass(frozen=True)
class Truth:
    """The service at one moment."""

    demand_rps: Mapping[str, float]
    rtt_ms: Mapping[tuple[str, str], float]
    routes: Routes
    servers: Mapping[str, Servers]
    # A pool's servers count by their true size, and only if they could be had.
    desired: Mapping[str, float]
    ready: Mapping[str, float]
    cold: Mapping[str, float] = field(default_factory=dict)
    # The share of each client's requests that fail wherever they go.
    faulty: Mapping[str, float] = field(default_factory=dict)

    def flows(self, dc: str) -> dict[str, float]:
        return {client: shares[dc] * self.demand_rps[client] for client, shares in self.routes.items() if dc in shares}

    def served(self, dc: str, flows: Mapping[str, float]) -> Served:
        return self.servers[dc].serve(self.ready[dc], self.cold.get(dc, 0), flows, self.faulty)

    def bad_rps(self) -> float:
        """Failed, refused, late or without a route."""
        good = 0.0
        for dc in self.servers:
            served = self.served(dc, {client: rps / _NOISE for client, rps in self.flows(dc).items()})
            for client, rps in served.answered_rps.items():
                if self.rtt_ms[client, dc] + served.answer_ms / _NOISE <= SLA_MS:
                    good += rps * _NOISE * (1 - served.cold_share)
        return sum(self.demand_rps.values()) - good

    def unavoidable_rps(self, sees_errors: bool) -> float:
        """With any number of servers, and each client in its best datacenter.

        Failures that nobody reports look just like speed, so then the datacenter that fails most is as good a choice.
        """
        bad = 0.0
        for client, rps in self.demand_rps.items():
            failing = [self.servers[dc].failing for dc in self._rates(client, _NOISE)]
            share = (min if sees_errors else max)(failing, default=1.0)
            bad += rps * (1 - (1 - share) * (1 - self.faulty.get(client, 0.0)))
        return bad

    def need(self, dc: str) -> float:
        """Servers for all that is sent there, since failures may end at any moment."""
        flows = self.flows(dc)
        rates = [_useful_rps_each(self.servers[dc], self.rtt_ms[client, dc]) for client in flows]
        return sum(flows.values()) / min(rates, default=1.0)

    def spare_need(self) -> float:
        """The most that redundancy can call for: all demand once more, wherever it takes the most servers."""
        rates = {client: self._rates(client, 1.0, delayed=False).values() for client in self.demand_rps}
        return sum(self.demand_rps[client] / min(each) for client, each in rates.items() if each)

    def _rates(self, client: str, grace: float, delayed: bool = True) -> dict[str, float]:
        """By datacenter, for those that can be in time with some of the SLA to spare."""
        spare_ms = SLA_MS * (grace - 1)
        rates = {
            dc: replace(servers, delay_ms=servers.delay_ms * delayed).rps_each(self.rtt_ms[client, dc] + spare_ms)
            for dc, servers in self.servers.items()
        }
        return {dc: rps for dc, rps in rates.items() if rps}


def _useful_rps_each(servers: Servers, rtt_ms: float) -> float:
    """A delay that no number of servers cures calls for none. Nor does a server get quicker below half its peak."""
    prompt = replace(servers, delay_ms=0.0)
    return (
        servers.rps_each(rtt_ms)
        or prompt.rps_each(rtt_ms)
        or Servers(servers.curve, servers.limit).rps_each(FARTHEST_MS) / (servers.work * servers.wait)
    )


def excess_fleet(scenario: Scenario, desired: Mapping[str, float], around: Iterable[Truth]) -> str | None:
    """Each datacenter's need is its highest in `around`. Reserved servers cost nothing more, and do not count."""
    moments = list(around)
    need = sum(max(truth.need(dc) for truth in moments) for dc in desired)
    need += scenario.redundancy * max(truth.spare_need() for truth in moments)
    fleet = sum(max(0, servers - scenario.sites[dc].reserved) for dc, servers in desired.items())
    # Each datacenter may round up, or keep a server for a probe.
    # Each pool may round up as well.
    if fleet > _FLEET_FACTOR * math.ceil(need) + len(desired) + sum(p.true_size for p in scenario.pools.values()):
        return f"the fleet is {dict(desired)}, where {math.ceil(need)} servers are needed"
    return None


class Audit:
    def __init__(self, scenario: Scenario, now: float) -> None:
        self._scenario = scenario
        # From a change to seeing what the answer to it did: a boot or a drain, a report from after it, and a cycle.
        boots = (pool.boot_seconds or 0.0 for pool in scenario.pools.values())
        wait_seconds = max(scenario.boot_seconds, scenario.drain_seconds, *boots)
        self.turn_seconds = wait_seconds + (_REPORT_CYCLES + 1) * scenario.cycle_seconds
        self.reaction_seconds = _REACTION_TURNS * self.turn_seconds
        self._began = self._changed_at = self._looked_at = now
        self._moments: deque[tuple[float, Truth]] = deque()
        self._ailed: Mapping[str, Servers] | None = None
        self.requests = self.avoidable = 0.0
        # In seconds of all demand. The probes' share drains it, so a good hour does not pay for a bad minute.
        self._debt_seconds = 0.0

    def ailment_begins(self, now: float) -> None:
        self._changed_at = now

    def ailment_ends(self, now: float) -> None:
        """The servers that it called for may stay: often only a trial, at the users' risk, could show that it ended."""
        self._changed_at, self._ailed = now, self._moments[-1][1].servers

    def look(self, now: float, truth: Truth) -> tuple[str, str] | None:
        """The kind of failure and its cause, if a bound is broken."""
        if why := self._too_many_bad(now, truth):
            return COLLAPSE, why
        if why := self._too_many_servers(now, truth):
            return RUNAWAY, why
        return None

    def _too_many_bad(self, now: float, truth: Truth) -> str | None:
        seconds, self._looked_at = now - self._looked_at, now
        if now <= self._changed_at + self.reaction_seconds or not (demand := sum(truth.demand_rps.values())):
            return None
        bad, unavoidable = truth.bad_rps(), truth.unavoidable_rps(self._scenario.reports_errors)
        avoidable = max(0.0, bad - unavoidable)
        self.requests += demand * seconds
        self.avoidable += avoidable * seconds
        self._debt_seconds = max(0.0, self._debt_seconds + (avoidable / demand - _PROBE_SHARE) * seconds)
        if self._debt_seconds <= _TRIAL_TURNS * self.turn_seconds:
            return None
        return (
            f"{bad / demand:.0%} of requests are bad and {unavoidable / demand:.0%} must be, "
            f"{now - self._changed_at:.0f} s after the last change, on {dict(truth.ready)}"
        )

    def _too_many_servers(self, now: float, truth: Truth) -> str | None:
        """Servers come before their traffic and go after it, so a fleet is judged a reaction late, by both sides."""
        moments, reaction = self._moments, self.reaction_seconds
        moments.append((now, truth))
        while moments[0][0] < now - 2 * reaction:
            moments.popleft()
        if now - reaction < self._began + SETTLING_REACTIONS * reaction:
            return None
        then = next(past for at, past in moments if at >= now - reaction)
        # The need of that moment alone is quicker to find, and usually enough.
        if not excess_fleet(self._scenario, then.desired, [then]):
            return None
        around = [replace(then, servers=self._ailed or then.servers), *(past for _, past in moments)]
        why = excess_fleet(self._scenario, then.desired, around)
        return why and f"{reaction:.0f} s ago {why}"
