"""From measurements to what plans may rely on: read the reports, revise the beliefs, and put those on trial."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.estimate import safeguards
from vsps.control.estimate.capacity.fleet import CapacityLearner
from vsps.control.estimate.findings import Bounds, Capacity, Findings
from vsps.control.estimate.in_force import Capacities, govern
from vsps.control.estimate.readings import Reader, Reading, Times, Traffic
from vsps.control.estimate.trials.book import Book, Step
from vsps.control.estimate.trials.limit import Limit
from vsps.control.estimate.trials.moving import Moves
from vsps.control.estimate.trials.outcomes import tolerated_share
from vsps.control.estimate.trials.returning import Returns
from vsps.control.estimate.trials.scene import Flows, Scene
from vsps.control.estimate.trials.sizing import Sizing
from vsps.control.observe.observation import Observation
from vsps.model.learned import Learned, effective_servers
from vsps.model.problem import Problem


class Routed(NamedTuple):
    """What the controller knows of the traffic."""

    # Each datacenter's load where that is known, and the most that it may be while routes change.
    load_rps: Mapping[str, float]
    most_rps: Mapping[str, float]
    flows_rps: Flows
    # As in `Scene`.
    delayed_clients: Collection[str]
    recovered_at: Mapping[str, float]


class Learning:
    def __init__(self) -> None:
        self.learner, self.book, self.capacities = CapacityLearner(), Book(), Capacities()
        self.returns = Returns(self.book)
        self.sizing: dict[str, Sizing] = {}
        self._moves, self._safeguards = Moves(self.book, self.returns), safeguards.ON
        self._readers: dict[str, Reader] = {}
        self._percentile: float | None = None
        # The RTT of each datacenter's nearest client, and of its farthest.
        self._nearest_ms: dict[str, float] = {}
        self._reach_ms: dict[str, float] = {}

    @property
    def has_lessons(self) -> bool:
        """Whether plans differ from the config's even while nothing is measured."""
        delayed = any(dc.delay for dc in self.learner.datacenters.values())
        return bool(delayed or self.capacities.since or self.returns.failing or self.book.running)

    @property
    def tolerated(self) -> float:
        return tolerated_share(self._percentile)

    def configure(self, config: Problem, percentile: float | None) -> None:
        """What was learned stays only where the stated model and the SLA do."""
        if percentile != self._percentile:
            self.learner, self._percentile = CapacityLearner(), percentile
        self.learner.configure(config)
        self._problem, learners = config, self.learner.datacenters
        kept = {name for name, sizing in self.sizing.items() if sizing.learner is learners.get(name)}
        limits = {id(self.sizing[name].kind): self.sizing[name].proof.limit for name in kept}
        for name in learners.keys() - kept:
            limit = limits.setdefault(id(learners[name].kind), Limit())
            self.sizing[name] = Sizing(name, learners[name], limit, self.book, percentile)
            self._readers[name] = Reader(learners[name].kind, percentile, self._safeguards)
        self.sizing, self._readers = {n: self.sizing[n] for n in learners}, {n: self._readers[n] for n in learners}
        self._moves.start_afresh()
        for part in (self.capacities, self.book, self.returns):
            part.keep_only(kept)

    def update(self, seen: Observation, routed: Routed, times: Times) -> Findings:
        # A route may still name a datacenter that a new config has dropped.
        flows = {
            c: {dc: rps for dc, rps in split.items() if dc in self.sizing} for c, split in routed.flows_rps.items()
        }
        self._find_rtts(seen, flows)
        readings = {name: reading for name in self.sizing if (reading := self._read(name, seen, routed, times))}
        for name, reading in readings.items():
            self.sizing[name].outcomes.take(reading, times)
        self.learner.update(readings, {name: self.sizing[name].outcomes for name in readings}, times)
        if not self._safeguards.need_evidence:
            for name, belief in self.learner.beliefs().items():
                self.sizing[name].trust.accept(belief)
            return Findings(self._capacity({}, times))

        for name, reading in readings.items():
            self.sizing[name].judge(reading, self._planned_rps(name), self._moves.excuses(name, times), times)
        capacity = self._capacity(self._govern(times), times)
        self._problem = self._with_models(capacity, seen)
        scene = Scene(
            self._problem,
            flows,
            readings,
            {sizing.name: sizing.outcomes for sizing in self._active},
            {name: dc.delay_ms for name, dc in capacity.items() if dc.delay_ms},
            routed.delayed_clients,
            seen.out_of_service | seen.silent_datacenters,
            {name: state.ready for name, state in seen.states.items()},
            {name: at for name, at in routed.recovered_at.items() if name in seen.measured},
        )
        self.returns.update(scene, times)
        self._moves.update(scene, times)
        return self._findings(capacity, scene, routed.load_rps, times)

    @property
    def _active(self) -> list[Sizing]:
        return [sizing for name, sizing in self.sizing.items() if name not in self.learner.idle]

    def _types(self) -> Collection[list[Sizing]]:
        types: dict[int, list[Sizing]] = {}
        for sizing in self.sizing.values():
            types.setdefault(id(sizing.kind), []).append(sizing)
        return types.values()

    def _find_rtts(self, seen: Observation, flows_rps: Flows) -> None:
        """A client that is late at any load does not count."""
        problem, self._nearest_ms, self._reach_ms = self._problem, {}, {}
        for client, split in flows_rps.items():
            for dc, rps in split.items():
                ms = seen.rtt_ms[client].get(dc, math.inf)
                if rps and ms <= problem.sla_ms - problem.datacenters[dc].least_budget_ms:
                    self._nearest_ms[dc] = min(self._nearest_ms.get(dc, ms), ms)
                    self._reach_ms[dc] = max(self._reach_ms.get(dc, ms), ms)

    def _read(self, name: str, seen: Observation, routed: Routed, times: Times) -> Reading | None:
        state, sizing = seen.current_state(name), self.sizing[name]
        kind, rps = sizing.kind, routed.load_rps.get(name, 0.0) if state and state.healthy else 0.0
        servers = effective_servers(kind.stated, state.ready, kind.budget_ms) if state and state.ready else 0.0
        traffic = Traffic(times.now, rps, max(rps, routed.most_rps.get(name, 0.0)), servers)
        signals, reach_ms = seen.measured.get(name, {}), self._reach_ms.get(name, 0.0)
        return self._readers[name].read(traffic, signals, reach_ms, sizing.trust.trusted.each, times)

    def _planned_rps(self, name: str) -> float:
        """What one server is sized to carry for the clients that it has."""
        model, kind = self._problem.datacenters[name].capacity, self.sizing[name].kind
        each = model.each if isinstance(model, Learned) else kind.stated_profile
        carries = each.capacity_rps(1, kind.sla_ms - self._reach_ms.get(name, 0.0))
        return carries or tuning.STRANDED_UTILIZATION * each.points[-1][0]

    def _govern(self, times: Times) -> dict[str, float]:
        beliefs, active, most_rps = self.learner.beliefs(), self._active, dict[str, float]()
        incurable = any(s.beyond_cure for s in active) and all(s.beyond_cure or s.outcomes.late for s in active)
        for like in self._types():
            most_rps |= govern(like, beliefs, self.learner.idle, self._nearest_ms, incurable, times)
        return most_rps

    def _capacity(self, most_rps: Mapping[str, float], times: Times) -> dict[str, Capacity]:
        idle = self.learner.idle
        return {
            name: self.capacities.of(name, s.kind, s.in_force, most_rps.get(name, math.inf), name in idle, times.now)
            for name, s in self.sizing.items()
        }

    def _with_models(self, capacity: Mapping[str, Capacity], seen: Observation) -> Problem:
        """It keeps its sorted RTTs for as long as only demand changes."""
        old = self._problem
        changed = {n: replace(dc, capacity=capacity[n].model) for n, dc in old.datacenters.items()}
        if (
            any(dc.capacity is not old.datacenters[n].capacity for n, dc in changed.items())
            or seen.rtt_ms != old.rtt_ms
        ):
            old = replace(old, datacenters=changed, rtt_ms=seen.rtt_ms)
        return old.with_demand(seen.demand_rps)

    def _findings(
        self, capacity: dict[str, Capacity], scene: Scene, load_rps: Mapping[str, float], times: Times
    ) -> Findings:
        failing, left_for_ms, canaries = self.returns.failing, self.returns.left_for_ms, dict[str, set[str]]()
        for canary in self._moves.canaries.values():
            for client, places in canary.places.items():
                canaries.setdefault(client, set()).update(places)
        beyond_cure = frozenset(name for name, sizing in self.sizing.items() if sizing.beyond_cure)
        own_delays = (name for name in scene.delays_ms if not self.learner.datacenters[name].delay_is_lent)
        broken = ((name, got) for name, got in scene.outcomes.items() if got.fails_at_any_load)
        vouched_rps: dict[str, float] = {}
        for like in self._types():
            most_rps = max(like[0].kind.stated_rps, *(sizing.proof.served_rps for sizing in like))
            vouched_rps |= {sizing.name: most_rps for sizing in like}
        return Findings(
            capacity=capacity | {dc: replace(capacity[dc], delay_ms=ms) for dc, ms in left_for_ms.items()},
            trials=tuple(self.book.running.values()),
            bounds=self._bounds(load_rps, times),
            failing={dc: known.share for dc, known in failing.items()},
            failing_anyway={name: got.failed or 0.0 for name, got in broken if name not in failing},
            failing_clients=frozenset(client for clients in self._moves.carriers.values() for client in clients),
            beyond_cure=beyond_cure.union(left_for_ms),
            puzzling=frozenset(s.name for s in self._active if s.is_puzzling and self.book.get(s.name, Step.GROW)),
            probed=(beyond_cure - self.learner.idle).union(failing, left_for_ms, own_delays),
            canaries=canaries,
            returning=self.returns.shares(times),
            warmth={
                name: reader.warmth for name, reader in self._readers.items() if self.sizing[name].kind.starts_cold
            },
            doubted=self._doubted(),
            vouched_rps=vouched_rps,
        )

    def _bounds(self, load_rps: Mapping[str, float], times: Times) -> dict[str, Bounds]:
        bounds = {}
        for like in self._types():
            like_rps = max(sizing.proof.present_rps(sizing.outcomes) / sizing.in_force.speed for sizing in like)
            for sizing in like:
                name, own = sizing.name, Bounds()
                if name not in self.learner.idle and load_rps.get(name):
                    excused = self._moves.excuses(name, times)
                    own = sizing.bounds(load_rps[name], self._planned_rps(name), like_rps, excused, times)
                standby = max((servers.get(name, 0) for servers in self._moves.standby.values()), default=0)
                if standby or own.keep:
                    bounds[name] = Bounds(max(standby, own.wanted), max(standby, own.keep))
        return bounds

    def _doubted(self) -> dict[str, dict[str, str]]:
        found = {name: dict(reader.doubted) for name, reader in self._readers.items()}
        for name, learner in self.learner.datacenters.items():
            if learner.utilization_misleads:
                found[name].setdefault("utilization", "not_the_limit")
        return {name: signals for name, signals in found.items() if signals}
