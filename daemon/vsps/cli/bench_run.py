"""Runs the solver benchmark, one fresh process for each solve."""

import json
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from rich.table import Table

from vsps.cli.terminal import at_most, number, progress, table, writing
from vsps.inputs.config.document import read_document
from vsps.inputs.config.load import load_problem
from vsps.inputs.errors import InputError
from vsps.model.problem import Problem
from vsps.service.runtime.worker import Worker, WorkerError
from vsps.sim.experiment.bench import default_time_limit, measure

Row = dict[str, Any]


@dataclass(frozen=True)
class Cases:
    """The problems in `folder` whose names match `pattern`, with `redundancy` in place of their own if it is given."""

    folder: Path
    pattern: str = "*"
    redundancy: int | None = None

    def load(self) -> dict[Path, Problem]:
        paths = sorted(path for path in self.folder.glob("*") if path.suffix.lower() in (".json", ".yaml", ".yml"))
        if not paths:
            raise InputError(f"{self.folder}: is not a folder with .json or .yaml problems")
        problems = {path: load_problem(path) for path in paths if fnmatch(path.stem, self.pattern)}
        if not problems:
            raise InputError(f"{self.folder}: no problem's name matches {self.pattern!r}")
        if self.redundancy is None:
            return problems
        return {path: replace(problem, redundancy=self.redundancy) for path, problem in problems.items()}


def _known_costs(path: Path, key: str) -> dict[str, float]:
    try:
        return {name: float(entry[key]) for name, entry in read_document(path).root.items() if entry.get(key)}
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f'{path}: must have the form {{"PROBLEM": {{"best": COST}}}}') from None


async def run(
    cases: Cases, solvers: list[str], time_limit: float | None, best_known: Path | None, plans: Path | None
) -> list[Row]:
    problems = cases.load()
    best = _known_costs(best_known, "redundant_bound" if cases.redundancy else "best") if best_known else {}
    rows: list[Row] = []
    with progress("Solving") as advance:
        for path, problem in problems.items():
            seconds = time_limit or default_time_limit(problem)
            for solver in solvers:
                row, worker = {"problem": path.stem, "solver": solver, "time_limit": seconds}, Worker()
                try:
                    plan, megabytes = await worker.call(3 * seconds + 30, measure, problem, solver, seconds)
                except WorkerError as error:
                    rows.append(row | {"status": "no plan", "error": str(error)})
                else:
                    above = plan.cost_per_hour / best[path.stem] - 1 if best.get(path.stem) else None
                    figures = {key: getattr(plan, key) for key in ("status", "cost_per_hour", "gap", "solve_seconds")}
                    rows.append(row | figures | {"above_best": above, "peak_megabytes": megabytes})
                    if plans:
                        with writing(plans):
                            plans.mkdir(parents=True, exist_ok=True)
                            (plans / f"{path.stem}.{solver}.json").write_text(json.dumps(plan.to_dict()))
                finally:
                    await worker.stop()
                advance(len(rows) / (len(problems) * len(solvers)))
    return rows


def as_table(rows: list[Row], redundancy: int | None) -> Table:
    made = table(
        "Problem",
        "Solver",
        "Limit s",
        "Cost/h",
        "Above bound" if redundancy else "Above best",
        "Own gap",
        "Seconds",
        "Peak MB",
        " Status",
        text_columns=2,
    )
    for row in rows:
        above, gap = row.get("above_best"), row.get("gap")
        made.add_row(
            *(row["problem"], row["solver"], f"{row['time_limit']:g}", number(row.get("cost_per_hour"), 4)),
            *("-" if above is None else f"{above:+z.2%}", "-" if gap is None else at_most(gap)),
            *(number(row.get("solve_seconds"), 3), number(row.get("peak_megabytes"))),
            str(row.get("error", row["status"])).removeprefix("SolverError: "),
        )
    return made
