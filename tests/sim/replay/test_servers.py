"""Replay with servers that are not the config's."""

import csv
import json
import random
from datetime import UTC, datetime

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.support.processes import vsps
from vsps.cli.main import app
from vsps.control.controller import Controller
from vsps.control.settings import Policy
from vsps.inputs.config.schema import Schedule
from vsps.inputs.traces.read import read_trace
from vsps.inputs.traces.trace import Trace
from vsps.model.capacity import ErlangC
from vsps.model.problem import Datacenter, Problem
from vsps.sim.replay import hpa
from vsps.sim.replay.floor import floor_cost
from vsps.sim.replay.outcome import Timing
from vsps.sim.replay.run import Replay
from vsps.sim.replay.servers import Paced, Servers, Slowdown

SITES = {name: Datacenter(1.0, ErlangC(100)) for name in "ab"}
PROBLEM = Problem(60, SITES, {"x": 5000, "y": 5000}, {"x": {"a": 10}, "y": {"b": 10}})
FLAT = Trace(["x", "y"], np.array([0.0, 7200.0]), np.full((2, 2), 5000.0), [])
SECOND_HALF_IN_A = Slowdown(0.7, 3600, datacenters=frozenset("a"))


def replayed(servers, trace=FLAT):
    replay = Replay(PROBLEM, Policy(), Schedule(), trace, Timing(), servers)
    return list(replay.run()), replay.outcome


@pytest.fixture
def observations(monkeypatch):
    seen, assess = [], Controller.assess
    monkeypatch.setattr(Controller, "assess", lambda self, new: seen.append(new) or assess(self, new))
    return seen


@pytest.fixture
def files(tmp_path):
    def write(demand, **control):
        config = {
            "sla": {"response_ms": 60},
            "datacenters": [{"name": "a", "cost_per_hour": 1, "capacity": {"model": "erlang_c", "service_rate": 100}}],
            "clients": [{"name": "x", "rtt_ms": {"a": 10}}],
            "control": control,
        }
        (tmp_path / "c.json").write_text(json.dumps(config))
        (tmp_path / "t.csv").write_text("minutes,x\n" + "".join(f"{n},{rps}\n" for n, rps in enumerate(demand)))
        return str(tmp_path / "c.json"), str(tmp_path / "t.csv")

    return write


def output(*words):
    result = CliRunner().invoke(app, ["replay", *map(str, words)])
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("percentile", [None, 99])
def test_a_paced_model_is_the_model_of_a_slower_server(percentile):
    paced, slower = Paced(ErlangC(100, percentile), 0.7), ErlangC(70, percentile)
    assert paced.delay_ms(10, 600) == pytest.approx(slower.delay_ms(10, 600))
    assert paced.capacity_rps(10, 90) == pytest.approx(slower.capacity_rps(10, 90))


def test_unmeasured_a_slowdown_makes_just_its_own_requests_late(observations):
    steps, _ = replayed(Servers(slowdown=Slowdown(0.7, 1800, 3600, frozenset("a"))))
    assert [step.late_rps for step in steps] == [0] * 120 + [5000] * 120 + [0] * 240
    assert not any(seen.measured for seen in observations)


def test_measured_a_slowdown_gets_more_servers_and_the_run_repeats():
    steps, outcome = replayed(Servers(slowdown=SECOND_HALF_IN_A, seed=1))
    assert steps[-1].datacenters[0].ready > 5000 / 70
    assert outcome.within_sla > replayed(Servers(slowdown=SECOND_HALF_IN_A))[1].within_sla
    assert replayed(Servers(slowdown=SECOND_HALF_IN_A, seed=1))[1] == outcome


def test_measurements_are_of_the_true_servers_and_noisy(observations):
    steps, _ = replayed(Servers(1.25, seed=0), Trace(FLAT.clients, np.array([0.0, 60.0]), FLAT.rps, []))
    states, ready = [seen.states["a"] for seen in observations[2:]], steps[0].datacenters[0].ready
    for signal, true in (("load_rps", 5000), ("utilization", 40 / ready), ("latency_ms", 8)):
        values = {getattr(state, signal) for state in states}
        assert list(values) == pytest.approx([true] * 3, rel=0.15)


def test_the_hpa_and_the_floor_face_the_true_servers():
    usual, half = (hpa.sweep(PROBLEM, FLAT, Timing(), Servers(speed))[0.8] for speed in (1, 0.5))
    assert (half.cost / usual.cost, half.within_sla) == (pytest.approx(2, rel=0.02), 1)
    slowed = hpa.sweep(PROBLEM, FLAT, Timing(), Servers(slowdown=SECOND_HALF_IN_A))[0.8]
    # One datacenter of two is late for a step and a boot.
    assert slowed.within_sla == pytest.approx(1 - 9 / 480 / 2)
    more = (3 + 1 / 0.7) / 4
    assert slowed.cost / usual.cost == pytest.approx(more, rel=0.01)
    floors = [floor_cost(PROBLEM, FLAT, Servers(slowdown=slowdown)) for slowdown in (None, SECOND_HALF_IN_A)]
    assert floors[1] / floors[0] == pytest.approx(more, rel=0.01)


def test_the_controller_runs_at_the_traces_dates(observations, tmp_path):
    (tmp_path / "t.csv").write_text("time,x,y\n2026-03-02T09:00+01:00,1,1\n2026-03-02T09:01+01:00,1,1\n")
    replayed(Servers(), read_trace(tmp_path / "t.csv", ["x", "y"]))
    start = datetime(2026, 3, 2, 8, tzinfo=UTC).timestamp()
    assert [seen.now - start for seen in observations] == [-15, 0, 15, 30, 45]


@pytest.mark.parametrize(("flags", "seconds"), [((), 600), (("--boot-seconds", 0), 0), (("--boot-seconds", 45), 45)])
def test_servers_boot_as_the_config_says_unless_a_flag_does(files, tmp_path, flags, seconds):
    output(*files([1000] * 2 + [3000] * 14, boot_seconds=600), "--timeline", tmp_path / "out.csv", *flags)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    billed, ready = (next(int(r["seconds"]) for r in rows if r[key] != rows[0][key]) for key in ("billed", "ready"))
    assert ready - billed == seconds


def test_the_flags_decide_whether_anything_is_measured(files):
    paths, slow = files([5000] * 31), ("--capacity-factor", 0.8)
    runs = [json.loads(output(*paths, "--json", *f)) for f in ((), ("--measure",), slow, (*slow, "--no-measure"))]
    assert [run["measured"] for run in runs] == [False, True, True, False]
    assert runs[0]["within_sla"] == 1 > runs[2]["within_sla"] > runs[3]["within_sla"] == 0
    text = output(*paths, "--slowdown-percent", 30, "--slowdown-from-hour", 0.25, "--slowdown-in", "a")
    assert "In a they are 30% slower from hour 0.25 to 0.5." in text


def test_further_nines_cost_more_on_noisy_demand(files):
    dice = random.Random(0)
    paths = files([round(dice.gauss(5000, 500)) for _ in range(121)])
    result = json.loads(output(*paths, "--nines", "--json"))
    rows = result["nines"]
    assert [row["attainment_percent"] for row in rows] == [90, 99, 99.9, 99.99, 99.999]
    assert rows[2]["cost"] == result["cost"] > rows[0]["cost"]
    assert sum(row["extra_cost"] for row in rows[1:]) == pytest.approx(rows[-1]["cost"] - rows[0]["cost"])
    assert "99.999%" in output(*files([5000] * 3), "--nines")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--capacity-factor 80", "between 0.1 and 10"),
        ("--slowdown-percent 0.3", "between 1 and 99"),
        ("--slowdown-hours 1", "need --slowdown-percent"),
        ("--slowdown-percent 30 --slowdown-in b", "no datacenter is named"),
        ("--slowdown-percent 30 --slowdown-from-hour 2", "the trace ends"),
        ("--nines", "headroom: auto"),
    ],
)
def test_flags_that_cannot_mean_what_was_intended_are_refused(files, flags, message):
    result = vsps("replay", *files([1, 1], headroom=0.1), *flags.split())
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr
