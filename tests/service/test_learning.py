"""A real daemon beside servers that are slower than its config says."""

import json
import sqlite3
from contextlib import closing

import pytest
import yaml

from tests.support.daemon import two_sites
from tests.support.processes import eventually, free_port, vsps

# The config expects 12 ms at this load.
SLOW = {"desired": 10, "ready": 10, "load_rps": 500, "latency_ms": 130, "utilization": 0.98}


def taught(start, tap, config, *flags, state=SLOW):
    tap.obeys = False
    tap.inputs |= {"demand/city": 500, "state/near": state}
    daemon = start(config, *flags)
    daemon.wait_metric("vsps_learned_capacity_ratio", lambda ratio: ratio < 0.6, datacenter="near")
    return daemon


def one_site(broker, **changes):
    config = two_sites(broker.url, control={"stale_seconds": 1.5}, **changes)
    config["clients"][0]["rtt_ms"] = {"near": 10}
    return config


@pytest.mark.parametrize("standby", [False, True])
def test_the_learned_model_holds_from_the_first_cycle_after_a_restart(broker, tap, start, tmp_path, standby):
    leader = {"type": "etcd", "endpoints": [f"http://127.0.0.1:{free_port()}"]} if standby else None
    config = one_site(broker, leader=leader)
    config["control"]["boot_seconds"] = 0.5
    daemon = taught(start, tap, config)
    # The servers that it tries arrive, and cure the latency.
    tap.inputs["state/near"] = SLOW | {"desired": 14, "ready": 14, "latency_ms": 60, "utilization": 0.72}
    eventually(lambda: not daemon.status()["report"]["learning"]["trials"])
    tap.fleet(near=10)
    daemon.wait_metric("vsps_sla_verified", lambda verified: not verified)
    ratio, cycles = daemon.metric("vsps_learned_capacity_ratio", datacenter="near"), daemon.events("cycle")
    assert daemon.stop() == 0
    with closing(sqlite3.connect(tmp_path / "daemon-state/test.sqlite3")) as db, db:
        db.execute("UPDATE state SET value = '{cut' WHERE key = 'learned_route_lag'")
    earlier = len(daemon.events())

    daemon.start().wait_cycles(2)
    assert daemon.metric("vsps_learned_capacity_ratio", datacenter="near") == ratio < 0.6
    first = next(event for event in daemon.events()[earlier:] if event["event"] == "cycle")
    assert first["planned_cost"] == cycles[-1]["planned_cost"] > cycles[0]["planned_cost"]
    assert [event["part"] for event in daemon.events("learned_value_dropped")] == ["route lag"]
    assert daemon.metric("vsps_store_errors_total") == 0


def test_dry_run_shows_predicted_beside_measured_and_prints_the_config(broker, tap, start):
    daemon = taught(start, tap, one_site(broker), "--dry-run")
    assert daemon.metric("vsps_measured_response_seconds", datacenter="near") == pytest.approx(0.13)
    assert daemon.metric("vsps_measured_sla_margin_seconds", datacenter="near") == pytest.approx(-0.04)
    assert daemon.metric("vsps_model_latency_seconds", model="stated") == pytest.approx(0.01167, rel=0.01)
    assert daemon.metric("vsps_sla_requests_total", result="late") > daemon.metric("vsps_attainment_ratio") == 0
    status = vsps("status", daemon.url).stdout
    assert "req/s a server, not 100, since " in status
    assert "assumed to use their nearest datacenter" in status
    assert "Its farthest client gets 140.0 ms" in vsps("explain", daemon.url, "near").stdout
    for config in (
        yaml.safe_load(vsps("learned", daemon.path).stdout),
        json.loads(vsps("learned", daemon.url, "--json").stdout),
    ):
        assert config["datacenters"][0]["capacity"]["model"] == "profile"

    tap.fleet(near=10)
    eventually(lambda: "unverified" in tap.last("preview")["sla"]["text"])
    assert "unverified predictions" in vsps("status", daemon.url).stdout
    assert daemon.events("sla_unverified")
