"""Server counts and traffic splits for many datacenters, at the lowest cost within an SLA.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vsps.adapters.plugins import Router, Scaler
    from vsps.inputs.config.load import load_problem
    from vsps.inputs.errors import InputError
    from vsps.model.capacity import CapacityModel, ErlangC, Pooled, Profile, Workers
    from vsps.model.evaluate import Evaluation, evaluate
    from vsps.model.plan import Plan
    from vsps.model.problem import Datacenter, Pool, Problem, Reserved
    from vsps.solvers.budget import SolverError
    from vsps.solvers.solve import solve

__all__ = [
    "CapacityModel",
    "Datacenter",
    "ErlangC",
    "Evaluation",
    "InputError",
    "Plan",
    "Pool",
    "Pooled",
    "Problem",
    "Profile",
    "Reserved",
    "Router",
    "Scaler",
    "SolverError",
    "Workers",
    "evaluate",
    "load_problem",
    "solve",
]

_HOMES = (
    "model.capacity",
    "model.problem",
    "model.plan",
    "model.evaluate",
    "inputs.errors",
    "solvers.budget",
    "solvers.solve",
    "inputs.config.load",
    "adapters.plugins",
)


def __getattr__(name: str) -> Any:
    # Loaded on first use: SciPy and HiGHS would add most of a second to every command.
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"vsps.{home}")
            # A module may have imported something else of that name.
            if getattr(getattr(module, name, None), "__module__", None) == module.__name__:
                return getattr(module, name)
    raise AttributeError(f"module 'vsps' has no attribute {name!r}")
