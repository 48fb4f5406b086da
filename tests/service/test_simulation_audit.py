"""The simulation's audit, on made-up courses of events whose verdict is known."""

import random
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from simulation.audit import COLLAPSE, RUNAWAY, Audit, Truth
from simulation.capacity import Curve
from simulation.scenario import Site, draw
from simulation.serving import Servers

CURVE = Curve(100, 30)
WELL = Servers(CURVE)
SCENARIO = replace(
    draw(random.Random(0)),
    sites={name: Site(CURVE, 1.0, False) for name in "ab"},
    redundancy=0,
    cycle_seconds=10,
    boot_seconds=20,
    drain_seconds=10,
    reports_errors=True,
)
REACTION_SECONDS = round(Audit(SCENARIO, 0).reaction_seconds)


def moment(a=WELL, b=WELL, fleet=(10, 0), to_b=0.0, **more):
    """Ten servers carry the one client."""
    counts, routes = dict(zip("ab", fleet, strict=True)), {"x": {"a": 1 - to_b, "b": to_b}}
    return Truth({"x": 1000}, {("x", "a"): 20, ("x", "b"): 20}, routes, {"a": a, "b": b}, counts, counts, **more)


def verdict(*course, scenario=SCENARIO):
    """`course` has (seconds, truth) pairs. The last truth then holds for ten reaction times."""
    audit, now = Audit(scenario, 0), 0
    for seconds, truth in [*course[:-1], (10 * REACTION_SECONDS, course[-1])]:
        for _ in range(0, seconds, 10):
            if broken := audit.look(now := now + 10, truth):
                return broken[0]
    return None


BROKEN, DELAYED = replace(WELL, failing=0.9), replace(WELL, delay_ms=400)


@pytest.mark.parametrize(
    ("wrong", "kind", "right"),
    [
        (moment(BROKEN), COLLAPSE, moment(BROKEN, fleet=(1, 10), to_b=0.996)),
        (moment(replace(WELL, failing=0.08)), COLLAPSE, moment(BROKEN, BROKEN)),
        (moment(Servers.shedding(CURVE), fleet=(9, 0)), COLLAPSE, moment(Servers.shedding(CURVE))),
        (moment(replace(WELL, wait=2)), COLLAPSE, moment(replace(WELL, wait=2), fleet=(24, 0))),
        (moment(fleet=(3, 0), faulty={"x": 0.3}), COLLAPSE, moment(faulty={"x": 0.3})),
        (moment(DELAYED), COLLAPSE, moment(DELAYED, DELAYED)),
        (moment(DELAYED, DELAYED, fleet=(30, 0)), RUNAWAY, moment(DELAYED, DELAYED, fleet=(14, 0))),
        (moment(fleet=(27, 0)), RUNAWAY, moment(fleet=(20, 1))),
    ],
)
def test_it_blames_only_what_could_be_avoided(wrong, kind, right):
    assert (verdict(wrong), verdict(right)) == (kind, None)


def test_failures_that_nobody_reports_are_excused_but_refusals_for_want_of_servers_are_not():
    blind = replace(SCENARIO, reports_errors=False)
    assert verdict(moment(BROKEN), scenario=blind) is None
    assert verdict(moment(Servers.shedding(CURVE), fleet=(5, 0)), scenario=blind) == COLLAPSE


def test_it_allows_a_reaction_and_a_failed_trial_but_not_one_after_another():
    short = moment(fleet=(5, 0))
    trial = REACTION_SECONDS * 3 // 16, short
    once = [(REACTION_SECONDS, short), (100, moment()), trial, (100, moment())]
    assert verdict(*once, moment()) is None
    assert verdict(*once, trial, moment()) == COLLAPSE


def test_servers_may_come_before_their_traffic_if_it_follows():
    before = (400, moment()), (100, moment(fleet=(12, 12)))
    assert verdict(*before, moment(fleet=(0, 12), to_b=1)) is None
    assert verdict(*before, moment()) == RUNAWAY


@pytest.mark.parametrize(("servers", "kind"), [(25, None), (45, RUNAWAY)])
def test_the_servers_that_an_ailment_called_for_may_stay_after_it(servers, kind):
    audit = Audit(SCENARIO, 0)
    audit.look(10, moment(replace(WELL, limit=0.5), fleet=(servers, 0)))
    audit.ailment_ends(10)
    verdicts = [audit.look(now, moment(fleet=(servers, 0))) for now in range(20, 1000, 10)]
    assert (verdicts[-1] and verdicts[-1][0]) == kind


def test_it_loads_none_of_the_daemons_estimates():
    code = "import sys, simulation.audit; print(*sys.modules)"
    benchmarks = Path(__file__).parents[2] / "benchmarks"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=benchmarks, text=True).split()
    assert "simulation.serving" in loaded
    assert [name for name in loaded if name.startswith(("vsps.control.estimate", "simulation.belief"))] == []
