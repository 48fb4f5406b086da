"""How misbehaving fleets and inputs are shown. Each starts from 5,000 req/s on 52 servers in east."""

import math

import pytest

from tests.support.drill import Drill, changing
from tests.support.shown import Shown, printed
from vsps.cli.views import status as view


@pytest.fixture
def drill():
    return Drill().run(5)


def test_a_datacenter_shows_all_of_its_holds_with_their_figures(drill):
    drill.edit = lambda topic, payload: payload | {"ts": drill.now - 120} if topic == "state/east" else payload
    drill.run(2).lose("east", 7)
    shown = Shown(drill.run(0.5))
    row = next(line for line in shown.status.splitlines() if line.startswith("east"))
    assert "servers lost (30 min), clock offset" in row
    for text in (shown.status, shown.history, shown.explain("east")):
        assert "east (7 missing, 30 min left): ready servers were lost" in text
        assert "east (state/east is 120 s behind): a sender's clock" in text
    assert "clock" not in shown.explain("west")
    assert [shown.metric("servers_missing", datacenter=dc) for dc in ("east", "west")] == [7, 0]
    assert shown.metric("clock_offset_seconds") == 120


def test_a_cliff_shows_the_reported_demand_and_the_believed(drill):
    drill.edit = changing("demand", rps=100)
    shown = Shown(drill.run(1))
    assert "Demand 100 req/s (5,000 believed)" in shown.status
    for text in (shown.status, shown.history, shown.explain("city"), shown.explain("east")):
        assert "city (100 req/s reported, 5,000 believed, 29 min left): demand fell" in text
    assert "demand fell" not in shown.explain("west")
    assert [shown.metric(f"{name}_requests_per_second") for name in ("demand", "believed_demand")] == [100, 5000]
    assert [shown.record["inputs"][key] for key in ("demand_rps", "believed_rps")] == [{"city": 100}, {"city": 5000}]


def test_an_unconfirmed_leap_is_shown_but_predicts_no_overload(drill):
    drill.edit = changing("demand", rps=1e7)
    shown = Shown(drill.run(0.25))
    assert "Demand 10,000,000 req/s (5,000 believed)" in shown.status
    assert shown.metric("sla_margin_seconds", datacenter="east") > 0
    assert shown.metric("model_latency_seconds", datacenter="east", model="stated") < 0.1


def test_load_off_the_routes_spoils_the_predicted_margin(drill):
    assert Shown(drill).metric("unrouted_load_requests_per_second") is None
    drill.forced_weights, drill.reports_load = {"east": 0.5, "west": 0.5}, True
    shown = Shown(drill.run(0.5))
    distances = [shown.metric("unrouted_load_requests_per_second", datacenter=dc) for dc in ("east", "west")]
    assert distances == [-2500, 2500]
    assert shown.metric("sla_margin_seconds", datacenter="west") == -math.inf
    assert "west (2,500 of 2,500 req/s)" in shown.status


def test_load_above_the_reported_demand_counts_from_its_first_report(drill):
    drill.edit = changing("state/east", load_rps=7000)
    assert Shown(drill.run(0.25)).metric("sla_margin_seconds", datacenter="east") == -math.inf
    assert Shown(drill.run(5)).metric("unrouted_load_requests_per_second", datacenter="east") == 2000


def test_panic_comes_first(drill):
    assert "PANIC" not in Shown(drill).status
    drill.edit = changing("state/east", healthy=False)
    shown = Shown(drill.run(0.5))
    assert shown.status.startswith("PANIC")
    assert "Held, east: the healthy datacenters cannot carry" in shown.explain("city")
    assert [shown.metric("datacenter_panic", datacenter=dc) for dc in ("east", "west")] == [1, 0]


def test_a_rival_writer_is_exported(drill):
    shown = Shown(drill.run(7, lambda minute: minute % 3 or drill.scale("east", 10)))
    assert [shown.metric("datacenter_contested", datacenter=dc) for dc in ("east", "west")] == [1, 0]


def test_the_ceiling_stands_beside_the_running_cost(drill):
    assert Shown(drill).metric("max_cost_per_hour") is None
    capped = Drill(max_cost_per_hour=60).run(5)
    capped.demand["city"] = 7000
    shown = Shown(capped.run(1))
    assert "60.00 running (ceiling 60.00)" in shown.status
    assert (shown.metric("max_cost_per_hour"), shown.metric("holds", reason="cost_ceiling")) == (60, 1)


def test_the_holds_of_two_thousand_clients_take_one_line():
    drill = Drill()
    drill.demand = {f"c{n}": 2.5 for n in range(2000)}
    drill.weights = {client: {"east": 1.0} for client in drill.demand}
    drill.config["clients"] = [{"name": c, "demand": 2.5, "rtt_ms": {"east": 10}} for c in drill.demand]
    drill.run(0.5).edit = changing("demand", rps=0)
    shown = Shown(drill.run(0.25))
    for text in (shown.status, shown.history, shown.explain("east")):
        (line,) = (line for line in text.splitlines() if "demand fell" in line)
        assert "and 1997 more" in line
    assert shown.record["more_holds"] == {"demand_cliff": 1950}
    assert "Held, c999 (0 req/s" in shown.explain("c999")
    assert shown.metric("holds", reason="demand_cliff") == 2000
    assert len(shown.samples) < 250


def test_history_shows_a_record_of_an_older_version(drill):
    record = Shown(drill).record | {"holds": [{"datacenter": None, "reason": "paused", "text": "paused"}]}
    del record["more_holds"]
    assert "hold the plan: paused" in printed(view.history([record]))
