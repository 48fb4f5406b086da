import json
import sqlite3
from contextlib import closing

import pytest

from tests.support.daemon import two_sites
from tests.support.measured import Watcher, queueing
from tests.support.processes import ROOT, eventually
from vsps.control.estimate import snapshot
from vsps.control.observe.observation import FleetState

# Above the clock in milliseconds, which would otherwise hide a lost `seq`.
SEQ = 10**15


def test_a_daemon_carries_on_from_a_state_file_of_format_1(broker, tap, start, tmp_path):
    folder = tmp_path / "daemon-state"
    folder.mkdir()
    with closing(sqlite3.connect(folder / "test.sqlite3")) as db, db:
        db.executescript((ROOT / "tests/adapters/state_format_1.sql").read_text())
        db.execute("UPDATE state SET value = ? WHERE key = 'seq'", [str(SEQ)])
    tap.fleet(near=12, cheap=0)
    tap.inputs["demand/city"] = 950
    daemon = start(two_sites(broker.url))

    eventually(lambda: tap.last("scale/near").get("servers") == 14 and tap.last("route/city"))
    daemon.wait_cycles(2)
    assert min(action["seq"] for _, action in tap.actions()) > SEQ
    route = tap.on("route/city")[0]
    assert (route["weights"], route["reason"]) == ({"near": 1}, "resend")
    pins = [(order["kind"], order["datacenter"], order["servers"]) for order in daemon.status()["report"]["overrides"]]
    assert pins == [("pin", "near", 14)]

    *since, oldest = json.loads(daemon.get("/api/history?limit=1000&inputs=1")[1])["decisions"]
    assert since
    assert (oldest["time"], oldest["inputs"]["demand_rps"]) == (1_797_000_000, {"city": 950})
    assert [action["seq"] for action in oldest["actions"]] == [41, 42]
    assert daemon.status()["decisions"][-1]["time"] == oldest["time"]

    assert (daemon.metric("vsps_store_errors_total"), daemon.status()["faults"]) == (0, {})
    assert list(folder.glob("*damaged*")) == []


def test_what_was_learned_before_there_were_trials_is_in_force():
    """The file is from commit cf4e915, which had learned 128 req/s a server and a delay of 59 ms."""
    state = json.loads((ROOT / "tests/release/learned_before_trials.json").read_text())
    watcher = Watcher(queueing(), 1_790_006_180.0)
    assert snapshot.restore(watcher.controller.estimator, watcher.controller.policy, state, watcher.now) == {}
    estimates = watcher.cycle(near=FleetState(20, 20)).estimates
    near = estimates.findings.capacity["near"]
    assert (near.model.capacity_rps(200, 85) / 200, near.delay_ms) == pytest.approx((128.08, 58.98), abs=0.01)
    assert (near.since, estimates.boot_seconds) == (1_790_000_885, {"near": 420})
