"""The short form of `make simulate`. A seed that fails here replays with `make simulate ARGS="--seed N"`."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from simulation.audit import COLLAPSE
from simulation.capacity import Curve, Picture
from simulation.judge import UNSAFE
from simulation.run import play

# This is only arithmetic in virtual time, so a limit in real time would test the machine.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(0)]


def simulate(*arguments, hash_seed="1"):
    return subprocess.run(
        [sys.executable, "-m", "simulation", "--jobs", "1", *arguments],
        cwd=Path(__file__).parents[2] / "benchmarks",
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        capture_output=True,
        text=True,
    )


def figure_in(result, pattern):
    return float(re.search(pattern.replace("N", r"([\d,.]+)"), result.stdout)[1].replace(",", ""))


def test_no_write_is_unsafe_and_every_seed_comes_to_rest():
    result = simulate("--steps", "35000")
    assert result.returncode == 0, result.stdout + result.stderr
    figure = partial(figure_in, result)

    # A run that judged nothing would pass too.
    assert figure("N% of steps") > 100 / 3
    assert min(figure("N under load"), figure("N planned steps")) > 100
    assert min(figure("N takeovers"), figure("refusals +N"), figure("N requests audited")) > 0
    assert min(figure("N overrides given without"), figure("N sales"), figure("N ended handbacks")) >= 7


def test_with_pools_too():
    result = simulate("--pools", "--first-seed", "1", "--steps", "10000")
    assert result.returncode == 0, result.stdout + result.stderr
    assert min(figure_in(result, "pools +N"), figure_in(result, "N shrinks under load judged by")) > 50


def test_without_the_guard_it_finds_a_write_that_takes_needed_servers():
    failures = (play(seed, guard=False).failure or "" for seed in range(20))
    assert any(failure.startswith(UNSAFE) and "req/s" in failure for failure in failures)


def test_it_finds_a_swap_of_pools_that_does_not_wait_for_the_new_servers(monkeypatch):
    monkeypatch.setattr("vsps.control.scaling.mix._floors", lambda *given: dict.fromkeys(given[-1], 0))
    failures = (play(seed, guard=False, steps=0, pools=True).failure or "" for seed in range(8))
    assert any(failure.startswith(UNSAFE) and failure.endswith("in all") for failure in failures)


def test_without_the_safeguards_it_finds_a_collapse_that_they_prevent():
    failures = ((seed, play(seed, steps=0, safeguards=False).failure or "") for seed in range(12, 80))
    assert any(failure.startswith(COLLAPSE) and play(seed, steps=0).failure is None for seed, failure in failures)


def test_a_seed_repeats_exactly():
    first, second = (simulate("--seed", "0", "--no-guard", hash_seed=hash_seed) for hash_seed in "12")
    assert "digest" in first.stdout
    assert first.stdout.partition("\nsteps")[0] == second.stdout.partition("\nsteps")[0]
    assert play(5, steps=1000) == play(5, steps=1000)


@pytest.mark.parametrize(("near_rps", "unserved"), [(400, 0), (900, 100), (1200, 300)])
def test_the_world_knows_that_a_far_client_lowers_the_rate_for_all(near_rps, unserved):
    rtts = {("near", "a"): 5, ("far", "a"): 90}
    picture = Picture({"a": Curve(100, 70)}, {"near": near_rps, "far": 100}, rtts, {"a": 10})
    assert picture.unserved_rps() == pytest.approx(unserved)
