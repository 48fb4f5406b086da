"""The trial of a move: whether traffic leaves a datacenter for its errors or its delay.

Bad requests at any load may be the fault of the datacenter, of something that all datacenters share, or of one client's
requests. Only in the first case does a move help. So a canary, a small share of the traffic, goes elsewhere first.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from vsps.control.confirmation import ENOUGH_REPORTS
from vsps.control.estimate.capacity.readings import Times
from vsps.control.estimate.trials.book import WATCH, Book, Step, Why
from vsps.control.estimate.trials.outcomes import Outcomes
from vsps.control.estimate.trials.returning import Returns
from vsps.control.estimate.trials.scene import Scene
from vsps.control.estimate.trials.tally import Tally
from vsps.model.learned import LARGE_FLEET

# Share of a client's traffic for each datacenter that is tried.
CANARY_WEIGHT = 0.03
# Share of requests. With more errors than this, the move does not wait to see whether servers would have helped.
_SEVERE = 0.5


@dataclass
class Canary:
    # By client, where it is tried.
    places: dict[str, list[str]]
    # The share that fails at home, and in each of those places already. For a delay, the first is zero.
    share: float
    usual: dict[str, float]
    # The servers that are ordered elsewhere before the trial ends.
    standby: dict[str, int] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=dict)


class Moves:
    """The tables are by the datacenter that has the trouble, unless they say otherwise."""

    def __init__(self, book: Book, returns: Returns) -> None:
        self._book, self._returns = book, returns
        self.canaries: dict[str, Canary] = {}
        # The clients that were seen to take its errors along.
        self.carriers: dict[str, list[str]] = {}
        # By the datacenter that a canary tries, until when its reports may show the errors that the canary brought.
        self._hosts: dict[str, float] = {}

    def excuses(self, dc: str, times: Times) -> bool:
        """Whether its bad requests are known not to be for lack of servers."""
        return dc in self._returns.left or times.now < self._hosts.get(dc, -math.inf)

    def update(self, scene: Scene, times: Times) -> None:
        for dc, carriers in self.carriers.items():
            # After a failed trial, its traffic may take a while to go home.
            for host in self._hosts.keys() - {dc}:
                if any(client in scene.arrivals_rps[host] for client in carriers):
                    self._excuse(host, times)
        for dc, learner in scene.active.items():
            if self.excuses(dc, times) or dc in self.canaries:
                continue
            # Trouble that no other datacenter is known to be free of is tried in one of them only.
            spent, clients = self._book.is_spent(Step.MOVE, times.now), scene.arrivals_rps[dc]
            if _is_broken(learner.outcomes):
                local = scene.is_better_elsewhere(dc, scene.failed(dc))
                if self._book.allows(dc, Step.MOVE, times.now) and (local or not spent):
                    self._begin(dc, {client: self._places(client, dc, scene) for client in clients}, scene, times)
            elif learner.outcomes.late.value and not spent and not (learner.growth and learner.growth.before.timed_out):
                # Empty datacenters are taken to have the delay that all others have, until they are tried.
                stuck = (client for client in clients if client in scene.delayed_clients)
                places = {c: [n for n in self._places(c, dc, scene) if n not in scene.active] for c in stuck}
                self._begin(dc, places, scene, times)
        self.canaries = {dc: each for dc, each in self.canaries.items() if self._goes_on(dc, each, scene, times)}
        broken = {dc for dc, learner in scene.active.items() if _is_broken(learner.outcomes)}
        self.carriers = {dc: clients for dc, clients in self.carriers.items() if dc in broken}

    def _excuse(self, host: str, times: Times) -> None:
        self._hosts[host] = times.now + times.route_lag + 2 * times.window

    def _places(self, client: str, dc: str, scene: Scene) -> list[str]:
        """The cheapest other datacenter, where the traffic would go, and one that has traffic and does well."""
        problem, closed = scene.problem, {dc, *scene.closed, *self._returns.failing}

        def cost(name: str) -> float:
            rps = problem.capacity_rps(name, LARGE_FLEET, problem.usable[client][name])
            return problem.datacenters[name].cost_per_hour / rps if rps else math.inf

        others = sorted(
            (n for n in problem.usable[client] if n not in closed and not _is_as_bad(n, dc, scene)), key=cost
        )
        return others[:1] + sorted(others[1:], key=lambda name: name not in scene.active)[:1]

    def _begin(self, dc: str, places: dict[str, list[str]], scene: Scene, times: Times) -> None:
        if not (places := {client: names for client, names in places.items() if names}):
            return
        share = scene.failed(dc) if _is_broken(scene.active[dc].outcomes) else 0.0
        self.canaries[dc] = Canary(places, share, {n: scene.failed(n) for names in places.values() for n in names})
        if share > _SEVERE and not self._book.recent_failures(dc, Step.MOVE, times):
            more = Counter[str]()
            for client, (place, *_) in places.items():
                rtt_ms = scene.problem.usable[client][place]
                more[place] += scene.problem.servers_for(place, scene.arrivals_rps[dc][client], rtt_ms)
            # Retries multiply the traffic of a failing datacenter, so no place gets more than the servers that it had.
            self.canaries[dc].standby = {n: scene.ready.get(n, 0) + min(more[n], scene.ready.get(dc, 0)) for n in more}
        self._book.begin(dc, Step.MOVE, Why.ERRORS if share else Why.LATENCY, times.now)

    def _goes_on(self, dc: str, canary: Canary, scene: Scene, times: Times) -> bool:
        outcomes = scene.active[dc].outcomes if dc in scene.active else None
        stuck = canary.share or any(client in scene.delayed_clients for client in canary.places)
        if outcomes is None or not stuck or (outcomes.good and not outcomes.fails_at_any_load):
            self._book.end(dc, Step.MOVE)
            return False
        follows = {host: self._follows(canary, host, scene, times) for host in canary.usual if canary.share}
        results = {client: [follows.get(host) for host in hosts] for client, hosts in canary.places.items()}
        cleared, carriers = all(False in each for each in results.values()), [c for c in results if all(results[c])]
        if cleared and _is_broken(outcomes) and scene.is_better_elsewhere(dc, scene.failed(dc)):
            self._book.end(dc, Step.MOVE)
            self._returns.left[dc], self._hosts = Tally(times.now, scene.failed(dc)), {}
            return False
        if carriers or times.now > self._book.running[dc, Step.MOVE].began + WATCH * times.turn + times.route_lag:
            self._book.fail(dc, Step.MOVE, times)
            # If no other client does well anywhere, the errors are everywhere, and not these clients' own.
            well = (name for name in scene.active if not _is_as_bad(name, dc, scene))
            if any(scene.arrivals_rps[name].keys() - canary.places.keys() for name in well):
                failed_rps = canary.share * sum((here := scene.arrivals_rps[dc]).values())
                self.carriers[dc] = [client for client in carriers if 2 * here.get(client, 0.0) >= failed_rps]
            return False
        return True

    def _follows(self, canary: Canary, host: str, scene: Scene, times: Times) -> bool | None:
        """Whether the errors came along to this place. None while it is too early to say."""
        self._excuse(host, times)
        arrivals = scene.arrivals_rps[host]
        sent = (min(arrivals.get(c, 0.0), CANARY_WEIGHT * scene.problem.demand_rps[c]) for c in canary.places)
        if not (rps := sum(sent)):
            canary.tallies.pop(host, None)
            return None
        tally, reading = canary.tallies.setdefault(host, Tally(times.now, canary.share)), scene.readings.get(host)
        if reading and times.now >= tally.since + times.route_lag + times.window:
            tally.add(reading, min(1.0, rps / reading.load_rps), canary.usual[host])
        return None if (found := tally.found(ENOUGH_REPORTS)) is None else 2 * found > canary.share


def _is_broken(outcomes: Outcomes) -> bool:
    return outcomes.fails_at_any_load or bool(outcomes.erring.value and (outcomes.failed or 0.0) > _SEVERE)


def _is_as_bad(name: str, dc: str, scene: Scene) -> bool:
    """Whether it is seen to have errors, and not clearly fewer than `dc`."""
    return scene.failed(name) > max(scene.failed(dc) / 2, scene.active[dc].outcomes.tolerated)
