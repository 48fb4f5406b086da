import asyncio
import json
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest
import trustme
import yaml

from tests.support.broker import Mosquitto, Tap
from tests.support.daemon import pooled_sites, two_sites
from tests.support.processes import ROOT, VSPS, eventually, free_port, http_get, missing, need, vsps
from tests.support.prometheus import Prometheus
from vsps.adapters.clients.haproxy import runtime_command
from vsps.adapters.errors import OutsideError

DEPLOY = ROOT / "deploy"


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_every_dashboard_query_returns_data_from_the_demo(demo, broker, start, stack, tmp_path):
    # Two more daemons have what the demo may lack: spot, a floor, and the lower bound that spot rules out.
    tap = stack.enter_context(Tap(broker.port, "demo"))
    state = {"desired": 9, "ready": 9, "launched": 9, "load_rps": 100, "autoscaler": {"floor": 9}}
    tap.inputs = {f"state/{key}": state for key in ("near", "cheap", "near/spot", "near/large")} | {"demand/city": 950}
    configs = (sites(broker.url, service="demo") for sites in (two_sites, pooled_sites))
    daemons = [demo, *(start(config, "--dry-run", name=f"dry{n}") for n, config in enumerate(configs))]
    prometheus = stack.enter_context(Prometheus(tmp_path, *(each.url.removeprefix("http://") for each in daemons)))
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", ())]
    for variable in dashboard["templating"]["list"]:
        if found := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
            queries.append(f"count by ({found[2]}) ({found[1]})")
    assert len(queries) > 30
    for query in queries:
        filled = query.replace("$service", "demo").replace("$datacenter", ".*").replace("$__rate_interval", "1m")
        eventually(lambda filled=filled: any(row["value"][1] != "NaN" for row in prometheus.query(filled)))

    exported = set(re.findall(r"# TYPE (\w+)", http_get(f"{demo.url}/metrics")[1]))
    used = set(re.findall(r"vsps_\w+", " ".join(queries) + (DEPLOY / "prometheus/alerts.yml").read_text()))
    assert {re.sub("_(sum|count)$", "", name) for name in used} - exported == {"vsps_service"}
    documented = set(re.findall(r"vsps_\w+", (ROOT / "docs/metrics.md").read_text()))
    assert {name for name in exported if not name.startswith("vsps_process")} == documented - {
        "vsps_service",
        "vsps_process_",
    }


def test_each_alert_passes_a_unit_test_and_has_a_runbook_entry():
    run(need("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run(need("promtool"), "test", "rules", DEPLOY / "prometheus/alerts_test.yml")
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text())
    assert set(alerts) == set(re.findall(r"alertname: (\w+)", (DEPLOY / "prometheus/alerts_test.yml").read_text()))
    assert alerts == re.findall(r"## (\w+)", (ROOT / "docs/runbook.md").read_text())


def test_the_unit_passes_systemd_analyze():
    assert "vsps.service" not in run(need("systemd-analyze"), "verify", DEPLOY / "systemd/vsps.service").stderr


def test_with_its_drop_in_the_unit_is_in_the_group_of_debians_haproxy_socket(tmp_path):
    (tmp_path / "vsps.service.d").mkdir()
    shutil.copy(DEPLOY / "systemd/vsps.service", tmp_path)
    shutil.copy(DEPLOY / "systemd/haproxy.conf", tmp_path / "vsps.service.d")
    verified = run(need("systemd-analyze"), "verify", tmp_path / "vsps.service", env={"SYSTEMD_LOG_LEVEL": "debug"})
    assert re.findall(r"(?:SupplementaryGroups|PrivateUsers): (\w+)", verified.stdout) == ["no", "haproxy"]


async def test_a_socket_that_may_not_be_opened_names_the_cure(monkeypatch):
    async def denied(path):
        raise PermissionError

    monkeypatch.setattr(asyncio, "open_unix_connection", denied)
    with pytest.raises(OutsideError, match="SupplementaryGroups=haproxy"):
        await runtime_command("/run/haproxy/admin.sock", "show info", 1)


def test_the_compose_files_exist_and_its_daemon_controls_its_fleet(broker, start, stack):
    for service in yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"].values():
        mounts = [volume.partition(":")[0] for volume in service["volumes"] if volume.startswith(".")]
        assert all((DEPLOY / "compose" / mount).exists() for mount in mounts)
    daemon = start(yaml.safe_load((DEPLOY / "compose/vsps.yaml").read_text()) | {"mqtt": {"url": broker.url}})
    stack.callback(stack.enter_context(subprocess.Popen([*VSPS, "simulate", daemon.path])).terminate)
    daemon.wait_metric("vsps_servers_desired", datacenter="stockholm")


@pytest.fixture
def guarded(tmp_path, stack):
    """Mosquitto on Debian's own config and the shipped one in conf.d, with only paths and the listener changed."""
    authority, shipped = trustme.CA(), (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "certs").mkdir()
    certificate = authority.issue_cert("127.0.0.1")
    for name in ("server.pem", "server.key"):
        certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "certs" / name)
    (tmp_path / "vsps.acl").write_text((DEPLOY / "mosquitto/vsps.acl").read_text())
    (tmp_path / "vsps.passwords").touch()
    for user in re.findall(r"^user (\w+)", (tmp_path / "vsps.acl").read_text(), re.MULTILINE):
        run(need("mosquitto_passwd"), "-b", tmp_path / "vsps.passwords", user, "secret")
    here = partial(re.sub, "/(etc|var/lib|var/log|run)/mosquitto", str(tmp_path))
    (tmp_path / "conf.d").mkdir()
    port = free_port()
    (tmp_path / "conf.d/vsps.conf").write_text(here(shipped.replace("listener 8883", f"listener {port} 127.0.0.1")))
    debian = Path("/etc/mosquitto/mosquitto.conf")
    broker = stack.enter_context(
        Mosquitto(tmp_path, here(debian.read_text() if debian.exists() else missing(debian)), port)
    )
    broker.tap_as = lambda user: stack.enter_context(
        Tap(broker.port, login=(user, "secret"), ca_file=tmp_path / "ca.pem")
    )
    return broker


def test_the_acls_let_each_role_publish_only_its_own_topics(guarded):
    rights = {
        "telemetry": {"demand/city", "rtt/city", "rtt/city/near"},
        "fleet": {"state/near", "state/near/spot"},
        "operator": {"override/pause", "override/pin/near"},
        "preview": {"preview"},
        "vsps": {
            "scale/near",
            "scale/near/spot",
            "route/city",
            "plan",
            "status",
            "override/pause",
            "override/pin/near",
        },
    }
    watcher = guarded.tap_as("operator")
    for user, allowed in rights.items():
        sender = guarded.tap_as(user)
        # The last one is allowed, so once it has arrived, all the others have had their chance.
        for topic in sorted(set().union(*rights.values()), key=allowed.__contains__):
            sender.send(topic, user, qos=1).wait_for_publish()

        def arrived(user=user):
            inputs = {topic for topic, payload in list(watcher.reports.items()) if json.loads(payload) == user}
            return inputs | {topic for topic, body, _ in list(watcher.heard) if body == user}

        eventually(lambda allowed=allowed: arrived() >= allowed)
        assert arrived() == allowed


def test_the_daemon_and_the_operator_work_under_the_acls(guarded, start, monkeypatch):
    fleet = guarded.tap_as("fleet")
    fleet.fleet(near=10, cheap=0)
    guarded.tap_as("telemetry").inputs["demand/city"] = 950
    monkeypatch.setenv("VSPS_MQTT_PASSWORD", "secret")
    mqtt = {"url": f"mqtts://127.0.0.1:{guarded.port}", "ca_file": "ca.pem"}
    daemon = start(two_sites(mqtt=mqtt), env={"VSPS_MQTT_USERNAME": "vsps"})
    eventually(lambda: fleet.last("scale/near").get("servers") == 0)
    # On another machine, so that the daemon's own socket is out of reach.
    remote = daemon.path.with_name("remote.json")
    remote.write_text(
        json.dumps(daemon.config | {"state_dir": "remote", "http": {"listen": f"127.0.0.1:{free_port()}"}})
    )
    for user, status in (("telemetry", 1), ("operator", 0)):
        monkeypatch.setenv("VSPS_MQTT_USERNAME", user)
        assert vsps("pause", remote).returncode == status
        eventually(lambda status=status: daemon.metric("vsps_overrides") == 1 - status)
