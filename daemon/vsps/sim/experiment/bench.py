"""One measured solve. It runs in a fresh process, so that the peak memory is its own."""

import resource
import sys
from contextlib import suppress
from pathlib import Path

from vsps.model.plan import Plan
from vsps.model.problem import Problem
from vsps.solvers.solve import solve


def default_time_limit(problem: Problem) -> float:
    pairs = len(problem.datacenters) * len(problem.demand_rps)
    usable = sum(map(len, problem.usable.values()))
    return 2.0 if pairs <= 2000 else 10.0 if usable <= 15_000 else 30.0


def measure(problem: Problem, solver: str, seconds: float) -> tuple[Plan, float]:
    """The plan, and the process's peak memory in MB."""
    return solve(problem, solver, time_limit_seconds=seconds), _peak_megabytes()


def _peak_megabytes() -> float:
    # On Linux, getrusage would report the parent's peak if that was higher.
    with suppress(OSError):
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
