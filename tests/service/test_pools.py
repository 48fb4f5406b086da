"""The real daemon on a config with pools."""

import json

import pytest

from tests.support.aws import Moto
from tests.support.command import CommandFleet
from tests.support.daemon import pooled_sites, two_sites
from tests.support.processes import eventually, vsps
from vsps.inputs.config.load import load_config
from vsps.tools import decide

PRICES = {"near": 2, "cheap": 1, "near/spot": 0.5, "near/large": 5}


def fleet(tap, near=0, cheap=0, spot=0, large=0):
    tap.fleet(near=near, cheap=cheap, **{"near/spot": spot, "near/large": large})
    tap.inputs["demand/city"] = 950


def test_the_plan_has_pools_and_real_costs_and_an_operator_can_pin_and_hand_back(broker, tap, start):
    fleet(tap, near=10)
    daemon = start(pooled_sites(broker.url))
    eventually(lambda: tap.last("scale/near/spot").get("servers") and tap.inputs["state/near"]["desired"] == 0)
    for plan in (tap.last("plan"), json.loads(daemon.get("/api/plan")[1])):
        counts = plan["servers"] | {f"near/{pool}": count for pool, count in plan["pools"]["near"].items()}
        assert counts["near/spot"] > 0
        assert plan["cost_per_hour"] == pytest.approx(sum(PRICES[key] * count for key, count in counts.items()))
        assert plan["lower_bound"] is None

    assert vsps("pin", daemon.path, "near/large", 1).returncode == 0
    daemon.wait_metric("vsps_pool_servers_ready", datacenter="near", pool="large")
    address = daemon.url.removeprefix("http://")
    assert "It is pinned at 1." in vsps("explain", address, "near/large").stdout
    assert "near/spot (spot): " in "".join(json.loads(daemon.get("/api/explain?name=near")[1])["lines"])
    assert "scale near/large 0 -> 1 (limit)" in vsps("history", address).stdout

    done = vsps("handback", daemon.path)
    assert done.returncode == 0, done.stderr
    assert f"until you remove them: {tap.inputs['state/near/spot']['desired']} in near/spot" in done.stdout
    assert tap.inputs["state/near"]["ready"] == 8


def test_a_reclaim_moves_traffic_without_waiting_for_the_schedule(broker, tap, start):
    config = pooled_sites(broker.url, schedule={"fast_seconds": 600, "thorough_seconds": 600})
    config["control"]["stale_seconds"] = 1800
    near, cheap = config["datacenters"]
    near["pools"][0]["min_servers"], cheap["cost_per_hour"] = 10, 100
    fleet(tap, cheap=10, spot=10)
    start(config)
    eventually(lambda: tap.last("route/city").get("weights") == {"near": 1} and tap.last("plan"))
    tap.inputs["state/near/spot"] = {"desired": 10, "ready": 0, "launched": 0}
    eventually(lambda: tap.last("route/city")["weights"] == {"cheap": 1})
    assert tap.last("route/city")["reason"] == "failover"


def test_a_reload_adds_a_pool_with_a_scaler_and_a_recording_keeps_what_came_beside_it(broker, tap, start, tmp_path):
    tap.fleet(near=10, cheap=0)
    tap.inputs["demand/city"] = 950
    config, large = two_sites(broker.url), CommandFleet(tmp_path / "large", 0)
    config["datacenters"][1]["max_servers"] = 0
    daemon = start(config, "--record", tmp_path / "r")
    eventually(lambda: tap.last("route/city"))
    large.access["set"][-2] = "{datacenter}:{pool}"
    config["datacenters"][0]["pools"] = [{"name": "large", "cost_per_hour": 9, "size": 2, "scaler": large.access}]
    daemon.reload()
    tap.inputs["state/near/large"] = {"cost_per_hour": 3, "load_rps": 400}
    eventually(lambda: tap.inputs["state/near"]["desired"] == 0)
    assert large.state == {"desired": 5, "ready": 5, "name": "near:large"}
    assert daemon.metric("vsps_pool_load_requests_per_second", pool="large") == 400
    assert len(daemon.events("mqtt_connected")) > 1
    daemon.stop()

    lines, decider = (tmp_path / "r").read_text().splitlines(), decide.Decider(load_config(daemon.path))
    answers = [decider.cycle(line["ts"], line["messages"]) for line in map(json.loads, lines)]
    orders = [body["servers"] for each in answers for topic, body in each["messages"] if topic == "scale/near/large"]
    assert (orders[:1], [each for each in answers if "rejected" in each]) == ([5], [])
    assert decider.decision.situation.observation.pool_states["near/large"].load_rps == 400


def test_an_auto_scaling_group_is_a_pool(broker, tap, start, stack):
    moto = stack.enter_context(Moto("autoscaling"))
    moto.create_group(0)
    tap.fleet(near=10, cheap=0)
    tap.inputs["demand/city"] = 950
    config = two_sites(broker.url)
    scaler = moto.access | {"type": "aws", "group": moto.name, "warmup_seconds": 0}
    config["datacenters"][0]["pools"] = [{"name": "large", "cost_per_hour": 1, "size": 2, "scaler": scaler}]
    start(config)
    eventually(lambda: tap.inputs["state/near"]["desired"] == 0)
    assert (moto.group()["DesiredCapacity"], tap.on("scale/cheap")) == (5, [])


def test_a_live_preview_warns_of_a_pool_whose_order_has_not_launched(broker, tap, tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(pooled_sites(broker.url)))
    fleet(tap, near=10, large=1)
    tap.inputs["state/near/spot"] = {"desired": 4, "ready": 0, "launched": 0}
    assert "have not launched in near/spot. " in vsps("plan", tmp_path / "c.json", "--live").stderr


@pytest.mark.parametrize("successor", ["daemon", "another"])
def test_a_pools_order_stands_after_a_restart_or_a_takeover(successor, broker, tap, start):
    """The one has the order in its state file, and the other only from the broker."""
    fleet(tap, near=10)
    tap.obeys = False
    config = pooled_sites(broker.url, control={"stale_seconds": 60})
    first = start(config)
    eventually(lambda: tap.last("scale/near/spot"))
    first.kill()
    orders = tap.on("scale/near/spot")
    second = start(config, name=successor)
    second.wait_metric("vsps_cycles_total", lambda cycles: cycles >= 3)
    spot = second.status()["report"]["datacenters"][0]["pools"][1]
    assert (spot["decided"], tap.on("scale/near/spot")) == (orders[-1]["servers"], orders)
