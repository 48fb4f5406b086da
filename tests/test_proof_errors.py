import json
import subprocess
import sys

import pytest

from proof.error_judge import attainment_faults, phase_of, recovery_faults
from proof.error_scenario import FAILING, SHEDDING
from tests.support.processes import ROOT, need
from vsps.adapters.sources.load import Reply


def minute(fault, failed=(), late=()):
    replies = [Reply(n + 0.5, 300 if n in late else 50, 0, fault if n in failed else None) for n in range(60)]
    return phase_of(replies, 0, 60, sla_ms=200)


@pytest.mark.parametrize(
    ("failed", "late", "fault"),
    [
        (range(30), (), None),
        (range(31), (), "took 31 s"),
        (range(5), range(5, 40), "took 40 s"),
        ((1, 45), (), "took 46 s"),
        (range(60), (), "did not come back"),
        ((), (), "proves nothing"),
        ((), range(5), "proves nothing"),
    ],
    ids=["in time", "too slow", "answered but late", "a relapse", "never", "no harm", "late but never shed"],
)
def test_each_fault_must_do_harm_and_end_in_time(failed, late, fault):
    phases = {FAILING: minute("HTTP 500", range(10)), SHEDDING: minute("HTTP 503", failed, late)}
    assert [fault in found for found in recovery_faults(phases, 30)] == ([True] if fault else [])


@pytest.mark.parametrize(("shown", "faults"), [(0.904, 0), (0.896, 0), (0.906, 1), (0.894, 1), (None, 1)])
def test_attainment_must_be_within_half_a_point(shown, faults):
    assert len(list(attainment_faults(shown, 0.9))) == faults


def test_in_the_short_proof_failures_end_and_vsps_has_counted_them():
    need("mosquitto"), need("haproxy"), need("prometheus")
    command = [sys.executable, "-m", "proof", "--short", "--errors", "--json"]
    run = subprocess.run(command, cwd=ROOT / "benchmarks", capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    # Wider than the full proof's half point: this run is short, and shares the machine.
    failed = json.loads(run.stdout)["failed_share"]
    assert failed["vsps"] == pytest.approx(failed["generator"], rel=0.25)
