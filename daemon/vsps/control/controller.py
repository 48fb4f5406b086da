"""The controller that the daemon, dry-run, `decide` and replay share. It alone holds and changes the memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vsps.control import tuning
from vsps.control.actions import Route
from vsps.control.estimate.estimator import Estimates, Estimator
from vsps.control.failover import fail_over
from vsps.control.guard import Guard
from vsps.control.memory import Memory
from vsps.control.observe.delays import with_delays
from vsps.control.observe.missing_rtts import with_stand_in_rtts
from vsps.control.observe.observation import Observation
from vsps.control.observe.situation import Situation, SituationBuilder
from vsps.control.settings import Policy
from vsps.control.step import Decision, step
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.solvers.budget import Budget, WorkClock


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
        self._memory = memory.under_config(self.config.demand_rps, self.config.datacenters)

    def assess(self, seen: Observation) -> Situation:
        """Observe and estimate: learn from the observation, and state the problem that candidates should solve."""
        if seen.delivery.inherited:
            self._memory = self._memory.inheriting(seen.delivery.inherited, seen.now)
        seen = with_stand_in_rtts(self.config, self._memory, seen, self.settings)
        unlimited, delayed = (last.unlimited, last.delayed) if (last := self._decided_on) else (None, frozenset[str]())
        estimates = self.estimator.update(seen, self._memory, unlimited, delayed)
        self._estimates = estimates
        return self._situations.build(self._memory, seen, estimates)

    def decide(self, situation: Situation, candidates: Sequence[Plan]) -> Decision:
        """Choose, route and scale."""
        decision = self.propose(situation, candidates)
        self.adopt(decision)
        return decision

    def propose(
        self, situation: Situation, candidates: Sequence[Plan], interrupted: Callable[[], bool] = bool
    ) -> Decision:
        """Changes nothing until it is adopted. Raises `Interrupted` soon after `interrupted` turns true."""
        budget = _Interruptible(
            tuning.REPAIR_WORK_SECONDS,
            tuning.REPAIR_GAP,
            tuning.REPAIR_ROUNDS,
            work=WorkClock(),
            interrupted=interrupted,
        )
        return step(self._memory, situation, candidates, situation.estimates.settings, budget)

    def adopt(self, decision: Decision) -> None:
        self._memory, self._decided_on = decision.memory, decision.situation

    def fail_over(self, seen: Observation) -> list[Route] | None:
        """Only the routes that cannot wait, on the last estimates. None if it takes a full step."""
        if self._estimates is None or self._memory.basis is None or self._memory.basis.overrides != seen.overrides:
            return None
        seen = with_stand_in_rtts(self.config, self._memory, seen, self.settings)
        situation = self._situations.build(self._memory, seen, self._estimates)
        budget = Budget.of_work(tuning.FAILOVER_WORK_SECONDS, tuning.REPAIR_GAP, tuning.REPAIR_ROUNDS)
        actions, self._memory = fail_over(self._memory, situation, budget)
        return actions

    def guard(self, seen: Observation) -> Guard:
        """For writes that are about to be made. `seen` should be as new as can be."""
        memory, situation = self._memory, self._decided_on
        seen = with_stand_in_rtts(self.config, memory, seen, self.settings)
        if situation and situation.estimates.shunned_ms:
            seen = with_delays(situation.believed, seen, situation.estimates)[0]
        return Guard(self.config, memory, seen)
