"""The controller that the daemon, dry-run, `decide` and replay share. It alone holds and changes the memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vsps.control.actions import Route
from vsps.control.estimate.delays import with_delays
from vsps.control.estimate.estimator import Estimates, Estimator
from vsps.control.estimate.situation import Situation, SituationBuilder
from vsps.control.guard import Guard
from vsps.control.memory import Memory
from vsps.control.observe.observation import Observation
from vsps.control.settings import Policy
from vsps.control.step import Decision, step, urgent_step
from vsps.control.track.fleet import Fleet, track_fleet
from vsps.control.track.routes import track_routes, with_stand_in_rtts
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.model.units import in_units
from vsps.solvers.budget import Budget, WorkClock

# For repairing plans inside one step: seconds of counted work, the gap that is good enough, and rounds. The thorough
# solve has the time for more.
_REPAIR = 0.5, 0.01, 2
# The same for a failover between cycles. The cycle after it searches on.
_URGENT_REPAIR = 0.2, 0.01, 2


class Interrupted(Exception):
    """The step was given up, and has changed nothing."""


@dataclass(frozen=True)
class _Interruptible(Budget):
    """All long work charges its budget as it goes, so that is where a step can be given up."""

    interrupted: Callable[[], bool] = bool

    def charge(self, work_seconds: float) -> None:
        if self.interrupted():
            raise Interrupted
        super().charge(work_seconds)


class Controller:
    def __init__(self, config: Problem, policy: Policy) -> None:
        self._memory, self.estimator = Memory(), Estimator(config, policy)
        self.configure(config, policy)

    @property
    def memory(self) -> Memory:
        return self._memory

    def configure(self, config: Problem, policy: Policy) -> None:
        self.config, self.policy, self.settings = config, policy, policy.settings
        self._situations = SituationBuilder(config, policy)
        self._decided_on: Situation | None = None
        self._estimates: Estimates | None = None
        self.estimator.configure(config, policy)
        self.resume(self._memory)

    def resume(self, memory: Memory) -> None:
        self._memory = memory.under_config(self.config.demand_rps, self.config.all_pools)

    def assess(self, seen: Observation) -> Situation:
        """Track and estimate: learn from the observation, and state the problem that candidates should solve."""
        if seen.delivery.inherited:
            self._memory = self._memory.inheriting(seen.delivery.inherited, seen.now)
        seen, last = self._with_all_rtts(seen), self._decided_on
        drain_seconds = (self._estimates or self).settings.drain_seconds
        fleet, routes = self._fleet(seen), track_routes(self._memory.routes, seen, drain_seconds)
        problem, delayed = (last.unlimited, last.delayed) if last else (in_units(self.config), frozenset[str]())
        self._estimates = self.estimator.update(seen, fleet, routes, problem, delayed)
        return self._situations.build(seen, fleet, routes, self._estimates)

    def decide(self, situation: Situation, candidates: Sequence[Plan]) -> Decision:
        """Choose, route and scale."""
        decision = self.propose(situation, candidates)
        self.adopt(decision)
        return decision

    def propose(
        self, situation: Situation, candidates: Sequence[Plan], interrupted: Callable[[], bool] = bool
    ) -> Decision:
        """Changes nothing until it is adopted. Raises `Interrupted` soon after `interrupted` turns true."""
        budget = _Interruptible(*_REPAIR, work=WorkClock(), interrupted=interrupted)
        return step(self._memory, situation, candidates, budget)

    def adopt(self, decision: Decision) -> None:
        self._memory, self._decided_on = decision.memory, decision.situation

    def fail_over(self, seen: Observation) -> list[Route] | None:
        """Only the routes that cannot wait, on the last estimates. None if it takes a full step."""
        if self._estimates is None or self._memory.basis is None or self._memory.basis.overrides != seen.overrides:
            return None
        seen = self._with_all_rtts(seen)
        situation = self._situations.build(seen, self._fleet(seen), self._memory.routes, self._estimates)
        actions, self._memory = urgent_step(self._memory, situation, Budget.of_work(*_URGENT_REPAIR))
        return actions

    def guard(self, seen: Observation) -> Guard:
        """For writes that are about to be made. `seen` should be as new as can be."""
        memory, situation, seen = self._memory, self._decided_on, self._with_all_rtts(seen)
        if situation:
            seen = with_delays(situation.believed, seen, situation.estimates.findings)[0]
        return Guard(self.config, memory, seen)

    def _with_all_rtts(self, seen: Observation) -> Observation:
        return with_stand_in_rtts(self.config, self._memory, seen, self.settings.stale_seconds)

    def _fleet(self, seen: Observation) -> Fleet:
        config, settings_in = self.config, self._estimates.settings_in if self._estimates else lambda dc: self.settings
        learned = self.estimator.pools.sizes.believed
        sizes = {
            name: {key: learned.get(key, size) for key, size in each.items()} for name, each in config.sizes.items()
        }
        return track_fleet(config, sizes, self._memory.datacenters, seen, settings_in, self.policy.cycle_seconds)
