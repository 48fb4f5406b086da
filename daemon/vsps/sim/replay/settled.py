"""The spot servers that a replay starts with."""

from dataclasses import replace

from vsps.control.actions import Reason, Route
from vsps.control.choose import shape_of
from vsps.control.controller import Controller
from vsps.control.memory import Memory, Plans, RouteMemory
from vsps.control.observe.observation import FleetState, Observation
from vsps.control.settings import Policy
from vsps.inputs.config.schema import Schedule
from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.model.units import counts_for
from vsps.model.weights import routing_of
from vsps.sim.offline import OfflineControl


def memory_of(plan: Plan) -> Memory:
    """Of a controller that has followed this plan for long."""
    routing = routing_of(plan.routes)
    routes = {c: RouteMemory.settled(Route(c, weights, Reason.FIRST_ROUTE, 0)) for c, weights in routing.items()}
    return Memory(routes=routes, plans=Plans(shape_of(plan)))


def idle(problem: Problem, seen: Observation) -> Observation:
    states, pool_states = (dict.fromkeys(keys, FleetState(0, 0)) for keys in (problem.datacenters, problem.pools))
    return replace(seen, states=states, pool_states=pool_states)


def on_spot(
    in_stock: Problem, policy: Policy, schedule: Schedule, seen: Observation, first: Plan
) -> tuple[Plan, dict[str, int]]:
    """The plan and its counts by pool, once the risk of spot is priced. That takes routes, which `first` gives.

    It has a controller of its own, so that the one of the replay has learned nothing beforehand.
    """
    controller, seen = Controller(in_stock, policy), idle(in_stock, seen)
    controller.resume(memory_of(first))
    situation = controller.assess(seen)
    plan = OfflineControl(controller, schedule).solve_thoroughly(situation.planning)
    return plan, counts_for(situation.planning, plan)
