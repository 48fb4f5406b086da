"""Commands that measure the solvers."""

from pathlib import Path
from typing import Annotated

import typer

from vsps.cli.options import Json, Solver, positive
from vsps.cli.terminal import console, print_json, progress, table, writing


def bench(
    folder: Annotated[Path, typer.Argument(help="Holds problems as .json, .yaml or .yml.", show_default=False)],
    solver: Annotated[list[Solver] | None, typer.Option(help="May be repeated.", show_default="all")] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", callback=positive, show_default="2, 10 or 30, by size")
    ] = None,
    best_known: Annotated[
        Path | None, typer.Option(help='JSON of {"PROBLEM": {"best": COST}} to compare with.')
    ] = None,
    plans: Annotated[Path | None, typer.Option(help="Write each plan here as PROBLEM.SOLVER.json.")] = None,
    match: Annotated[str, typer.Option(metavar="PATTERN", help="Only the problems with such names: 'world-*'.")] = "*",
    redundancy: Annotated[
        int | None,
        typer.Option(min=0, max=1, help='Set it in every problem. 1 compares with "redundant_bound".'),
    ] = None,
    as_json: Json = False,
) -> None:
    """Print cost, gap, time and peak memory of each solver on a folder of problems."""
    import asyncio

    from vsps.cli import bench_run

    cases = bench_run.Cases(folder, match, redundancy)
    rows = asyncio.run(bench_run.run(cases, [s.value for s in solver or Solver], time_limit, best_known, plans))
    if as_json:
        print_json(rows)
    else:
        console().print(bench_run.as_table(rows, redundancy))


def experiment(
    out: Annotated[Path, typer.Option(help="The folder for the plot and the raw costs.")] = Path("experiment"),
    seeds: Annotated[int, typer.Option(min=1)] = 10,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", callback=positive, help="For auto.")] = 0.5,
) -> None:
    """Reproduce the experiment of Xu et al., and compare with their figures."""
    import json
    from dataclasses import asdict

    from vsps.adapters.clients.extras import require
    from vsps.sim.experiment.paper_setup import MODELS
    from vsps.sim.experiment.run import COMPARISONS, mean_difference, plot, run_experiment

    require("matplotlib", "plots")
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with progress("Solving") as advance:
        runs = run_experiment(seeds, time_limit, advance)
    rows = table("Cases", "Cost of", "Against", *MODELS, "Both", "Paper", text_columns=3)
    for size, solver, reference, published in COMPARISONS:
        ours = [f"{mean_difference(runs, size, solver, reference, model):+.2%}" for model in (*MODELS, None)]
        rows.add_row(size, solver, reference, *ours, f"{published:+.2%}" if published else "-")
    console().print(rows)
    with writing(out):
        (out / "costs.json").write_text(json.dumps([asdict(run) for run in runs]))
        plot(runs, out / "experiment.png")
    console().print(f"\nPlot: {out / 'experiment.png'}")
