import json
import subprocess

import pytest
import trustme

from tests.support.broker import Mosquitto, Tap
from tests.support.daemon import two_sites
from tests.support.processes import eventually, need, vsps


def test_telemetry_in_and_a_safe_move_out(broker, tap, start):
    config = two_sites(broker.url)
    config["clients"][0]["rtt_ms"] = {"near": 10}
    tap.boots = False
    tap.fleet(near=10, cheap=0)
    tap.inputs |= {"demand/city": {"rps": 950}, "rtt/city/cheap": 50}
    daemon = start(config)

    grow = eventually(lambda: tap.last("scale/cheap"))
    assert (grow["servers"], grow["previous"], grow["reason"]) == (10, 0, "move")
    tap.wait_cycles(8)
    assert [route["weights"] for route in tap.on("route/city")] == [{"near": 1.0}]
    assert tap.on("scale/near") == []

    tap.fleet(cheap=10)
    eventually(lambda: tap.last("scale/near").get("servers") == 0)
    assert tap.last("route/city")["weights"] == {"cheap": 1.0}
    actions = tap.actions()
    assert [body["seq"] for _, body in actions] == sorted({body["seq"] for _, body in actions})
    assert all(message.qos == 1 and "ts" in body for _, body, message in tap.heard)

    tap.wait_cycles(8)
    assert tap.actions() == actions
    plan = json.loads(daemon.get("/api/plan")[1])
    assert plan["servers"] == tap.last("plan")["servers"] == {"near": 0, "cheap": 10}
    assert plan["lower_bound"] == pytest.approx(10)
    assert daemon.get("/healthz")[0] == daemon.get("/readyz")[0] == 200

    assert daemon.stop() == 0
    with Tap(broker.port) as late:
        eventually(lambda: late.last("status").get("status") == "offline" and len(late.actions()) == 3)
        assert all(message.retain for _, _, message in late.heard)
    assert len(daemon.events("cycle")) > 16


def test_a_reported_price_moves_the_traffic(broker, tap, start):
    tap.fleet(near=0, cheap=3)
    tap.inputs["demand/city"] = 250
    start(two_sites(broker.url))
    eventually(lambda: tap.last("route/city").get("weights") == {"cheap": 1.0})
    tap.inputs["state/cheap"] |= {"cost_per_hour": 9}
    eventually(lambda: tap.last("scale/cheap").get("servers") == 0)
    assert tap.last("route/city")["weights"] == {"near": 1.0}


def test_dry_run_publishes_only_previews_even_when_killed(broker, tap, start, tmp_path):
    config = two_sites(broker.url)
    config["datacenters"][0]["max_servers"] = 20
    tap.fleet(near=50, cheap=0)
    tap.inputs["demand/city"] = 950
    daemon = start(config, "--dry-run")
    tap.wait_cycles(10, "preview")
    preview = tap.last("preview")
    daemon.kill()
    tap.send("marker", 1, qos=1)
    eventually(lambda: tap.on("marker"))
    assert {topic for topic, _, _ in tap.heard} == {"preview", "marker"}
    assert preview["plan"]["servers"] == {"near": 0, "cheap": 10}
    assert {"type": "scale", "datacenter": "cheap", "servers": 10}.items() <= preview["actions"][-1].items()
    assert not (tmp_path / "daemon-state").exists()


def test_metrics_pass_promtool_and_count_bad_messages(broker, tap, start):
    promtool = need("promtool")
    tap.fleet(near=0, cheap=3)
    tap.inputs |= {"demand/city": 250, "demand/atlantis": 1, "rtt/city/near": b"oops"}
    daemon = start(two_sites(broker.url))
    daemon.wait_metric("vsps_solve_duration_seconds_count", solver="wsc-opt")
    text = daemon.get("/metrics")[1]
    lint = subprocess.run([promtool, "check", "metrics"], input=text, capture_output=True, text=True)
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")
    assert all(line.startswith(("#", "vsps_")) for line in text.splitlines())
    assert '"city"' not in text
    assert daemon.metric("vsps_messages_rejected_total", cause="unknown_name")
    assert daemon.metric("vsps_messages_rejected_total", cause="not_json")
    assert daemon.metric("vsps_saving_ratio") == pytest.approx(0.5)
    assert daemon.metric("vsps_servers_ready", datacenter="cheap") == 3
    assert 0 < daemon.metric("vsps_sla_margin_seconds", datacenter="cheap") < 0.05


def test_tls_and_a_password_that_is_never_logged(tmp_path, stack, start):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    subprocess.run([need("mosquitto_passwd"), "-b", "-c", tmp_path / "passwords", "me", "s3cret-word"], check=True)
    settings = f"certfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem\npassword_file {tmp_path}/passwords"
    broker = stack.enter_context(Mosquitto(tmp_path, settings))
    tap = stack.enter_context(Tap(broker.port, login=("me", "s3cret-word"), ca_file=tmp_path / "ca.pem"))
    (tmp_path / "secret").write_text("wrong-word\n")
    mqtt = {"url": f"mqtts://127.0.0.1:{broker.port}", "ca_file": "ca.pem", "password_file": "secret"}
    daemon = start(two_sites(mqtt=mqtt), env={"VSPS_MQTT_USERNAME": "me"})
    eventually(lambda: len(daemon.events("mqtt_unavailable")) >= 2)
    assert daemon.get("/readyz")[0] == 503

    (tmp_path / "secret").write_text("s3cret-word\r\n")
    eventually(lambda: tap.last("status").get("status") == "online")
    assert "-word" not in daemon.log.read_text() + daemon.get("/api/status")[1]


def test_without_a_broker_it_starts_one_on_loopback(stack, start):
    daemon = start(two_sites())
    url = eventually(lambda: daemon.events("started"))[0]["broker"]
    assert url.startswith("mqtt://127.0.0.1:")
    tap = stack.enter_context(Tap(int(url.rpartition(":")[2])))
    tap.fleet(near=0, cheap=0)
    tap.inputs["demand/city"] = 420
    eventually(
        lambda: tap.last("route/city").get("weights") == {"cheap": 1.0} and tap.last("scale/cheap")["servers"] == 5
    )
    assert json.loads(vsps("plan", daemon.path, "--live", "--json").stdout)["routes"] == {"city": {"cheap": 420}}
    assert daemon.stop() == 0


def test_a_live_preview_reads_the_broker_and_publishes_nothing(broker, tap, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(two_sites(broker.url)))
    tap.fleet(near=12, cheap=0)
    tap.inputs["demand/city"] = 950
    result = vsps("plan", tmp_path / "config.json", "--live")
    assert "10 to add, 12 to remove" in result.stdout
    assert "24.00 -> 10.00" in result.stdout
    assert tap.heard == []
