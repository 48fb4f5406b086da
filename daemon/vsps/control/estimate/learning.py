"""From measurements to what plans may rely on: read the reports, revise the beliefs, and put those on trial."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from statistics import median_low

from vsps.control import tuning
from vsps.control.estimate import safeguards
from vsps.control.estimate.capacity.fleet import Belief, CapacityLearner
from vsps.control.estimate.readings import Reader, Reading, Times, Traffic
from vsps.control.estimate.trials.book import Book, Step, Trial
from vsps.control.estimate.trials.limit import Limit
from vsps.control.estimate.trials.moving import Flows, Moves, Scene
from vsps.control.estimate.trials.outcomes import tolerated_share
from vsps.control.estimate.trials.sizing import Bounds, Sizing
from vsps.control.observe.observation import Observation
from vsps.model.capacity import CapacityModel, Profile
from vsps.model.learned import Learned, effective_servers, up_to
from vsps.model.problem import Problem


@dataclass(frozen=True)
class Capacity:
    """Of one datacenter."""

    model: CapacityModel
    # Time that it adds at any load, so that no number of servers removes it.
    delay_ms: float = 0.0
    # When it began to carry about what it does now; None while the stated model holds.
    since: float | None = None
    # It has no traffic to measure, so this is what like datacenters show, or what it last showed itself.
    borrowed: bool = False


@dataclass(frozen=True)
class Findings:
    """All by datacenter, unless it says otherwise."""

    capacity: Mapping[str, Capacity] = field(default_factory=dict)
    trials: tuple[Trial, ...] = ()
    bounds: Mapping[str, Bounds] = field(default_factory=dict)
    # The share that fails at any load: where traffic leaves for that, and where it stays.
    failing: Mapping[str, float] = field(default_factory=dict)
    failing_anyway: Mapping[str, float] = field(default_factory=dict)
    # Clients whose errors follow them.
    failing_clients: frozenset[str] = frozenset()
    # Datacenters whose requests are late at any load, however short the delay that is believed.
    beyond_cure: frozenset[str] = frozenset()
    # Datacenters that need a probe if the plan sends them no traffic.
    probed: frozenset[str] = frozenset()
    # By client, the datacenters that a small share of its traffic tries.
    canaries: Mapping[str, Collection[str]] = field(default_factory=dict)
    # The share of its planned traffic that a recovered datacenter may have so far.
    returning: Mapping[str, float] = field(default_factory=dict)
    # What its ready servers are worth, as a share, where new ones are known to be slow.
    warmth: Mapping[str, float] = field(default_factory=dict)
    # By datacenter and signal, why it is set aside.
    doubted: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # The most that one server is known to serve, or is stated to.
    vouched_rps: Mapping[str, float] = field(default_factory=dict)


class Learning:
    def __init__(self) -> None:
        self.learner, self.book, self._safeguards = CapacityLearner(), Book(), safeguards.ON
        self.sizing: dict[str, Sizing] = {}
        self.moves = Moves(self.book)
        # When each datacenter began to carry about what it does now, and how much that was.
        self.since: dict[str, tuple[float, float]] = {}
        self.findings = Findings()
        self._readers: dict[str, Reader] = {}
        self._models: dict[str, tuple[tuple[Profile, float], CapacityModel]] = {}
        self._percentile: float | None = None

    @property
    def has_lessons(self) -> bool:
        """Whether plans differ from the config's even while nothing is measured."""
        delayed = any(dc.delay for dc in self.learner.datacenters.values())
        return bool(delayed or self.since or self.moves.failing or self.book.running)

    @property
    def tolerated(self) -> float:
        return tolerated_share(self._percentile)

    def configure(self, config: Problem, percentile: float | None) -> None:
        """What was learned stays only where the stated model and the SLA do."""
        if percentile != self._percentile:
            self.learner, self._percentile = CapacityLearner(), percentile
        self.learner.configure(config)
        self._problem, self._models, learners = config, {}, self.learner.datacenters
        kept = {name for name, sizing in self.sizing.items() if sizing.learner is learners.get(name)}
        limits = {id(self.sizing[name].kind): self.sizing[name].proof.limit for name in kept}
        for name in learners.keys() - kept:
            limit = limits.setdefault(id(learners[name].kind), Limit())
            self.sizing[name] = Sizing(name, learners[name], limit, self.book, percentile)
            self._readers[name] = Reader(config.sla_ms, percentile, self._safeguards)
        self.sizing, self._readers = {n: self.sizing[n] for n in learners}, {n: self._readers[n] for n in learners}
        self.since = {name: since for name, since in self.since.items() if name in kept}
        self.book.keep_only(kept)
        self.moves.keep_only(kept)

    def update(
        self,
        seen: Observation,
        loads_rps: Mapping[str, tuple[float, float]],
        flows_rps: Flows,
        delayed_clients: Collection[str],
        recovery_seconds: float,
        times: Times,
    ) -> Findings:
        """`loads_rps` has each datacenter's load where that is known, and the most that it may be."""
        load_rps = {name: rps for name, (rps, _) in loads_rps.items()}
        # A route may still name a datacenter that a new config has dropped.
        flows_rps = {c: {dc: rps for dc, rps in split.items() if dc in self.sizing} for c, split in flows_rps.items()}
        rtts = self._rtts_ms(seen, flows_rps)
        readings = {
            name: reading for name in self.sizing if (reading := self._read(name, seen, loads_rps, rtts, times))
        }
        for name, reading in readings.items():
            self.sizing[name].outcomes.take(reading, times)
        self.learner.update(readings, {name: self.sizing[name].outcomes for name in readings}, times)
        if not self._safeguards.need_evidence:
            beliefs = self.learner.beliefs().items()
            capacity = {name: self._capacity(name, belief, math.inf, times.now) for name, belief in beliefs}
            self.findings = Findings(capacity)
            return self.findings

        for name, reading in readings.items():
            self.sizing[name].judge(reading, self._planned_rps(name, rtts), self.moves.excuses(name, times), times)
        capacity, vouched_rps = self._governed(self.learner.beliefs(), rtts, times)
        delays_ms = {name: dc.delay_ms for name, dc in capacity.items() if dc.delay_ms}
        active = {name: sizing.outcomes for name, sizing in self.sizing.items() if name not in self.learner.idle}
        self._problem = self._with_models(capacity, seen)
        closed, ready = seen.out_of_service | seen.silent_datacenters, {n: s.ready for n, s in seen.states.items()}
        scene = Scene(self._problem, flows_rps, readings, active, delays_ms, delayed_clients, closed, ready)
        self.moves.update(scene, recovery_seconds, times)
        moves, canaries = self.moves, dict[str, set[str]]()
        for canary in moves.canaries.values():
            for client, places in canary.places.items():
                canaries.setdefault(client, set()).update(places)
        beyond_cure = frozenset(name for name, sizing in self.sizing.items() if sizing.beyond_cure)
        own_delays = (name for name in delays_ms if not self.learner.datacenters[name].delay_is_lent)
        returning = (dc for dc, step in self.book.running if step is Step.RETURN)
        self.findings = Findings(
            capacity | {dc: replace(capacity[dc], delay_ms=ms) for dc, ms in moves.left_for_ms.items()},
            tuple(self.book.running.values()),
            self._bounds(load_rps, rtts, times),
            {dc: known.share for dc, known in moves.failing.items()},
            {dc: o.failed or 0.0 for dc, o in active.items() if o.fails_at_any_load and dc not in moves.failing},
            frozenset(client for clients in moves.carriers.values() for client in clients),
            beyond_cure.union(moves.left_for_ms),
            (beyond_cure - self.learner.idle).union(moves.failing, moves.left_for_ms, own_delays),
            canaries,
            {dc: moves.share_allowed(dc, recovery_seconds, times) for dc in returning},
            {n: r.warmth for n, r in self._readers.items() if r.warmth < 1 and self.sizing[n].kind.starts_cold},
            self._doubted(),
            vouched_rps,
        )
        return self.findings

    def _rtts_ms(self, seen: Observation, flows_rps: Flows) -> dict[str, tuple[float, float]]:
        """Of each datacenter's nearest client and its farthest. One that is late at any load does not count."""
        found: dict[str, tuple[float, float]] = {}
        problem = self._problem
        for client, split in flows_rps.items():
            for dc, rps in split.items():
                ms = seen.rtt_ms[client].get(dc, math.inf)
                if rps and ms <= problem.sla_ms - problem.datacenters[dc].least_budget_ms:
                    near, far = found.get(dc, (ms, ms))
                    found[dc] = min(near, ms), max(far, ms)
        return found

    def _read(
        self,
        name: str,
        seen: Observation,
        loads_rps: Mapping[str, tuple[float, float]],
        rtts: Mapping[str, tuple[float, float]],
        times: Times,
    ) -> Reading | None:
        state, sizing, reader = seen.current_state(name), self.sizing[name], self._readers[name]
        kind, ready = sizing.kind, state.ready if state else 0
        servers = effective_servers(kind.stated, ready, kind.budget_ms) if ready else 0.0
        rps, most_rps = loads_rps[name] if state and state.healthy and name in loads_rps else (0.0, 0.0)
        idle_ms, reach_ms = sizing.trusted.each.points[0][1], rtts.get(name, (0.0, 0.0))[1]
        return reader.read(
            Traffic(times.now, rps, most_rps, servers),
            seen.measured.get(name, {}),
            reach_ms,
            idle_ms,
            kind.starts_cold,
            times,
        )

    def _planned_rps(self, name: str, rtts: Mapping[str, tuple[float, float]]) -> float:
        """What one server is sized to carry for the clients that it has."""
        model, kind = self._problem.datacenters[name].capacity, self.sizing[name].kind
        each = model.each if isinstance(model, Learned) else kind.stated_profile
        carries = each.capacity_rps(1, kind.sla_ms - rtts.get(name, (0.0, 0.0))[1])
        return carries or tuning.STRANDED_UTILIZATION * each.points[-1][0]

    def _governed(
        self, beliefs: Mapping[str, Belief], rtts: Mapping[str, tuple[float, float]], times: Times
    ) -> tuple[dict[str, Capacity], dict[str, float]]:
        """The capacity in force. Datacenters of one type share their evidence, and idle ones the others' limits."""
        capacity, vouched_rps, sla_ms = {}, {}, self._problem.sla_ms
        types: dict[int, list[Sizing]] = {}
        for sizing in self.sizing.values():
            types.setdefault(id(sizing.kind), []).append(sizing)
        measured = [sizing for name, sizing in self.sizing.items() if name not in self.learner.idle]
        incurable = bool(measured) and all(sizing.beyond_cure for sizing in measured)
        for like in types.values():
            active = [sizing for sizing in like if sizing.name not in self.learner.idle]
            served_rps, stated_rps = max(sizing.proof.served_rps for sizing in like), like[0].kind.stated_rps
            # Headroom keeps servers below their capacity, so that must lie above the load which is to be tried.
            tried_rps = max(
                [served_rps, *(sizing.proof.proven_rps for sizing in like if sizing.outcomes.shows_refusals)]
            )
            ceiling_rps = max(stated_rps, tried_rps * (1 + tuning.EXPLORATION))
            for sizing in active:
                sizing.proof.refute_limit(sizing.outcomes)
                sizing.govern(beliefs[sizing.name], rtts.get(sizing.name, (0.0, 0.0))[0], False, times)
            in_force = sorted(
                (sizing.in_force.each for sizing in active), key=lambda each: each.capacity_rps(1, sla_ms)
            )
            typical = in_force[(len(active) - 1) // 2] if active else None
            settled = all(sizing.in_force.each is beliefs[sizing.name].each for sizing in active)
            usual_rps = median_low([sizing.most_rps(times) for sizing in active] or [math.inf])
            for sizing in like:
                name, most_rps = sizing.name, sizing.most_rps(times)
                if name in self.learner.idle:
                    sizing.rest(incurable)
                    # It carries what its like are trusted to, which during a trial is not yet what is believed.
                    belief = beliefs[name] if settled or typical is None else beliefs[name]._replace(each=typical)
                    sizing.govern(belief, 0.0, bool(active), times)
                    most_rps = usual_rps if active else most_rps
                if sizing.in_force.each is not sizing.kind.stated_profile:
                    most_rps = min(most_rps, ceiling_rps)
                capacity[name] = self._capacity(name, sizing.in_force, most_rps, times.now)
                vouched_rps[name] = max(stated_rps, served_rps)
        return {name: capacity[name] for name in self.sizing}, vouched_rps

    def _capacity(self, name: str, belief: Belief, most_rps: float, now: float) -> Capacity:
        kind, idle = self.sizing[name].kind, name in self.learner.idle
        key = belief.each, min(most_rps, belief.each.points[-1][0])
        # A model that stays the same object spares the work of rebuilding the problem.
        old = self._models.get(name)
        if old is None or old[0][0] != key[0] or not old[0][1] <= key[1] < old[0][1] * (1 + tuning.CAPACITY_STEP):
            each = up_to(*key)
            model = kind.stated if each is kind.stated_profile else Learned(kind.stated, each, kind.budget_ms)
            self._models[name] = key, model
        model = self._models[name][1]
        if not isinstance(model, Learned):
            self.since.pop(name, None)
            return Capacity(model, belief.delay_ms, None, idle and belief.delay_ms > 0)
        carries = model.each.capacity_rps(1, kind.budget_ms)
        if name not in self.since or abs(carries - self.since[name][1]) > tuning.NOTABLE_CHANGE * self.since[name][1]:
            self.since[name] = now, carries
        return Capacity(model, belief.delay_ms, self.since[name][0], idle)

    def _with_models(self, capacity: Mapping[str, Capacity], seen: Observation) -> Problem:
        old = self._problem
        datacenters = {
            name: dc if dc.capacity is capacity[name].model else replace(dc, capacity=capacity[name].model)
            for name, dc in old.datacenters.items()
        }
        return replace(old, datacenters=datacenters, rtt_ms=seen.rtt_ms, demand_rps=seen.demand_rps)

    def _bounds(
        self, load_rps: Mapping[str, float], rtts: Mapping[str, tuple[float, float]], times: Times
    ) -> dict[str, Bounds]:
        bounds, like_rps = {}, dict[int, float]()
        for sizing in self.sizing.values():
            proving_rps = sizing.proof.present_rps(sizing.outcomes) / sizing.in_force.speed
            like_rps[id(sizing.kind)] = max(like_rps.get(id(sizing.kind), 0.0), proving_rps)
        for name, sizing in self.sizing.items():
            wanted = max((servers.get(name, 0) for servers in self.moves.standby.values()), default=0)
            own = Bounds()
            if name not in self.learner.idle and load_rps.get(name):
                planned_rps, excused = self._planned_rps(name, rtts), self.moves.excuses(name, times)
                own = sizing.bounds(load_rps[name], planned_rps, like_rps[id(sizing.kind)], excused, times)
            if keep := max(wanted, own.keep):
                bounds[name] = Bounds(max(wanted, own.wanted), keep)
        return bounds

    def _doubted(self) -> dict[str, dict[str, str]]:
        found = {name: dict(reader.doubted) for name, reader in self._readers.items()}
        for name, learner in self.learner.datacenters.items():
            if learner.utilization_misleads:
                found[name].setdefault("utilization", "not_the_limit")
        return {name: signals for name, signals in found.items() if signals}
