"""Which datacenters traffic leaves for errors or a delay, and how it returns.

Bad requests at any load may be the fault of the datacenter, of something that all datacenters share, or of one client's
requests. Only in the first case does a move help. So traffic leaves once it is known to do better elsewhere.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.estimate.readings import Reading, Times
from vsps.control.estimate.trials.book import Book, Step, Why
from vsps.control.estimate.trials.canary import CANARY_WEIGHT, ENOUGH_BAD, Canary
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes
from vsps.model.learned import LARGE_FLEET
from vsps.model.problem import Problem

# Share of requests. With more errors than this, the move does not wait to see whether servers would have helped.
_SEVERE = 0.5
# Datacenters that one canary tries. An empty one may have the same fault.
_PLACES = 2
# Share of its traffic that a recovered datacenter gets until a report has shown how that fares.
_FIRST_SHARE = 0.1
# Readings of a probe that it takes to show a recovery.
_PROBE_READINGS = 5
# Boots after which a canary that has shown nothing is given up.
_CANARY_BOOTS = 5

Flows = Mapping[str, Mapping[str, float]]


class Scene(NamedTuple):
    """What a move is decided on."""

    # With the capacity that is in force, and plain RTTs.
    problem: Problem
    flows_rps: Flows
    readings: Mapping[str, Reading]
    # Of the datacenters that have traffic and measure it.
    outcomes: Mapping[str, Outcomes]
    delays_ms: Mapping[str, float]
    # Clients that have a delay wherever they could go.
    delayed_clients: Collection[str]
    # Datacenters that may not be tried: unhealthy, drained or silent.
    closed: Collection[str]
    ready: Mapping[str, int]


@dataclass
class Failing:
    """A datacenter that traffic has left, with the requests of its probe since that was last judged."""

    share: float
    judged_at: float
    readings: int = 0
    requests: float = 0.0
    failed: float = 0.0


@dataclass
class Moves:
    """Changed in place."""

    book: Book
    failing: dict[str, Failing] = field(default_factory=dict)
    # By datacenter with errors that stay where they are, the clients that were seen to take them along.
    carriers: dict[str, list[str]] = field(default_factory=dict)
    # By datacenter that traffic has left for its delay, that delay.
    left_for_ms: dict[str, float] = field(default_factory=dict)
    canaries: dict[str, Canary] = field(default_factory=dict)
    # By datacenter, until when its reports may show the errors that a canary brought.
    hosts: dict[str, float] = field(default_factory=dict)
    # By datacenter on trial, the servers that are ordered elsewhere for its traffic before the trial ends.
    standby: dict[str, dict[str, int]] = field(default_factory=dict)

    def update(self, scene: Scene, recovery_seconds: float, times: Times) -> None:
        clients = _clients_by_datacenter(scene.flows_rps)
        for dc in list(self.failing):
            self._watch_probe(dc, scene, clients.get(dc, {}), times)
        for dc, outcomes in scene.outcomes.items():
            if not self.excuses(dc, times) and dc not in self.canaries:
                self._suspect(dc, outcomes, scene, clients.get(dc, {}), times)
        for dc, canary in list(self.canaries.items()):
            self._judge_canary(dc, canary, scene, times)
        for dc, canary in self.canaries.items():
            if self.book.running[dc, Step.MOVE].why is Why.ERRORS:
                hosts = (name for names in canary.places.values() for name in names)
                self.hosts |= dict.fromkeys(hosts, times.now + times.route_lag + 2 * times.window)
        self._track_delays(scene, clients, times)
        for dc, step in list(self.book.running):
            if step is Step.RETURN and self.share_allowed(dc, recovery_seconds, times, times.window) == 1:
                self.book.end(dc, step)
        self.carriers = {dc: names for dc, names in self.carriers.items() if _is_broken(scene.outcomes.get(dc))}

    def excuses(self, dc: str, times: Times) -> bool:
        return dc in self.failing or times.now < self.hosts.get(dc, -math.inf)

    def keep_only(self, datacenters: set[str]) -> None:
        """A canary may name a client or a datacenter that is gone, so it starts afresh."""
        for dc in self.canaries:
            self.book.end(dc, Step.MOVE)
        self.canaries, self.standby, self.carriers = {}, {}, {}
        self.failing = {dc: known for dc, known in self.failing.items() if dc in datacenters}
        self.left_for_ms = {dc: ms for dc, ms in self.left_for_ms.items() if dc in datacenters}

    def share_allowed(self, dc: str, recovery_seconds: float, times: Times, ago: float = 0.0) -> float:
        """Of the traffic that the plan gives it."""
        if (trial := self.book.get(dc, Step.RETURN)) is None:
            return 1.0
        since = times.now - ago - (trial.began + times.boot + times.route_lag + times.window)
        return min(max(since / max(recovery_seconds, times.window), _FIRST_SHARE), 1.0)

    def _suspect(self, dc: str, outcomes: Outcomes, scene: Scene, clients: Mapping[str, float], times: Times) -> None:
        returning = self.book.get(dc, Step.RETURN)
        share = outcomes.failed or 0.0
        if returning and (outcomes.erring >= ENOUGH_READINGS or outcomes.fails_at_any_load):
            if outcomes.fails_at_any_load or share > _SEVERE or dc not in self.left_for_ms:
                self.book.fail(dc, Step.RETURN, times)
                self.failing[dc] = Failing(share, times.now)
            return
        places = {client: self._places(client, dc, scene) for client in clients} if _is_broken(outcomes) else {}
        if movable := {client: clients[client] for client in places if places[client]}:
            failed_rps = share * sum(clients.values())
            # A client with less traffic than this cannot be the cause of most of the errors.
            suspects = [client for client, rps in movable.items() if 2 * rps >= failed_rps]
            local = _better_elsewhere(dc, share, scene, movable)
            if local and not suspects:
                self.failing[dc] = Failing(share, times.now)
            elif self.book.allows(dc, Step.MOVE, times.now) and (local or not self.book.is_spent(Step.MOVE, times.now)):
                tried = {client: places[client] for client in suspects or [max(movable, key=movable.__getitem__)]}
                usual = {name: other.failed or 0.0 for name, other in scene.outcomes.items()}
                shares = {client: min(1.0, failed_rps / clients[client]) for client in tried}
                self._begin(dc, Canary(tried, shares, usual), Why.ERRORS, times)
                if share > _SEVERE and not self.book.failed_lately(dc, Step.MOVE, times):
                    self.standby[dc] = _standby(scene, dc, {c: (places[c][0], rps) for c, rps in movable.items()})
        elif outcomes.late >= ENOUGH_READINGS and not self.book.is_spent(Step.MOVE, times.now):
            # Empty datacenters are taken to have the delay that all others have, until one is tried.
            stuck = max((c for c in clients if c in scene.delayed_clients), key=clients.__getitem__, default=None)
            if stuck and (empty := [name for name in self._places(stuck, dc, scene) if name not in scene.outcomes]):
                self._begin(dc, Canary({stuck: empty}, {stuck: 1.0}, None), Why.LATENCY, times)

    def _places(self, client: str, dc: str, scene: Scene) -> list[str]:
        """The cheapest other datacenter, where the traffic would go, and one that has servers and does well."""
        problem = scene.problem

        def cost(name: str) -> float:
            rps = problem.capacity_rps(name, LARGE_FLEET, problem.usable[client][name])
            return problem.datacenters[name].cost_per_hour * LARGE_FLEET / rps if rps else math.inf

        others = (name for name in problem.usable[client] if name != dc and name not in scene.closed)
        fit = [name for name in others if name not in self.failing and not _is_troubled(scene.outcomes.get(name))]
        cheapest, *rest = sorted(fit, key=cost) or [""]
        return [cheapest, *sorted(rest, key=lambda name: name not in scene.outcomes)][:_PLACES] if cheapest else []

    def _begin(self, dc: str, canary: Canary, why: Why, times: Times) -> None:
        self.canaries[dc] = canary
        self.book.begin(dc, Step.MOVE, why, times.now)

    def _judge_canary(self, dc: str, canary: Canary, scene: Scene, times: Times) -> None:
        trial, outcomes = self.book.running[dc, Step.MOVE], scene.outcomes.get(dc)
        canary.count(scene.readings, scene.flows_rps, times)
        about_errors = trial.why is Why.ERRORS
        if outcomes is None or (outcomes.good >= ENOUGH_READINGS and not outcomes.fails_at_any_load):
            self.book.end(dc, Step.MOVE)
        elif canary.cleared and (not about_errors or _is_broken(outcomes)):
            self.book.end(dc, Step.MOVE)
            if about_errors:
                self.failing[dc], self.hosts = Failing(outcomes.failed or 0.0, times.now), {}
        elif canary.carriers or times.now > trial.began + _CANARY_BOOTS * (times.boot + times.window) + times.route_lag:
            self.book.fail(dc, Step.MOVE, times)
            tried = {name for names in canary.places.values() for name in names}
            spared = any(not _is_troubled(other) and name not in tried for name, other in scene.outcomes.items())
            if about_errors and (spared or not tried.isdisjoint(_with_other_clients(scene.flows_rps, canary.places))):
                self.carriers[dc] = canary.carriers
        else:
            return
        del self.canaries[dc]
        self.standby.pop(dc, None)

    def _watch_probe(self, dc: str, scene: Scene, clients: Mapping[str, float], times: Times) -> None:
        known, reading = self.failing[dc], scene.readings.get(dc)
        if reading and reading.failed is not None:
            known.readings, known.requests = known.readings + 1, known.requests + reading.requests
            known.failed += reading.failed * reading.requests
        if known.readings >= _PROBE_READINGS and known.requests * known.share >= ENOUGH_BAD:
            share = known.failed / known.requests
            well = share <= scene.outcomes[dc].tolerated if dc in scene.outcomes else False
            over = well or not _better_elsewhere(dc, share, scene, clients)
            self.failing[dc] = Failing(known.share if well else share, times.now)
        else:
            # A fault that even a probe cannot confirm is not kept for ever.
            over = times.now > known.judged_at + tuning.OWN_DELAY_PERIODS * times.period
        if over and self.book.allows(dc, Step.RETURN, times.now):
            del self.failing[dc]
            self.book.begin(dc, Step.RETURN, Why.GOOD_PROBE, times.now)

    def _track_delays(self, scene: Scene, clients: Flows, times: Times) -> None:
        """A datacenter that was left for its delay keeps that delay until a trial of its return may begin."""
        demand = scene.problem.demand_rps
        for dc, ms in scene.delays_ms.items():
            if dc in scene.outcomes and scene.outcomes[dc].late >= ENOUGH_READINGS:
                if self.book.get(dc, Step.RETURN):
                    self.book.fail(dc, Step.RETURN, times)
                if all(rps < CANARY_WEIGHT / 2 * demand[client] for client, rps in clients.get(dc, {}).items()):
                    self.left_for_ms[dc] = ms
        for dc in list(self.left_for_ms):
            # When a delay ends everywhere, a probe may show it first. By this time the others have shown it too.
            over = scene.outcomes[dc].good >= _PROBE_READINGS if dc in scene.outcomes else dc not in scene.delays_ms
            if over and self.book.allows(dc, Step.RETURN, times.now):
                del self.left_for_ms[dc]
                self.book.begin(dc, Step.RETURN, Why.GOOD_PROBE, times.now)


def _is_broken(outcomes: Outcomes | None) -> bool:
    if outcomes is None:
        return False
    return outcomes.fails_at_any_load or (outcomes.erring >= ENOUGH_READINGS and (outcomes.failed or 0.0) > _SEVERE)


def _is_troubled(outcomes: Outcomes | None) -> bool:
    return outcomes is not None and (outcomes.failed or 0.0) > _SEVERE / 5


def _better_elsewhere(dc: str, share: float, scene: Scene, clients: Collection[str]) -> bool:
    """Whether a datacenter in reach of these clients is seen to have clearly fewer errors."""
    near = {name for client in clients for name in scene.problem.usable[client]} if clients else scene.outcomes.keys()
    shares = (scene.outcomes[name].failed for name in near if name != dc and name in scene.outcomes)
    return any(other is not None and 2 * other < share for other in shares)


def _standby(scene: Scene, source: str, moves: Mapping[str, tuple[str, float]]) -> dict[str, int]:
    """Retries multiply the traffic of a failing datacenter, so no place gets more than the servers that it had."""
    more: dict[str, int] = {}
    for client, (dc, rps) in moves.items():
        more[dc] = more.get(dc, 0) + scene.problem.servers_for(dc, rps, scene.problem.usable[client][dc])
    return {dc: scene.ready.get(dc, 0) + min(servers, scene.ready.get(source, 0)) for dc, servers in more.items()}


def _with_other_clients(flows_rps: Flows, clients: Collection[str]) -> set[str]:
    return {dc for client, split in flows_rps.items() if client not in clients for dc in split}


def _clients_by_datacenter(flows_rps: Flows) -> dict[str, dict[str, float]]:
    clients: dict[str, dict[str, float]] = {}
    for client, split in flows_rps.items():
        for dc, rps in split.items():
            if rps > 0:
                clients.setdefault(dc, {})[client] = rps
    return clients
