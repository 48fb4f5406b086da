"""Whether traffic leaves a datacenter for its errors or its delay.

Bad requests at any load may be the fault of the datacenter, of something that all datacenters share, or of one client's
requests. Only in the first case does a move help. So traffic leaves once it is known to do better elsewhere.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from vsps.control.estimate.readings import Times
from vsps.control.estimate.trials.book import Book, Step, Why
from vsps.control.estimate.trials.canary import Canary
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes
from vsps.control.estimate.trials.returning import Failing, Returns
from vsps.control.estimate.trials.scene import Scene
from vsps.model.learned import LARGE_FLEET

# Share of requests. With more errors than this, the move does not wait to see whether servers would have helped.
_SEVERE = 0.5
# Datacenters that one canary tries. An empty one may have the same fault.
_PLACES = 2
# Boots after which a canary that has shown nothing is given up.
_CANARY_BOOTS = 5


@dataclass
class Moves:
    """Changed in place. The tables are by the datacenter that has the trouble, unless they say otherwise."""

    book: Book
    returns: Returns
    canaries: dict[str, Canary] = field(default_factory=dict)
    # The clients that were seen to take its errors along.
    carriers: dict[str, list[str]] = field(default_factory=dict)
    # The servers that are ordered elsewhere for its traffic before the trial ends.
    standby: dict[str, dict[str, int]] = field(default_factory=dict)
    # By the datacenter that a canary tries, until when its reports may show the errors that the canary brought.
    _hosts: dict[str, float] = field(default_factory=dict)

    def start_afresh(self) -> None:
        """Under a new config, a canary may name a client or a datacenter that is gone."""
        for dc in self.canaries:
            self.book.end(dc, Step.MOVE)
        self.canaries, self.standby, self.carriers, self._hosts = {}, {}, {}, {}

    def excuses(self, dc: str, times: Times) -> bool:
        """Whether its errors are known not to be for lack of servers."""
        return dc in self.returns.failing or times.now < self._hosts.get(dc, -math.inf)

    def update(self, scene: Scene, times: Times) -> None:
        for dc, outcomes in scene.outcomes.items():
            if self.excuses(dc, times) or dc in self.canaries:
                continue
            if _is_broken(outcomes):
                self._suspect_errors(dc, outcomes.failed or 0.0, scene, times)
            elif outcomes.late >= ENOUGH_READINGS and not self.book.is_spent(Step.MOVE, times.now):
                self._suspect_delay(dc, scene, times)
        for dc, canary in list(self.canaries.items()):
            if self._is_decided(dc, canary, scene, times):
                del self.canaries[dc]
                self.standby.pop(dc, None)
            elif canary.about_errors:
                self._hosts |= dict.fromkeys(canary.hosts, times.now + times.route_lag + 2 * times.window)
        self.carriers = {dc: names for dc, names in self.carriers.items() if _is_broken(scene.outcomes.get(dc))}

    def _suspect_errors(self, dc: str, share: float, scene: Scene, times: Times) -> None:
        clients, local = scene.clients_of(dc), scene.is_better_elsewhere(dc, share)
        if not local and self.book.is_spent(Step.MOVE, times.now):
            return
        movable = {client: rps for client, rps in clients.items() if any(self._others(client, dc, scene))}
        failed_rps = share * sum(clients.values())
        # A client with less traffic than this cannot be the cause of most of the errors.
        suspects = [client for client, rps in movable.items() if 2 * rps >= failed_rps]
        if movable and local and not suspects:
            self.returns.failing[dc] = Failing(share, times.now)
        elif movable and self.book.allows(dc, Step.MOVE, times.now):
            tried = {c: self._places(c, dc, scene) for c in suspects or [max(movable, key=movable.__getitem__)]}
            usual = {name: other.failed or 0.0 for name, other in scene.outcomes.items()}
            self.canaries[dc] = Canary(tried, {c: min(1.0, failed_rps / clients[c]) for c in tried}, usual)
            self.book.begin(dc, Step.MOVE, Why.ERRORS, times.now)
            if share > _SEVERE and not self.book.failed_lately(dc, Step.MOVE, times):
                self.standby[dc] = self._standby(dc, movable, scene)

    def _suspect_delay(self, dc: str, scene: Scene, times: Times) -> None:
        """Empty datacenters are taken to have the delay that all others have, until one is tried."""
        clients = scene.clients_of(dc)
        stuck = max((c for c in clients if c in scene.delayed_clients), key=clients.__getitem__, default=None)
        if stuck and (empty := [name for name in self._places(stuck, dc, scene) if name not in scene.outcomes]):
            self.canaries[dc] = Canary({stuck: empty}, {stuck: 1.0}, None)
            self.book.begin(dc, Step.MOVE, Why.LATENCY, times.now)

    def _others(self, client: str, dc: str, scene: Scene) -> Iterator[str]:
        for name in scene.problem.usable[client]:
            closed = name == dc or name in scene.closed or name in self.returns.failing
            if not closed and not _is_as_bad(name, dc, scene):
                yield name

    def _places(self, client: str, dc: str, scene: Scene) -> list[str]:
        """The cheapest other datacenter, where the traffic would go, and one that has servers and does well."""
        problem = scene.problem

        def cost(name: str) -> float:
            rps = problem.capacity_rps(name, LARGE_FLEET, problem.usable[client][name])
            return problem.datacenters[name].cost_per_hour * LARGE_FLEET / rps if rps else math.inf

        others = sorted(self._others(client, dc, scene), key=cost)
        return [*others[:1], *sorted(others[1:], key=lambda name: name not in scene.outcomes)][:_PLACES]

    def _standby(self, dc: str, clients: Mapping[str, float], scene: Scene) -> dict[str, int]:
        """Retries multiply the traffic of a failing datacenter, so no place gets more than the servers that it had."""
        more: dict[str, int] = {}
        for client, rps in clients.items():
            place = self._places(client, dc, scene)[0]
            more[place] = more.get(place, 0) + scene.problem.servers_for(
                place, rps, scene.problem.usable[client][place]
            )
        return {place: scene.ready.get(place, 0) + min(n, scene.ready.get(dc, 0)) for place, n in more.items()}

    @staticmethod
    def _is_at_fault(dc: str, outcomes: Outcomes, scene: Scene) -> bool:
        return _is_broken(outcomes) and scene.is_better_elsewhere(dc, outcomes.failed or 0.0)

    def _is_decided(self, dc: str, canary: Canary, scene: Scene, times: Times) -> bool:
        outcomes = scene.outcomes.get(dc)
        canary.count(scene.readings, scene.flows_rps, times)
        given_up_at = self.book.running[dc, Step.MOVE].began + _CANARY_BOOTS * (times.boot + times.window)
        if outcomes is None or (outcomes.good >= ENOUGH_READINGS and not outcomes.fails_at_any_load):
            self.book.end(dc, Step.MOVE)
        elif canary.cleared and (not canary.about_errors or self._is_at_fault(dc, outcomes, scene)):
            self.book.end(dc, Step.MOVE)
            if canary.about_errors:
                self.returns.failing[dc], self._hosts = Failing(outcomes.failed or 0.0, times.now), {}
        elif canary.carriers or times.now > given_up_at + times.route_lag:
            self.book.fail(dc, Step.MOVE, times)
            # If no other client does well anywhere, the errors are everywhere, and not these clients' own.
            well = (name for name in scene.outcomes if not _is_as_bad(name, dc, scene))
            if canary.about_errors and any(scene.clients_of(name).keys() - canary.places.keys() for name in well):
                self.carriers[dc] = canary.carriers
        else:
            return False
        return True


def _is_broken(outcomes: Outcomes | None) -> bool:
    if outcomes is None:
        return False
    return outcomes.fails_at_any_load or (outcomes.erring >= ENOUGH_READINGS and (outcomes.failed or 0.0) > _SEVERE)


def _is_as_bad(name: str, dc: str, scene: Scene) -> bool:
    """Whether it is seen to have errors, and not clearly fewer than `dc`."""
    other = scene.outcomes.get(name)
    return other is not None and (other.failed or 0.0) > max((scene.outcomes[dc].failed or 0.0) / 2, other.tolerated)
