import csv
import json
import math
import random
from dataclasses import replace

import numpy as np
import pytest

from tests.support.processes import ROOT, vsps
from vsps import ErlangC, load_problem
from vsps.control.settings import Policy
from vsps.inputs.config.schema import Schedule
from vsps.inputs.traces.trace import Trace
from vsps.sim.fleet import SimulatedDatacenter
from vsps.sim.replay import hpa
from vsps.sim.replay.floor import floor_cost
from vsps.sim.replay.outcome import Timing
from vsps.sim.replay.run import Replay

pytestmark = pytest.mark.slow

PROBLEM = load_problem(ROOT / "config/example.yaml")
# The bounds below were measured for these models and this SLA, so they do not follow the example's.
MODELS = dict.fromkeys(("virginia", "oregon", "frankfurt"), ErlangC(100))
UNCAPPED = replace(
    PROBLEM,
    sla_ms=90,
    datacenters={
        n: replace(dc, max_servers=None, capacity=MODELS.get(n, dc.capacity)) for n, dc in PROBLEM.datacenters.items()
    },
)


def trace_of(factor, minutes):
    rows = [
        [rps * factor(minute, c) for c, rps in enumerate(PROBLEM.demand_rps.values())] for minute in range(minutes + 1)
    ]
    return Trace(list(PROBLEM.demand_rps), 60.0 * np.arange(minutes + 1), np.array(rows), [])


def replayed(trace):
    replay = Replay(UNCAPPED, Policy(), Schedule(), trace, Timing())
    return list(replay.run()), replay.outcome


def swell(minute, client):
    return 1 + 0.4 * math.sin(minute / 90 + client)


def test_smooth_demand_is_served_near_the_floor_and_below_any_hpa():
    trace = trace_of(swell, 240)
    _, ours = replayed(trace)
    sweep = hpa.sweep(UNCAPPED, trace, Timing())
    assert ours.within_sla >= 0.999
    # Headroom is larger in the first hours.
    assert 1 < ours.cost / floor_cost(UNCAPPED, trace) < 1.13
    assert ours.cost < sweep[hpa.cheapest_at(sweep, 0.999)].cost


def test_under_noise_no_hpa_is_both_cheaper_and_more_often_within_the_sla():
    trace = trace_of(lambda m, c: random.Random(10 * m + c).gauss(1, 0.1), 240)
    _, ours = replayed(trace)
    rivals = hpa.sweep(UNCAPPED, trace, Timing()).values()
    assert not [rival for rival in rivals if rival.cost < ours.cost and rival.within_sla > ours.within_sla]


@pytest.mark.parametrize(
    "factor",
    [lambda m, c: 10 if c == 0 and 60 <= m < 100 else 1, lambda m, c: min(10, 1 + m) if m < 60 else 1],
    ids=["tenfold crowd", "steep ramp from the start"],
)
def test_caution_with_a_crowd_costs_little_against_an_hpa(factor):
    """vsps waits a cycle to believe the leap, and holds after the cliff at its end. An HPA does neither."""
    trace = trace_of(factor, 240)
    _, ours = replayed(trace)
    rivals = hpa.sweep(UNCAPPED, trace, Timing()).values()
    assert not [rival for rival in rivals if rival.cost < ours.cost and rival.within_sla > ours.within_sla + 0.01]
    assert ours.cost < 1.25 * min(rival.cost for rival in rivals if rival.within_sla >= ours.within_sla)


def test_the_controller_has_no_sight_of_the_future():
    calm, _ = replayed(trace_of(swell, 40))
    stormy, _ = replayed(trace_of(lambda m, c: swell(m, c) * (5 if m > 30 else 1), 40))
    billed = [[[site.billed for site in step.datacenters] for step in steps] for steps in (calm, stormy)]
    # Demand first differs in step 121, and the controller sees that in step 122.
    assert billed[0][:122] == billed[1][:122]
    assert billed[0][122] != billed[1][122]


@pytest.mark.parametrize(("start", "load", "counts"), [(10, 1090, [10]), (10, 1110, [12]), (2, 2000, [4, 8, 16, 20])])
def test_the_hpa_follows_kubernetes(start, load, counts):
    autoscaler = hpa.Hpa(np.array([float(start)]), np.array([100.0]), 20, (np.array([1.0]), np.array([999.0])))
    assert [autoscaler.step(np.array([load]))[0] for _ in counts] == counts


def test_a_shrink_cancels_the_newest_launches_first():
    dc = SimulatedDatacenter(10, boot_seconds=120)
    for now, servers in ((0, 14), (60, 20), (90, 16)):
        dc.scale(servers, now)
    assert [dc.advance(now) or dc.ready for now in (119, 120, 180)] == [10, 14, 16]


def test_the_timeline_adds_up_to_the_summary_and_names_stay_text(tmp_path):
    config = (ROOT / "config/example.yaml").read_text().replace("stockholm", "'=<b>1'")
    (tmp_path / "c.yaml").write_text(config)
    (tmp_path / "t.csv").write_text(
        "minutes,us-east,us-west,germany,uk\n0,4800,3500,3300,2100\n30,6000,3000,3500,900\n"
    )
    result = vsps("replay", "c.yaml", "t.csv", "--json", "--timeline", "out.csv", "--report", "r.html", cwd=tmp_path)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    prices = {"'=<b>1": 0.078} | {name: dc.cost_per_hour for name, dc in PROBLEM.datacenters.items()}
    assert json.loads(result.stdout)["cost"] == pytest.approx(
        sum(int(r["billed"]) * prices[r["datacenter"]] for r in rows) / 240
    )
    assert len({row["seconds"] for row in rows}) == 120
    report = (tmp_path / "r.html").read_text()
    assert ("=&lt;b&gt;1" in report, "<b>" in report, "http" in report) == (True, False, False)
    assert vsps("replay", "c.yaml", "t.csv", "--timeline", "t.csv", cwd=tmp_path).returncode == 2
