"""The controller that the daemon, dry-run and replay share: look, then decide."""

from collections.abc import Sequence

import numpy as np

from vsps.control.estimate.forecast import Forecaster
from vsps.control.observe.missing_rtts import with_stand_in_rtts
from vsps.control.observe.situation import Lookout, Outlook
from vsps.control.observe.telemetry import Observation
from vsps.control.settings import Settings
from vsps.control.state import Memory
from vsps.control.step import Decision, step
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.solvers.budget import Budget

# Repairs inside a step are kept short: the thorough solve has the time for more.
_REPAIR_ROUNDS = 2
_REPAIR_GAP = 0.01


class Controller:
    def __init__(self, config: Problem, settings: Settings, cycle_seconds: float, whole_weights: bool = False) -> None:
        self.memory = Memory()
        self.forecaster = Forecaster(list(config.demand_rps))
        self.configure(config, settings, cycle_seconds, whole_weights)

    def configure(self, config: Problem, settings: Settings, cycle_seconds: float, whole_weights: bool = False) -> None:
        """With `whole_weights`, every route is one that a router can apply exactly."""
        self.config, self.settings, self._cycle_seconds = config, settings, cycle_seconds
        self._lookout = Lookout(config, whole_weights)
        self._numbers = {name: number for number, name in enumerate(config.datacenters, start=1)}
        self.resume(self.memory)
        if self.forecaster.clients != list(config.demand_rps):
            old, self.forecaster = self.forecaster, Forecaster(list(config.demand_rps))
            self.forecaster.restore(old.clients, old.daily.peaks)

    def resume(self, memory: Memory) -> None:
        self.memory = memory.copy()
        self.memory.keep_only(self.config.demand_rps, self.config.datacenters)

    def look(self, seen: Observation) -> Outlook:
        """Feed the forecast, and state the problem that candidates should solve."""
        seen = with_stand_in_rtts(self.config, self.memory, seen, self.settings)
        # A report is up to one cycle old, and the next chance to act is one cycle away.
        horizon = self.settings.boot_seconds + 2 * self._cycle_seconds
        headroom = None if self.settings.headroom == "auto" else self.settings.headroom
        groups = np.array([self._main_datacenter(client) for client in self.forecaster.clients], dtype=np.int64)
        forecast = self.forecaster.update(seen.now, seen.demand_rps, seen.stale_clients, horizon, headroom, groups)
        return self._lookout.outlook(self.memory, seen, forecast)

    def _main_datacenter(self, client: str) -> int:
        route = self.memory.routes.get(client)
        return self._numbers.get(max(route.weights, key=route.weights.__getitem__), 0) if route else 0

    def decide(self, outlook: Outlook, candidates: Sequence[Plan]) -> Decision:
        budget = Budget.of(max(self._cycle_seconds / 8, 1.0), _REPAIR_GAP, _REPAIR_ROUNDS)
        decision = step(self.memory, outlook, candidates, self.settings, budget)
        self.memory = decision.memory
        return decision
