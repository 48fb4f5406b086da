"""The controller that the daemon, dry-run, `decide` and replay share. It alone holds and changes the memory."""

from collections.abc import Sequence

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.forecast import Forecaster
from vsps.control.guard import Guard
from vsps.control.memory import Memory
from vsps.control.observe.missing_rtts import with_stand_in_rtts
from vsps.control.observe.observation import Observation
from vsps.control.observe.situation import Situation, SituationBuilder
from vsps.control.settings import Settings
from vsps.control.step import Decision, step
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.solvers.budget import Budget


class Controller:
    def __init__(self, config: Problem, settings: Settings, cycle_seconds: float, whole_weights: bool = False) -> None:
        self._memory = Memory()
        self.forecaster = Forecaster(list(config.demand_rps))
        self.configure(config, settings, cycle_seconds, whole_weights)

    @property
    def memory(self) -> Memory:
        return self._memory

    def configure(self, config: Problem, settings: Settings, cycle_seconds: float, whole_weights: bool = False) -> None:
        """With `whole_weights`, every route is one that a router can apply exactly."""
        self.config, self.settings, self.cycle_seconds = config, settings, cycle_seconds
        self._situations = SituationBuilder(config, whole_weights)
        self._numbers = {name: number for number, name in enumerate(config.datacenters, start=1)}
        self.resume(self._memory)
        if self.forecaster.clients != list(config.demand_rps):
            old, self.forecaster = self.forecaster, Forecaster(list(config.demand_rps))
            self.forecaster.restore(old.clients, old.daily.peaks)

    def resume(self, memory: Memory) -> None:
        self._memory = memory.under_config(self.config.demand_rps, self.config.datacenters)

    def assess(self, seen: Observation) -> Situation:
        """Observe and estimate: feed the forecast, and state the problem that candidates should solve."""
        if seen.delivery.inherited:
            self._memory = self._memory.inheriting(seen.delivery.inherited, seen.now)
        seen = with_stand_in_rtts(self.config, self._memory, seen, self.settings)
        # A report is up to one cycle old, and the next chance to act is one cycle away.
        horizon = self.settings.boot_seconds + 2 * self.cycle_seconds
        headroom = None if self.settings.headroom == "auto" else self.settings.headroom
        groups = np.array([self._main_datacenter(client) for client in self.forecaster.clients], dtype=np.int64)
        forecast = self.forecaster.update(seen.now, seen.demand_rps, seen.stale_clients, horizon, headroom, groups)
        return self._situations.build(self._memory, seen, forecast)

    def _main_datacenter(self, client: str) -> int:
        weights = self._memory.routing.get(client)
        return self._numbers.get(max(weights, key=weights.__getitem__), 0) if weights else 0

    def decide(self, situation: Situation, candidates: Sequence[Plan]) -> Decision:
        """Choose, route and scale."""
        work = max(self.cycle_seconds * tuning.REPAIR_CYCLE_SHARE, 1.0)
        budget = Budget.of_work(work, tuning.REPAIR_GAP, tuning.REPAIR_ROUNDS)
        decision = step(self._memory, situation, candidates, self.settings, budget)
        self._memory = decision.memory
        return decision

    def guard(self, seen: Observation) -> Guard:
        """For writes that are about to be made. `seen` should be as new as can be."""
        memory = self._memory
        return Guard(self.config, memory, with_stand_in_rtts(self.config, memory, seen, self.settings))
