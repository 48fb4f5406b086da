"""The controller with its solves in virtual time, for replay and `vsps decide`. Its results repeat."""

from dataclasses import replace

from vsps.control.actions import Stage
from vsps.control.controller import Controller
from vsps.control.observe.observation import Observation
from vsps.control.step import Decision
from vsps.inputs.config.schema import Schedule
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.solvers import jobs
from vsps.solvers.budget import Budget

# With a warm start every few minutes, one round keeps up with demand. The first solve has no such start.
_THOROUGH_ROUNDS, _FIRST_ROUNDS = 1, 20


class OfflineControl:
    def __init__(self, controller: Controller, schedule: Schedule) -> None:
        self.controller, self._schedule = controller, schedule
        self._best: Plan | None = None
        self._landed: list[Plan] = []
        self._thorough_at: float | None = None
        self._refused: dict[int, Stage] = {}

    def cycle(self, seen: Observation) -> Decision:
        """The decision holds only the actions that the guard lets through."""
        controller, schedule = self.controller, self._schedule
        if self._refused:
            seen = replace(seen, delivery=replace(seen.delivery, refused=self._refused))
        situation = controller.assess(seen)
        fast = jobs.fast(situation.planning, jobs.fast_limit(schedule.fast_seconds), Budget.of_work)
        decision = controller.decide(situation, [fast, *self._landed])
        self._landed = []
        if seen.states and (
            self._thorough_at is None or seen.now >= self._thorough_at + schedule.thorough_seconds - 1e-6
        ):
            # As in the daemon, it lands in a later cycle, and is checked again there.
            self._thorough_at, self._landed = seen.now, [self.solve_thoroughly(situation.planning, decision.target)]
        guard = controller.guard(seen) if decision.actions else None
        self._refused = {action.seq: Stage.DECIDED for action in decision.actions if guard and guard.refusal(action)}
        return replace(
            decision,
            scales=[action for action in decision.scales if action.seq not in self._refused],
            routes=[action for action in decision.routes if action.seq not in self._refused],
        )

    def solve_thoroughly(self, problem: Problem, target: Plan | None = None) -> Plan:
        starts = [replace(target, prices=self._best.prices if self._best else {})] if target else []
        starts += [self._best] if self._best else []
        rounds = _THOROUGH_ROUNDS if self._best else _FIRST_ROUNDS
        self._best = jobs.thorough(problem, self._schedule.thorough_limit_seconds, starts, rounds, Budget.of_work)[-1]
        return self._best
