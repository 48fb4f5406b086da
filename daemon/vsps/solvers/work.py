"""What each kind of step costs a work budget, in estimated seconds of one core.

The estimates depend only on sizes and counts, so they are the same on every machine. They are rough:
they only have to keep a solve near its budget. Changing one changes the plans of solves that run out.
"""

from vsps.model.problem import Problem


def _pairs(problem: Problem) -> int:
    return sum(map(len, problem.usable.values()))


def plan_pass(problem: Problem) -> float:
    """Building, refitting or evaluating one plan."""
    return 5e-5 + 6e-6 * len(problem.demand_rps) + 3e-7 * _pairs(problem)


def setup(problem: Problem) -> float:
    """Building a network and a model over it."""
    return 5e-4 + 3e-6 * _pairs(problem)


def bands(count: int) -> float:
    return 1e-4 * count


def lagrangian_step(entries: int) -> float:
    """`entries` counts the clients and the points of all bands."""
    return 1.5e-4 + 5e-8 * entries


def lp_start(nonzeros: int) -> float:
    return 1.5e-4 + 6e-8 * nonzeros


def simplex_iteration(nonzeros: int) -> float:
    return 2e-5 + 1.2e-9 * nonzeros


def interior_point_iteration(nonzeros: int) -> float:
    return 1e-4 + 3e-7 * nonzeros


def mip_root(nonzeros: int) -> float:
    """Presolve, cuts and heuristics before the first branch. The heuristics solve smaller MIPs, hence the square."""
    return 5e-3 + 2e-5 * nonzeros + 3e-8 * nonzeros**2


def mip_node(nonzeros: int) -> float:
    return 5e-4 + 1e-6 * nonzeros


def kernel(steps: float) -> float:
    """The kernel counts its own elementary steps."""
    return 4e-9 * steps
