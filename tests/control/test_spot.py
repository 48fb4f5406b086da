"""Spot pools: what a reclaim sets off, and how their risk is learned and paid for."""

import json
import math
import random

import pytest

from tests.support.pooled import PoolDrill, spot
from vsps.control.estimate import snapshot


def settled(pools=None, hours=4, **more):
    return PoolDrill(pools or {"east": [spot("a")], "west": [spot("b")]}, **more).run(60 * hours)


def on_spot(drill):
    return sum(servers for key, servers in drill.counts.items() if "/" in key)


def losing(drill, keys, every_minutes, for_minutes=5):
    def each(minute):
        for key in keys:
            drill.pools[key].stock = 0 if minute % every_minutes >= every_minutes - for_minutes else math.inf

    return each


def test_a_reclaim_is_answered_in_its_own_cycle_and_spot_returns_without_churn():
    drill = settled({"east": [spot("a")]})
    assert drill.counts == {"east/a": 44}
    drill.pools["east/a"].stock = 0
    assert drill.run(0.25).scales == [("east", 44, "demand")]
    assert ("east/a", "no_stock") in drill.holds
    assert drill.run(60).scales == [("east/a", 1, "cancelled")]
    assert drill.short_seconds <= 120
    drill.pools["east/a"].stock = math.inf
    drill.run(6 * 60)
    assert not drill.short_seconds
    assert on_spot(drill) >= 40
    assert len(drill.scales) < 30
    own = [servers for key, servers, _ in drill.scales if key == "east"]
    assert own == sorted(own, reverse=True)


def test_a_sender_without_launched_is_noticed_by_its_missing_servers():
    drill = PoolDrill({"east": [spot("a")]})
    drill.edit = lambda topic, payload: {key: value for key, value in payload.items() if key != "launched"}
    drill.run(240).pools["east/a"].stock = 0
    assert drill.run(60).counts == {"east": 44, "east/a": 1}
    assert drill.short_seconds <= 135
    drill.pools["east/a"].stock = math.inf
    assert on_spot(drill.run(6 * 60)) >= 40


def test_a_pool_with_some_stock_keeps_what_it_has():
    drill = settled({"east": [spot("a")]})
    drill.pools["east/a"].stock = 30
    assert drill.run(20).counts["east/a"] == 31
    assert drill.units("east") >= 44


def test_one_false_report_of_a_loss_removes_no_server_and_teaches_nothing():
    drill = settled({"east": [spot("a")]})
    rate = drill.findings.losses_per_hour["east/a"]
    drill.edit = lambda topic, payload: payload | {"ready": 0, "launched": 0} if topic.endswith("/a") else payload
    drill.run(0.25).edit = lambda topic, payload: payload
    assert drill.run(15).counts == {"east/a": 44}
    assert not drill.short_seconds
    assert drill.findings.losses_per_hour["east/a"] < rate


@pytest.mark.parametrize("reports", [[(30, 30), (10, 10)], [(44, 0), (44, 0)]], ids=["in parts", "unready first"])
def test_a_reclaim_that_takes_several_reports_counts_once(reports):
    at_once, slowly = (settled({"east": [spot("a")]}) for _ in range(2))
    at_once.pools["east/a"].stock = slowly.pools["east/a"].stock = 0
    for launched, ready in reports:
        counts = {"launched": launched, "ready": ready}
        slowly.edit = lambda topic, payload, counts=counts: payload | counts if topic.endswith("/a") else payload
        slowly.run(0.25)
    slowly.edit = lambda topic, payload: payload
    assert slowly.run(2).findings.losses_per_hour == pytest.approx(at_once.run(2.5).findings.losses_per_hour, rel=0.03)


def test_spare_servers_in_other_datacenters_take_the_traffic_of_a_lost_pool_at_once():
    drill = settled({dc: [spot("a")] for dc in ("east", "west", "north", "south")}, 1, sla={"attainment_percent": 99.7})
    largest = max(drill.counts, key=drill.counts.get)
    assert drill.bill < 0.6 * 3 * 44
    drill.pools[largest].stock = 0
    assert not drill.run(15).short_seconds


def test_a_stricter_slo_buys_more_safety_and_a_loose_one_none():
    loose, middle, strict = (settled(hours=1, sla={"attainment_percent": goal}).bill for goal in (70, 98.5, 99.97))
    assert loose == 44
    assert loose < middle < strict


def test_a_percentile_is_the_budget_only_where_requests_are_counted():
    counted, blind = (PoolDrill({"east": [spot("a")]}, sla={"percentile": 99}) for _ in range(2))
    buckets = {"error_rps": 0, "latency_buckets": {"10": 0, "25": 3990, "50": 4000, "+Inf": 4000}}
    counted.edit = lambda topic, payload: payload | buckets if topic == "state/east" else payload
    assert counted.run(180).bill < 0.5 * 3 * 44
    assert blind.run(180).bill > 0.8 * 3 * 44


def test_a_pool_that_is_often_lost_holds_little():
    drill = PoolDrill({"east": [spot("steady"), spot("shaky", cost_per_hour=0.9)]})
    drill.run(360, losing(drill, ["east/shaky"], 30)).run(145, losing(drill, ["east/shaky"], 30))
    rates = drill.findings.losses_per_hour
    assert rates["east/shaky"] == pytest.approx(2.4, rel=0.5)
    assert rates["east/steady"] < 0.1
    assert drill.counts.get("east/shaky", 0) < 10 < 30 < drill.counts["east/steady"]
    assert drill.bad_share < 0.001


def test_pools_that_go_together_are_known_for_it():
    drill = PoolDrill({"east": [spot("a", min_servers=1)], "west": [spot("b", min_servers=1), spot("c")]})
    drill.run(400, losing(drill, ["east/a", "west/b"], 45))
    assert drill.findings.companions == {"east/a": ["west/b"], "west/b": ["east/a"], "west/c": []}


def test_random_losses_stay_within_the_error_budget_and_below_the_price_of_on_demand():
    drill, dice = PoolDrill({"east": [spot("a"), spot("b")], "west": [spot("c")]}), random.Random(1)

    def each(minute):
        for pool in (pool for key, pool in drill.pools.items() if "/" in key):
            if dice.random() < (1 if pool.stock else 3) / 240:
                pool.stock = 0 if pool.stock else math.inf

    drill.run(8 * 60, each)
    assert drill.bad_share < 0.01
    assert sum(drill.bills) / len(drill.bills) < 3 * 44


def test_the_cost_ceiling_counts_pools_and_lets_an_open_order_make_way():
    drill = settled({"east": [spot("a")]}, max_cost_per_hour=140)
    drill.pools["east/a"].stock = 0
    assert drill.run(1).counts == {"east": 44, "east/a": 1}
    drill.demand, drill.pools["east/a"].stock = 20_000, math.inf
    assert max(drill.run(30).bills) <= 140
    assert "cost_ceiling" in {reason for _, reason in drill.holds}


def test_a_handback_leaves_on_demand_servers_to_carry_the_load():
    drill = settled({"east": [spot("a")]})
    drill.override("handback")
    assert drill.run(10).counts == {"east": 44, "east/a": 44}


def learned(drill):
    controller = drill.decider.controller
    return json.loads(json.dumps(snapshot.of_measurements(controller.estimator, controller.policy)))


def restored(drill, state):
    drill.restart()
    controller = drill.run(0).decider.controller
    return snapshot.restore(controller.estimator, controller.policy, state, drill.now)


@pytest.fixture
def taught():
    drill = PoolDrill({"east": [spot("a", size=2, min_servers=2), spot("b", min_servers=2)]}, own={"min_servers": 9})
    drill.pools["east/a"].size = 1.5
    return drill.run(100, losing(drill, ["east/a", "east/b"], 30))


def test_what_was_learned_of_pools_outlasts_a_restart(taught):
    before = taught.findings
    assert not restored(taught, learned(taught))
    assert taught.run(0.25).decider.decision.situation.fleet.sizes["east"]["east/a"] == 1.5
    assert taught.findings.losses_per_hour == pytest.approx(before.losses_per_hour, rel=0.02)
    assert taught.findings.companions == before.companions == {"east/a": ["east/b"], "east/b": ["east/a"]}


def test_a_size_is_forgotten_when_the_config_states_another_and_damage_costs_only_its_part(taught):
    state = learned(taught)
    state["learned_spot_losses"]["hours"] = "AAAA"
    taught.config["datacenters"][0]["pools"][0]["size"] = 1.8
    assert list(restored(taught, state)) == ["spot losses"]
    assert taught.run(0.25).decider.decision.situation.fleet.sizes["east"]["east/a"] == 1.8
