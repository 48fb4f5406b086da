import json
import shutil

from tests.support.processes import ROOT, vsps


def test_bench_compares_solvers_with_the_best_known(tmp_path):
    (tmp_path / "problems").mkdir()
    shutil.copy(ROOT / "config/example.yaml", tmp_path / "problems")
    (tmp_path / "best.json").write_text('{"example": {"best": 10}}')
    flags = (
        "--solver",
        "nearest",
        "--solver",
        "milp",
        "--best-known",
        "best.json",
        "--plans",
        "plans",
        "--time-limit",
        60,
    )
    nearest, milp = json.loads(vsps("bench", "problems", *flags, "--json", cwd=tmp_path).stdout)
    assert milp["cost_per_hour"] < nearest["cost_per_hour"]
    assert (milp["gap"], milp["above_best"]) == (0, milp["cost_per_hour"] / 10 - 1)
    assert milp["peak_megabytes"] > 0
    assert json.loads((tmp_path / "plans/example.milp.json").read_text())["status"] == "optimal"


def test_bench_adds_redundancy_to_the_problems_that_match(tmp_path):
    (tmp_path / "problems").mkdir()
    for name in ("wanted", "other"):
        shutil.copy(ROOT / "config/example.yaml", tmp_path / f"problems/{name}.yaml")
    (tmp_path / "best.json").write_text('{"wanted": {"best": 10, "redundant_bound": 12}}')
    flags = ("--solver", "joint", "--best-known", "best.json", "--plans", "plans", "--match", "want*")
    (row,) = json.loads(vsps("bench", "problems", *flags, "--redundancy", 1, "--json", cwd=tmp_path).stdout)
    assert row["above_best"] == row["cost_per_hour"] / 12 - 1
    assert json.loads((tmp_path / "plans/wanted.joint.json").read_text())["failover"]


def test_the_experiment_prints_the_papers_figures_and_plots(tmp_path):
    result = vsps("experiment", "--seeds", 1, "--time-limit", 0.02, "--out", tmp_path)
    assert all(figure in result.stdout for figure in ("+5.05%", "-25.58%", "-39.37%"))
    assert (tmp_path / "experiment.png").read_bytes().startswith(b"\x89PNG")
    runs = json.loads((tmp_path / "costs.json").read_text())
    assert len(runs) == 40
    assert all(run["costs"]["lower bound"] <= min(run["costs"].values()) + 1e-9 for run in runs)
