"""VSPS-Joint (Algorithm 4): pack clients one by one, largest first. `Packing.place` is its inner step."""

from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.packing import Packing


def joint(problem: Problem, budget: Budget) -> Plan:
    packing = Packing(problem)
    packing.place_all()
    budget.charge(3 * work.plan_pass(problem))
    return packing.plan()
