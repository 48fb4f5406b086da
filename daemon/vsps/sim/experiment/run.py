"""The experiment of Xu et al.: cost against mean demand, for two sizes and two capacity models."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import fmean

from vsps.adapters.clients.extras import require
from vsps.sim.experiment.paper_setup import MODELS, SIZES, paper_problem
from vsps.solvers.solve import solve

DEMANDS = range(1000, 10_001, 1000)
# As in the paper, the exact solver runs on the small cases only.
SOLVERS = {"small": ("nearest", "wsc-opt", "joint", "auto", "milp"), "large": ("nearest", "wsc-opt", "joint", "auto")}
# Size, solver, reference, and the paper's figure for solver over reference.
COMPARISONS = (
    ("small", "joint", "milp", 0.0505),
    ("small", "wsc-opt", "milp", None),
    ("small", "auto", "milp", None),
    ("large", "wsc-opt", "nearest", -0.2558),
    ("large", "joint", "nearest", -0.3937),
    ("large", "auto", "nearest", None),
    ("large", "lower bound", "nearest", None),
)


@dataclass(frozen=True)
class Run:
    size: str
    model: str
    mean_demand_rps: int
    seed: int
    costs: dict[str, float]


def run_experiment(seeds: int, auto_seconds: float, advance: Callable[[float], None]) -> list[Run]:
    cases, runs = list(product(range(seeds), SIZES, MODELS, DEMANDS)), []
    for number, (seed, size, model, demand) in enumerate(cases, start=1):
        problem = paper_problem(size, model, demand, seed)
        plans = {s: solve(problem, s, time_limit_seconds=auto_seconds if s == "auto" else None) for s in SOLVERS[size]}
        costs = {solver: plan.cost_per_hour for solver, plan in plans.items()}
        runs.append(Run(size, model, demand, seed, costs | {"lower bound": plans["auto"].lower_bound or 0.0}))
        advance(number / len(cases))
    return runs


def mean_difference(runs: list[Run], size: str, solver: str, reference: str, model: str | None = None) -> float:
    """The mean, over runs, of the solver's cost relative to the reference's."""
    chosen = [run for run in runs if run.size == size and model in (None, run.model)]
    return fmean(run.costs[solver] / run.costs[reference] - 1 for run in chosen)


def plot(runs: list[Run], path: Path) -> None:
    figure = require("matplotlib.figure", "plots").Figure(figsize=(10, 7.5), layout="constrained")
    for axes, (size, model) in zip(figure.subplots(2, 2).flat, product(SIZES, MODELS), strict=True):
        for solver, style in zip(SOLVERS[size], ("s-", "^-", "v-", "o-", "kx:"), strict=False):
            means = [
                fmean(r.costs[solver] for r in runs if (r.size, r.model, r.mean_demand_rps) == (size, model, demand))
                for demand in DEMANDS
            ]
            axes.plot(DEMANDS, means, style, label=solver, markersize=4, linewidth=1.2)
        sites, clients = SIZES[size]
        axes.set(title=f"{len(sites)} DCs × {clients} clients, {model}", xlabel="Mean demand of a client (req/s)")
        axes.set(ylabel="Cost an hour (USD)", ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=90)
