import json
import signal
import subprocess
import sys
import time

import pytest

from tests.support.command import CommandFleet
from tests.support.daemon import two_sites
from tests.support.haproxy import Haproxy
from tests.support.processes import ROOT, eventually, need, vsps
from tests.support.prometheus import Exporter, Prometheus


@pytest.fixture
def wired(broker, tap, tmp_path, stack):
    """Two command-scaled datacenters behind two HAProxy instances, with all traffic at the dear one."""
    fleets = {dc: CommandFleet(tmp_path / dc, servers) for dc, servers in (("near", 10), ("cheap", 0))}
    proxies = [stack.enter_context(Haproxy(tmp_path, {"city": list(fleets)})) for _ in range(2)]
    config = two_sites(broker.url, routers=[{"type": "haproxy", "address": [proxy.address for proxy in proxies]}])
    for dc in config["datacenters"]:
        dc["scaler"] = fleets[dc["name"]].access
    tap.inputs["demand/city"] = 950
    return config, fleets, proxies


def test_a_router_that_is_down_blocks_the_move_and_the_shrink_until_it_is_back(wired, tap, start):
    config, fleets, (first, second) = wired
    second.kill()
    daemon = start(config)
    eventually(lambda: first.weights("city") == {"near": 255, "cheap": 0})
    eventually(lambda: f"router haproxy {second.address} (write)" in daemon.status()["faults"])
    daemon.wait_cycles(15)
    assert (fleets["near"].state["desired"], first.weights("city")["near"]) == (10, 255)
    assert daemon.metric("vsps_adapter_up", name=f"haproxy {second.address}") == 0
    assert daemon.metric("vsps_holds", reason="route_unapplied")

    second.start()
    eventually(lambda: fleets["near"].state["desired"] == 0 == tap.last("scale/near")["servers"])
    first.stop()
    first.start()
    eventually(lambda: first.weights("city") == {"near": 0, "cheap": 255} and daemon.metric("vsps_route_drifts_total"))


def test_a_hanging_scaler_holds_up_no_other(wired, tap, start):
    config, fleets, _ = wired
    config["datacenters"][0]["scaler"]["timeout_seconds"] = 1
    fleets["near"].fail(*["hang"] * 200)
    daemon = start(config)
    eventually(lambda: fleets["cheap"].state["desired"] == 10)
    daemon.wait_metric("vsps_adapter_errors_total", name="near", call="read")
    assert daemon.metric("vsps_adapter_up", name="cheap", call="read") == 1


def test_health_on_mqtt_counts_beside_a_scaler(wired, tap, start):
    config, fleets, (proxy, _) = wired
    start(config)
    eventually(lambda: proxy.weights("city")["near"] == 0)
    # The scaler goes down with its datacenter.
    fleets["cheap"].fail(*["down"] * 2000)
    tap.inputs["state/cheap"] = {"healthy": False}
    eventually(lambda: proxy.weights("city")["cheap"] == 0 and fleets["near"].state["desired"] == 10)


def test_a_datacenter_taken_out_of_the_config_loses_its_weight(wired, tap, start):
    config, _, (proxy, _) = wired
    daemon = start(config)
    eventually(lambda: proxy.weights("city")["near"] == 0)
    del daemon.config["datacenters"][1], daemon.config["clients"][0]["rtt_ms"]["cheap"]
    daemon.write_config()
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: proxy.weights("city") == {"near": 255, "cheap": 0})


def test_dry_run_and_check_only_read(wired, tap, start):
    config, fleets, proxies = wired
    daemon = start(config, "--dry-run")
    eventually(lambda: any(action.get("servers") == 10 for action in tap.last("preview").get("actions", [])))
    daemon.wait_cycles(5)
    assert vsps("check", daemon.path, "--connect").returncode == 0
    proxies[1].kill()
    result = vsps("check", daemon.path, "--connect")
    assert (result.returncode, result.stdout.count("FAILED"), result.stdout.count("ok ")) == (1, 1, 5)
    assert f"FAILED router haproxy {proxies[1].address}" in result.stdout
    assert [fleet.state["desired"] for fleet in fleets.values()] == [10, 0]
    assert proxies[0].weights("city") == {"near": 1, "cheap": 1}


@pytest.fixture
def exporter(stack):
    return stack.enter_context(Exporter())


def test_promql_feeds_the_daemon_and_missing_is_not_zero(exporter, broker, tap, start, stack, tmp_path):
    exporter.text = 'rps{region="city"} 950\nping{client="city",datacenter="cheap"} 0.05\n'
    prometheus = stack.enter_context(Prometheus(tmp_path, exporter.address))
    queries = {"demand": {"query": "rps", "client_label": "region"}, "rtt": {"query": "ping", "unit": "seconds"}}
    config = two_sites(broker.url, prometheus={"url": prometheus.url, **queries}, control={"stale_seconds": 3})
    del config["clients"][0]["rtt_ms"]["cheap"]
    tap.fleet(near=0, cheap=0)
    daemon = start(config)
    eventually(
        lambda: tap.last("scale/cheap").get("servers") == 10 and tap.last("route/city").get("weights") == {"cheap": 1}
    )
    assert json.loads(vsps("plan", daemon.path, "--live", "--json").stdout)["routes"] == {"city": {"cheap": 950}}

    # An empty result, NaN, and a sample that Prometheus goes on returning long after it was taken.
    for text in ("", 'rps{region="city"} NaN\n', 'rps{region="city"} 950 {now}\n'):
        exporter.text = 'rps{region="city"} 950\n'
        daemon.wait_metric("vsps_stale_inputs", lambda stale: stale == 0, kind="demand")
        exporter.text = text.replace("{now}", str(int(1000 * time.time()) + 600))
        daemon.wait_metric("vsps_stale_inputs", kind="demand")
    assert tap.last("scale/cheap")["servers"] == 10


@pytest.mark.parametrize("router", ["haproxy", "envoy"])
def test_the_short_proof_fails_no_request_in_planned_moves_and_keeps_the_order(router):
    need("mosquitto"), need("haproxy")
    run = subprocess.run(
        [sys.executable, "-m", "proof", "--short", "--json", "--router", router],
        cwd=ROOT / "benchmarks",
        capture_output=True,
    )
    assert run.stdout, run.stderr.decode()
    result = json.loads(run.stdout)
    assert {phase for phase, row in result["phases"].items() if row["failed"]} == {"datacenter killed"}

    def first(phase, matches):
        return next(action["seq"] for action in result["actions"] if action["phase"] == phase and matches(action))

    grow = first("price changes", lambda a: a["topic"] == "scale/west" and a["servers"] > a["previous"])
    shift = first("price changes", lambda a: a.get("weights") == {"west": 1})
    shrink = first("price changes", lambda a: a["topic"] == "scale/east" and a["servers"] <= 2)
    assert grow < shift < shrink
    assert first("datacenter killed", lambda a: a["reason"] == "failover" and result["killed"] not in a["weights"])
