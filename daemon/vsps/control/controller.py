"""The controller that the daemon, dry-run, `decide` and replay share. It alone holds and changes the memory."""

from collections.abc import Sequence

from vsps.control import tuning
from vsps.control.estimate.estimator import Estimator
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
from vsps.solvers.budget import Budget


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
        self.estimator.configure(config, policy)
        self.resume(self._memory)

    def resume(self, memory: Memory) -> None:
        self._memory = memory.under_config(self.config.demand_rps, self.config.datacenters)

    def assess(self, seen: Observation) -> Situation:
        """Observe and estimate: learn from the observation, and state the problem that candidates should solve."""
        if seen.delivery.inherited:
            self._memory = self._memory.inheriting(seen.delivery.inherited, seen.now)
        seen = with_stand_in_rtts(self.config, self._memory, seen, self.settings)
        estimates = self.estimator.update(seen, self._memory, self._decided_on.present if self._decided_on else None)
        return self._situations.build(self._memory, seen, estimates)

    def decide(self, situation: Situation, candidates: Sequence[Plan]) -> Decision:
        """Choose, route and scale."""
        work = max(self.policy.cycle_seconds * tuning.REPAIR_CYCLE_SHARE, 1.0)
        budget = Budget.of_work(work, tuning.REPAIR_GAP, tuning.REPAIR_ROUNDS)
        decision = step(self._memory, situation, candidates, situation.estimates.settings, budget)
        self._memory, self._decided_on = decision.memory, situation
        return decision

    def guard(self, seen: Observation) -> Guard:
        """For writes that are about to be made. `seen` should be as new as can be."""
        memory, situation = self._memory, self._decided_on
        seen = with_stand_in_rtts(self.config, memory, seen, self.settings)
        if situation and situation.delays_ms:
            seen = with_delays(situation.believed, seen, situation.delays_ms)[0]
        return Guard(self.config, memory, seen)
