"""A service on Prometheus and HAProxy alone, from its first dry-run to its last day."""

import json
import subprocess
from types import SimpleNamespace

import pytest

from tests.support.broker import Mosquitto
from tests.support.daemon import two_sites
from tests.support.processes import VSPS, eventually, vsps
from tests.support.prometheus import Prometheus
from tests.support.sites import Front, Site, Users

HOME, AWAY = {"near": 255, "cheap": 0}, {"near": 0, "cheap": 255}


@pytest.fixture
def shop(tmp_path, stack):
    near, cheap = (stack.enter_context(Site(tmp_path, *each)) for each in (("near", 6), ("cheap", 0)))
    front = stack.enter_context(Front(tmp_path, [near, cheap]))
    users = stack.enter_context(Users(front.users_port))
    prometheus = stack.enter_context(Prometheus(tmp_path, front.metrics_address))
    query = 'rate(haproxy_backend_http_requests_total{proxy="city"}[4s])'
    eventually(lambda: users.served["near"] > 150 and prometheus.query(f"{query} > 0"))
    config = two_sites(
        mqtt=False,
        routers=[{"type": "haproxy", "address": front.address}],
        prometheus={"url": prometheus.url, "demand": {"query": query, "client_label": "proxy"}},
        control={"headroom": 0.5, "boot_seconds": 1.5, "drain_seconds": 2, "scale_down_after_seconds": 2},
        health_checks={"interval_seconds": 0.2},
    )
    for dc, site in zip(config["datacenters"], (near, cheap), strict=True):
        dc |= site.config | {"capacity": {"model": "profile", "points": [[1, 5], [10, 20]]}, "max_servers": 20}
    return SimpleNamespace(near=near, cheap=cheap, users=users, config=config, weights=lambda: front.weights("city"))


def moved_away(shop):
    return eventually(lambda: shop.weights() == AWAY and shop.near.told[-1:] == [0])


def test_from_dry_run_to_handback_no_request_fails(shop, start, tmp_path):
    watching = start(shop.config, "--dry-run")
    eventually(lambda: (report := watching.status()["report"]) and report["datacenters"][1]["planned"])
    checked = vsps("check", watching.path, "--connect")
    assert (checked.returncode, checked.stderr, checked.stdout.count("ok ")) == (0, "", 7)
    assert "warn   health_url cheap: HTTP 503, but it has no ready server" in checked.stdout
    assert list(json.loads(vsps("plan", watching.path, "--live", "--json").stdout)["routes"]["city"]) == ["cheap"]
    assert watching.get("/readyz")[0] == 200
    assert "broker" not in vsps("status", watching.path).stdout
    assert "dry-run" in vsps("handback", watching.path).stderr
    assert watching.stop() == 0
    assert (shop.near.told, shop.cheap.told, shop.weights()) == ([], [], {"near": 1, "cheap": 0})
    assert not (tmp_path / "daemon-state").exists()

    daemon = start(shop.config)
    moved_away(shop)
    assert daemon.stop() == 0
    (warning,) = daemon.events("stopped_without_handback")
    assert all(words in warning["text"] for words in ("traffic of city", "no server in near", "vsps handback"))

    daemon.start()
    eventually(lambda: (report := daemon.status()["report"]) and report["clients"][0]["weights"])
    preview = vsps("handback", daemon.path, "--dry-run")
    assert (preview.returncode, "city: from 100% cheap to 100% near" in preview.stdout) == (0, True)
    daemon.wait_cycles(3)
    assert (shop.weights(), shop.near.told[-1]) == (AWAY, 0)

    leaving = subprocess.Popen(
        [*VSPS, "handback", daemon.path], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    try:
        eventually(lambda: shop.near.told[-1])
        daemon.kill()
        before = shop.cheap.told
        daemon.start()
        outcome, progress = leaving.communicate(timeout=300)
    finally:
        leaving.kill()
    assert (leaving.returncode, "Handed back" in outcome) == (0, True), progress
    assert "0% of traffic is at its nearest" in progress
    assert (shop.weights(), shop.cheap.ready > 0, min(shop.cheap.told[len(before) - 1 :])) == (HOME, True, before[-1])
    eventually(lambda: [order["kind"] for order in daemon.status()["report"]["overrides"]] == ["pause"])
    told = shop.near.told, shop.cheap.told
    daemon.wait_cycles(30)
    assert daemon.stop() == 0
    assert ((shop.near.told, shop.cheap.told), shop.weights()) == (told, HOME)
    assert len(daemon.events("stopped_without_handback")) == 1
    assert (shop.users.failed, shop.users.served["cheap"] > 30) == (0, True)
    assert not any(event["event"].startswith(("mqtt", "config_doubt")) for event in daemon.events())


def test_a_handback_does_not_wait_for_a_broker_that_is_down(shop, start, stack, tmp_path):
    broker = stack.enter_context(Mosquitto(tmp_path))
    daemon = start(shop.config | {"mqtt": {"url": broker.url, "retained_seconds": 0}})
    moved_away(shop)
    broker.kill()
    result = vsps("handback", daemon.path)
    assert (result.returncode, "broker is out of reach" in result.stderr) == (0, True), result.stderr
    assert (shop.weights(), shop.users.failed) == (HOME, 0)

    # Readers of the broker still follow the old route, so its servers stay until they can be told.
    told = shop.cheap.told
    assert vsps("resume", daemon.path).returncode == vsps("drain", daemon.path, "cheap").returncode == 0
    daemon.wait_cycles(50)
    assert min(shop.cheap.told[len(told) - 1 :]) == told[-1]
    assert daemon.metric("vsps_unapplied_route_age_seconds") > 5
    broker.start()
    eventually(lambda: shop.cheap.told[-1] == 0)
    assert (daemon.metric("vsps_unapplied_route_age_seconds"), shop.users.failed) == (0, 0)


def test_a_dead_datacenter_loses_its_traffic_though_its_scaler_is_gone(shop, start, tmp_path):
    daemon = start(shop.config | {"redundancy": 1}, "--record", tmp_path / "night")
    eventually(lambda: shop.near.ready and shop.cheap.ready and 255 in shop.weights().values())
    assert vsps("drain", daemon.path, "near").returncode == 0
    eventually(lambda: shop.weights() == AWAY)
    assert vsps("undrain", daemon.path, "near").returncode == 0
    eventually(lambda: shop.near.ready >= 3)

    shop.near.dead = shop.cheap.dead = True
    eventually(lambda: "suspects its own network" in daemon.status()["faults"].get("health_url", ""))
    assert daemon.metric("vsps_all_probes_fail") == 1
    daemon.wait_cycles(15)
    assert [dc["healthy"] for dc in daemon.status()["report"]["datacenters"]] == [True, True]
    assert daemon.metric("vsps_actions_total", reason="failover") == 0

    shop.near.dead = False
    eventually(lambda: shop.weights() == HOME)
    daemon.wait_metric("vsps_datacenter_healthy", lambda healthy: not healthy, datacenter="cheap")
    assert daemon.status()["faults"]["health_url of cheap"] == "HTTP 503"
    assert "FAILED health_url cheap: HTTP 503" in vsps("check", daemon.path, "--connect").stdout
    shop.cheap.dead = False
    daemon.wait_metric("vsps_datacenter_healthy", datacenter="cheap")
    daemon.stop()
    assert '"reason": "failover"' in vsps("decide", daemon.path, input=(tmp_path / "night").read_text()).stdout


def test_with_no_router_no_route_counts_as_applied(shop, start):
    daemon = start(shop.config | {"routers": []})
    daemon.wait_cycles(60)
    assert (shop.near.ready >= 6, daemon.metric("vsps_unapplied_routes")) == (True, 1)
    assert "nothing applies the routes" in daemon.status()["warnings"][0]
