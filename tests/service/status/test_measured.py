import json

import pytest
import yaml

from tests.support.measured import Watcher, queueing
from vsps.cli.views.measured import config_text
from vsps.control.observe.observation import FleetState
from vsps.inputs.config.load import load_config
from vsps.model.capacity import ErlangC
from vsps.model.explain import explain
from vsps.service.status import report as reports
from vsps.service.status.attainment import Attainment
from vsps.service.status.learned_config import learned_config
from vsps.service.status.measured import with_measurements
from vsps.solvers.solve import solve


def report_of(watcher, situation, attainment=None):
    decision = watcher.controller.decide(situation, [solve(situation.planning, "joint")])
    report = reports.build(decision, reports.with_reasons(decision), None, [], watcher.now, None)
    report = with_measurements(report, situation, watcher.controller, attainment or Attainment())
    return json.loads(json.dumps(report, allow_nan=False))


def texts(report):
    return [finding["text"] for finding in report["learning"]["findings"]]


def test_predictions_are_for_the_measured_load_on_the_ready_servers():
    watcher = Watcher(queueing())
    report = report_of(watcher, watcher.watch(400))
    near, cheap = report["datacenters"]
    measured, model = near["measured"], near["model"]
    assert measured["margin_ms"] == pytest.approx(100 - 10 - measured["latency_ms"])
    assert model["stated_latency_ms"] == pytest.approx(ErlangC(100).delay_ms(20, measured["load_rps"]))
    assert abs(model["latency_error"]) < 0.2
    assert 0.6 < model["capacity_ratio"] < 0.75
    assert texts(report)[0] == f"near carries {model['capacity_rps']:.0f} req/s a server, not 100"
    assert (model["borrowed"], cheap["model"]["borrowed"], cheap["model"]["latency_ms"]) == (False, True, None)


@pytest.mark.parametrize("rtt_ms", [{"near": 10, "cheap": 50}, {"near": 10}])
def test_a_delay_is_shown_as_time_in_the_datacenter_and_never_as_rtt(rtt_ms):
    watcher = Watcher(queueing(clients=[{"name": "city", "rtt_ms": rtt_ms}]))
    watcher.watch(400, 100)
    situation = watcher.watch(12, 100, delay_ms=120)
    report = report_of(watcher, situation)
    near = report["datacenters"][0]
    assert near["model"]["latency_ms"] == pytest.approx(near["measured"]["latency_ms"], rel=0.15)
    assert (near["reach_ms"], report["clients"][0]["nearest"]) == (10, "near")
    assert near["response_ms"] == pytest.approx(10 + near["model"]["latency_ms"])
    # An empty datacenter is not known to be better.
    assert any(text.startswith("no servers are added for city") for text in texts(report))
    lines = explain(situation.with_real_rtts(), solve(situation.planning, "joint"), "city")
    assert any("near (10 ms)" in line for line in lines)
    assert any("ms that more servers do not cure" in line for line in reports.present_state(report, "city"))


def test_attainment_counts_each_client_by_its_own_rtt():
    rtts = {"a": {"near": 10, "cheap": 90}, "b": {"near": 60, "cheap": 70}, "c": {"near": 50, "cheap": 5}}
    watcher = Watcher(queueing(clients=[{"name": name, "rtt_ms": table} for name, table in rtts.items()]))
    states = {"near": FleetState(9, 9, load_rps=300, latency_ms=50), "cheap": FleetState(9, 9, load_rps=100)}
    attainment = Attainment()
    figures = [report_of(watcher, watcher.cycle(100, **states), attainment) for _ in range(2)][-1]["attainment"]
    assert figures["requests"] == {"within": 150 * 15, "late": 150 * 15, "failed": 0, "unmeasured": 100 * 15}
    assert (figures["within_sla"], figures["measured_share"], figures["routes_assumed"]) == (0.5, 0.75, True)
    assert "50% of traffic was within the SLA, against a goal of 99.9%" in figures["text"]


def test_attainment_forgets_after_an_hour_and_does_not_fill_a_gap():
    attainment = Attainment()
    for now in range(0, 4500, 15):
        figures = attainment.count(now, {"within": now > 600, "late": now <= 600, "judged": 1}, 90, 0.999)
    assert (figures["within_sla"], figures["requests"]["late"]) == (1, 600)
    assert figures["seconds"] == pytest.approx(3600, abs=60)
    assert attainment.count(50_000, {"within": 0, "late": 1, "judged": 1}, 90, 0.999)["requests"]["late"] == 690


def test_without_latency_nothing_is_claimed():
    watcher = Watcher(queueing())
    situation = watcher.cycle(near=FleetState(20, 20))
    report = report_of(watcher, situation)
    assert "unverified predictions" in report["attainment"]["text"]
    assert [dc["model"]["capacity_ratio"] for dc in report["datacenters"]] == [None, None]
    assert learned_config(situation, report) == {}


@pytest.mark.parametrize(("last_heard", "capacity_rps"), [(20, None), (0, 0)])
def test_capacity_is_unknown_and_not_zero_when_only_empty_datacenters_still_report(last_heard, capacity_rps):
    watcher = Watcher(queueing())
    watcher.cycle(near=FleetState(last_heard, last_heard), cheap=FleetState(0, 0))
    for _ in range(7):
        situation = watcher.cycle(cheap=FleetState(0, 0))
    report = report_of(watcher, situation)
    assert (report["stale"]["datacenters"], report["service"]["capacity_rps"]) == (["near"], capacity_rps)


def test_servers_that_match_the_config_give_nothing_to_paste():
    watcher = Watcher(queueing())
    situation = watcher.watch(400, 100)
    report = report_of(watcher, situation)
    assert (learned_config(situation, report), texts(report)) == ({}, [])


def test_the_learned_config_loads_and_plans_the_same_capacity(tmp_path):
    watcher = Watcher(queueing())
    watcher.watch(400)
    watcher.controller.estimator.boot_times.samples["near"] = [420.0] * 3
    situation = watcher.watch(1)
    report = report_of(watcher, situation)
    assert "in near, servers boot in 420 s, not 120" in texts(report)
    reply = {"config": learned_config(situation, report), "verified": True, **report["learning"]}
    pasted, config = yaml.safe_load(config_text(reply)), queueing()
    for dc, learned in zip(config["datacenters"], pasted["datacenters"], strict=True):
        dc |= learned
        assert len(dc["capacity"]["points"]) <= 10
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config | {"control": pasted["control"]}))
    loaded = load_config(tmp_path / "c.yaml")
    assert loaded.control.boot_seconds == 420
    for dc in report["datacenters"]:
        for rtt_ms in (0, 10, 50, 70):
            size = dc["name"], dc["planned"] or dc["ready"], rtt_ms
            assert loaded.problem().capacity_rps(*size) == pytest.approx(
                situation.believed.capacity_rps(*size), rel=0.02
            )


@pytest.mark.parametrize("name", ["NO", "001", "1e3", "null", 'a: "b" \\', "são\u2028paulo: 1", "x y " * 40])
def test_names_stay_text(name):
    config = {"datacenters": [{"name": name, "capacity": {"model": "profile", "points": [[1.0, 2.0]]}}]}
    findings = [{"text": f"{name} carries less", "since": None, "borrowed": True}]
    reply = {"config": config, "findings": findings, "enabled": True, "verified": True}
    assert yaml.safe_load(config_text(reply)) == config
