"""Simulated servers that fail or refuse requests, in replay and on a broker."""

import json
import subprocess

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.support.daemon import two_sites
from tests.support.processes import VSPS, eventually
from vsps.cli.main import app
from vsps.control.controller import Controller
from vsps.control.settings import Policy, Settings
from vsps.inputs.config.schema import Schedule
from vsps.inputs.traces.trace import Trace
from vsps.model.capacity import ErlangC
from vsps.model.problem import Datacenter, Problem
from vsps.sim.errors import Errors, Failure
from vsps.sim.replay import hpa
from vsps.sim.replay.outcome import Timing
from vsps.sim.replay.run import Replay
from vsps.sim.replay.servers import Servers

SITES = {name: Datacenter(1.0, ErlangC(100)) for name in "ab"}
PROBLEM = Problem(60, SITES, {"x": 5000, "y": 5000}, {"x": {"a": 10}, "y": {"b": 10}})
FLAT = Trace(["x", "y"], np.array([0.0, 600.0]), np.full((2, 2), 5000.0), [])


def replay_of(servers):
    return Replay(PROBLEM, Policy(Settings(headroom=0.1)), Schedule(), FLAT, Timing(), servers)


@pytest.fixture
def files(tmp_path):
    config = {
        "sla": {"response_ms": 60},
        "datacenters": [{"name": "a", "cost_per_hour": 1, "capacity": {"model": "erlang_c", "service_rate": 100}}],
        "clients": [{"name": "x", "demand": 5000, "rtt_ms": {"a": 10}}],
    }
    (tmp_path / "c.json").write_text(json.dumps(config))
    (tmp_path / "t.csv").write_text("minutes,x\n0,5000\n30,5000\n")
    return str(tmp_path / "c.json"), str(tmp_path / "t.csv")


@pytest.mark.parametrize(("where", "failed_rps"), [("a", 1500), ("", 3000)])
def test_failed_requests_are_not_within_the_sla_for_vsps_or_the_hpa(where, failed_rps):
    servers = Servers(errors=Errors(failure=Failure(0.3, 150, 300, frozenset(where))))
    replay = replay_of(servers)
    assert [step.late_rps for step in replay.run()] == pytest.approx([0] * 10 + [failed_rps] * 10 + [0] * 20)
    rival = hpa.sweep(PROBLEM, FLAT, Timing(), servers)[0.8]
    assert [replay.outcome.within_sla, rival.within_sla] == pytest.approx([1 - failed_rps / 40_000] * 2)
    assert rival.scale_actions == 0


def test_servers_that_shed_lose_only_what_is_beyond_their_true_limit():
    shedding = Servers(0.5, errors=Errors(shed_above=0.8))
    step = next(replay_of(shedding).run())
    assert step.late_rps == pytest.approx(10_000 - 40 * sum(site.ready for site in step.datacenters), rel=1e-4)
    assert 0 < step.late_rps < next(replay_of(Servers(0.5)).run()).late_rps == 10_000
    rivals = hpa.sweep(PROBLEM, FLAT, Timing(), shedding)
    assert [rivals[target].within_sla for target in (0.7, 0.9)] == pytest.approx([1, 0.8 / 0.9], rel=0.01)


def test_errors_are_reported_and_take_no_work(monkeypatch):
    seen, assess = [], Controller.assess
    monkeypatch.setattr(Controller, "assess", lambda self, new: seen.append(new) or assess(self, new))
    steps = replay_of(Servers(seed=0, errors=Errors(failure=Failure(0.9, datacenters=frozenset("a"))))).run()
    next(steps), next(steps)
    a, b = (seen[-1].states[name] for name in "ab")
    assert (a.error_rps / a.load_rps, b.error_rps) == (pytest.approx(0.9), 0)
    assert a.utilization == pytest.approx(b.utilization / 10, rel=0.15)


def test_the_flags_reach_replay(files):
    flags = "--fail-percent 40 --fail-from-hour 0.25 --fail-hours 0.125 --fail-in a --shed-above-percent 99"
    command = ["replay", *files, *flags.split()]
    result = json.loads(CliRunner().invoke(app, [*command, "--json", "--no-measure"]).stdout)
    assert [result["within_sla"], result["hpa"]["within_sla"]] == pytest.approx([0.9, 0.9])
    text = CliRunner().invoke(app, command).stdout
    assert "In a servers fail 40% of requests from hour 0.25 to 0.375." in text
    assert "beyond 99% of their peak rate" in text
    assert "load and errors" in text


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("replay", "--fail-percent 0.3", "between 1 and 100"),
        ("replay", "--fail-percent 30 --fail-from-hour 2", "--fail-from-hour: the trace ends"),
        ("replay", "--shed-above-percent nan", "between 10 and 100"),
        ("simulate", "--fail-hours 1", "need --fail-percent"),
        ("simulate", "--fail-percent 30 --fail-in b", "--fail-in: no datacenter is named"),
    ],
)
def test_flags_that_cannot_mean_what_was_intended_are_refused(files, command, flags, message):
    paths = files if command == "replay" else files[:1]
    result = subprocess.run([*VSPS, command, *paths, *flags.split()], capture_output=True, text=True)
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    ("flags", "answered_rps"),
    [
        ("--fail-percent 90 --fail-in near", lambda state: state["load_rps"] / 10),
        ("--fail-percent 90 --fail-in cheap --shed-above-percent 20", lambda state: state["ready"] * 20),
    ],
)
def test_simulate_reports_what_fails_and_what_is_refused(broker, tap, tmp_path, flags, answered_rps):
    (tmp_path / "c.json").write_text(json.dumps(two_sites(broker.url)))
    with subprocess.Popen([*VSPS, "simulate", tmp_path / "c.json", *flags.split()]) as simulation:
        try:
            state = json.loads(eventually(lambda: tap.reports.get("state/near")))
        finally:
            simulation.terminate()
    assert state["load_rps"] - state["error_rps"] == pytest.approx(answered_rps(state))
    assert state["utilization"] == pytest.approx(answered_rps(state) / 100 / state["ready"], rel=0.1)
