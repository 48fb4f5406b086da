"""Fleets and inputs that misbehave. Each test starts from 5,000 req/s on 52 servers, beside an empty datacenter."""

from dataclasses import replace

import pytest

from tests.support.drill import Drill, changing
from tests.support.problems import flat_problem
from tests.support.world import World, pair
from vsps.control.actions import Reason
from vsps.control.observe.observation import FleetState


@pytest.fixture
def drill():
    return Drill().run(20)


def once(drill, edit):
    drill.edit = edit
    drill.run(0.25).edit = changing("none")
    return drill


# Plan on what a datacenter delivers.


@pytest.mark.parametrize("costs", [{"east": 1, "west": 1.3}, {"east": 1}], ids=["with a neighbour", "alone"])
def test_steady_losses_are_made_up(costs):
    drill = Drill(costs).run(20)
    assert drill.run(60, lambda minute: minute % 1 or drill.lose("east", 3)).late_minutes <= 4
    assert max(drill.counts) <= 66
    assert ("east", Reason.SERVERS_LOST) in drill.holds


def test_a_rollout_that_keeps_a_share_unready_is_made_up_and_never_shrunk_for(drill):
    def each(_):
        drill.lose("east", max(0, drill.ready["east"] - drill.desired("east") * 3 // 4))

    assert drill.run(40, each).late_minutes <= 3
    assert min(drill.counts) >= 52
    assert (drill.run(40).counts[-1] <= 54, drill.late_minutes) == (True, 0)


def test_servers_that_are_lost_are_not_cancelled_as_if_they_were_booting():
    drill = Drill({"east": 1}, {"city": 4500}, headroom=0.1)
    drill.ready["east"] = 60
    drill.run(5).lose("east", 25)
    assert min(drill.run(2).counts) >= 60


@pytest.mark.parametrize("lost", [10, 30, 52])
def test_a_loss_with_no_stock_ends_after_one_boot_elsewhere(drill, lost):
    drill.no_stock.add("east")
    drill.lose("east", lost)
    assert drill.run(90).late_minutes == 2.25


def test_launches_that_only_trickle_in_do_not_restart_the_wait(drill):
    drill.demand["city"], drill.no_stock = 7000, {"east"}

    def one_a_minute(minute):
        if minute >= 2 and minute % 1 == 0 and drill.booting["east"]:
            drill.ready["east"] += bool(drill.booting["east"].pop())

    assert drill.run(30, one_a_minute).late_minutes <= 6
    assert ("east", Reason.BOOT_TIMEOUT) in drill.holds


def test_a_count_that_keeps_being_reset_is_planned_around(drill):
    assert drill.run(120, lambda minute: minute % 3 or drill.scale("east", 10)).late_minutes <= 8
    assert ("east", Reason.CONTESTED) in drill.holds


# Measured load counts.


def test_traffic_that_ignores_the_weights_gets_servers_from_zero(drill):
    drill.forced_weights, drill.reports_load = {"east": 0.5, "west": 0.5}, True
    assert (drill.run(30).late_minutes, drill.ready["west"]) == (2.25, 26)
    assert ("west", Reason.UNROUTED_LOAD) in drill.holds


@pytest.mark.parametrize("edit", [lambda t, p: None if t.startswith("demand") else p, changing("demand", rps=5000)])
def test_measured_load_drives_growth_when_demand_is_dead_or_stuck(drill, edit):
    drill.edit, drill.reports_load = edit, True
    assert drill.run(60, lambda minute: drill.demand.update(city=5000 + 50 * minute)).late_minutes <= 6
    assert 80 <= drill.counts[-1] <= 95


def test_a_measured_load_that_is_only_a_little_high_orders_nothing():
    drill = Drill({"east": 1}, headroom=0.03).run(20)
    drill.edit = changing("state", load_rps=5075)
    assert drill.run(10).actions == []


def test_a_service_that_starts_idle_and_loses_its_demand_reports_gets_servers_for_its_measured_load():
    drill = Drill(demand={"city": 0})
    drill.reports_load = True
    assert (drill.run(10).counts[-1], drill.actions) == (0, [])
    drill.demand["city"], drill.edit = 3000, lambda topic, payload: None if topic.startswith("demand") else payload
    assert drill.run(30).late_minutes <= 4
    assert 30 <= drill.counts[-1] <= 35


def test_slow_boots_in_an_unrelated_datacenter_do_not_lengthen_the_wait_for_servers_that_never_come():
    def late_minutes(far_boot_seconds):
        drill = Drill({"east": 1, "far": 1, "west": 1.3}, {"city": 5000, "island": 2000})
        drill.rtt["city"]["far"] = drill.rtt["island"]["east"] = drill.rtt["island"]["west"] = 500
        drill.boot_seconds = far_boot_seconds
        drill.run(100, lambda minute: drill.demand.update(island=2000 + 400 * (minute // 20)))
        assert drill.situation.estimates.settings_in("far").boot_seconds == pytest.approx(far_boot_seconds, abs=30)
        drill.boot_seconds, drill.demand["city"], drill.no_stock = 120, 7000, {"east"}
        return drill.run(40).late_minutes

    assert late_minutes(900) == late_minutes(120) <= 6


# One sample proves nothing.


def test_an_absurd_sample_buys_a_bounded_step_that_is_cancelled_and_forgotten(drill):
    assert once(drill, changing("demand", rps=1e7)).counts == [108]
    assert ("city", Reason.DEMAND_LEAP) in drill.holds
    assert [(payload["servers"], payload["reason"]) for _, payload in drill.run(0.25).actions] == [(52, "cancelled")]
    assert drill.run(30).actions == []
    peaks = drill.decider.controller.estimator.forecaster.seasonal.peaks
    assert max(float(peak[0]) for peak in peaks.values()) == 5000


def test_a_leap_of_a_small_client_is_bounded_by_its_own_peak_and_not_by_the_fleet():
    drill = Drill(demand={"city": 50_000, "village": 200}).run(10)
    servers = drill.counts[-1]
    assert once(drill, changing("demand/village", rps=40_000)).counts[0] <= servers + 10


def test_a_leap_is_not_confirmed_by_being_read_twice(drill):
    once(drill, changing("demand", rps=1e7)).edit = lambda topic, payload: (
        None if topic.startswith("demand") else payload
    )
    assert max(drill.run(5).counts) == 108


def test_a_leap_is_not_confirmed_by_the_successor_of_a_source_that_fell_silent(drill):
    once(drill, changing("demand", rps=1e7)).edit = changing("demand", source="next-pod")
    assert max(drill.run(5).counts) == 108


def test_two_absurd_samples_in_a_row_are_bounded_and_leave_nothing_behind(drill):
    drill.edit = changing("demand", rps=1e7)
    assert max(drill.run(0.5).counts) < 25 * 52
    drill.edit = changing("none")
    assert drill.run(15).counts[-1] <= 55


def test_two_absurd_load_reports_are_bounded_and_not_provided_for_the_next_day(drill):
    drill.reports_load = True
    drill.run(5).edit = changing("state/east", load_rps=1e7)
    most = max(drill.run(0.5).counts)
    drill.edit = changing("none")
    assert max(most, *drill.run(15).counts) < 25 * 52
    assert drill.counts[-1] <= 55
    drill.run(10).now += 23 * 3600
    assert max(drill.run(60).counts) <= 55


def test_absurd_load_reports_just_after_the_start_are_bounded_by_demand_and_not_by_the_fleet():
    drill = Drill(demand={"city": 1000})
    drill.ready["east"], drill.reports_load = 200, True
    drill.run(1).edit = changing("state/east", load_rps=1e7)
    assert max(drill.run(0.5).counts) <= 250


def with_sources(drill, reports):
    others = drill._reports
    drill._reports = lambda: [
        *(("demand/city", {"rps": rps, "source": source}) for source, rps in reports()),
        *(report for report in others() if report[0] != "demand/city"),
    ]
    return drill


def test_one_source_does_not_confirm_the_leap_of_another():
    drill = Drill()
    lies = {drill.now + 615: "a", drill.now + 630: "b"}
    with_sources(drill, lambda: [(name, 1e7 if lies.get(drill.now) == name else 1250) for name in "abcd"]).run(10)
    assert max(drill.run(5).counts) == 108


def test_reporters_that_are_renamed_every_minute_do_not_add_up():
    drill = Drill()
    with_sources(drill, lambda: [(f"{name}-{drill.now // 60}", 1250) for name in "abcd"]).run(15)
    assert set(drill.run(15).counts) == {52}


def test_a_night_without_demand_adds_no_headroom(drill):
    drill.demand["city"] = 0
    drill.run(240).demand["city"] = 5000
    assert max(drill.run(30).counts) < 65


def test_a_crowd_is_no_reason_for_headroom_on_top_of_it(drill):
    drill.demand["city"] = 50_000
    assert max(drill.run(15).counts) < 600


def test_an_absurd_first_sample_is_bounded_too():
    assert once(Drill(), changing("demand", rps=1e7)).counts[0] < 120


@pytest.mark.parametrize(
    "lie", [{"desired": 10**6, "ready": 10**6}, {"ready": 0}, {"cost_per_hour": 1e6}, {"load_rps": 1e7}], ids=str
)
def test_one_false_state_report_orders_nothing_that_lasts(lie):
    drill = Drill(limits={"east": 400})
    drill.edit, drill.reports_load = changing("state/east", cost_per_hour=1), True
    honest = drill.run(20).edit
    assert once(drill, changing("state/east", **lie)).counts == [52]
    drill.edit = honest
    assert (max(drill.run(20).counts), drill.late_minutes) == (52, 0)


def test_a_real_tenfold_crowd_is_served_after_one_boot_and_one_cycle(drill):
    drill.demand["city"] *= 10
    assert drill.run(20).late_minutes == 2.25


@pytest.mark.parametrize("false_rps", [0, 2400])
def test_a_false_fall_in_demand_removes_nothing(drill, false_rps):
    drill.edit = changing("demand", rps=false_rps)
    assert min(drill.run(25).counts) == 52
    assert ("city", Reason.DEMAND_CLIFF) in drill.holds
    drill.edit = changing("none")
    assert drill.run(30).actions == []


def test_the_end_of_a_crowd_is_no_cliff(drill):
    drill.demand["city"] = 15_000
    drill.run(20).demand["city"] = 5000
    assert drill.run(15).counts[-1] <= 55


def test_demand_that_is_really_gone_is_followed_slowly(drill):
    drill.demand["city"] = 100
    counts = drill.run(120).counts
    assert (counts[4 * 30], 20 < counts[4 * 42] < 40, counts[-1]) == (52, True, 2)


@pytest.mark.parametrize("headroom", ["auto", 0.05])
def test_regular_bursts_are_soon_provided_for(headroom):
    drill = Drill(headroom=headroom).run(20)

    def each(minute):
        drill.demand["city"] = 7000 if minute % 10 < 2 else 5000

    drill.run(60, each)
    assert drill.run(120, each).late_minutes <= (0 if headroom == "auto" else 4)
    assert sum(drill.counts) / len(drill.counts) < 90


@pytest.mark.parametrize("behind", [120, 7200, -600])
def test_a_sender_with_a_wrong_clock_is_live_and_named(drill, behind):
    drill.edit = lambda topic, payload: payload | {"ts": drill.now - behind}
    drill.run(3).demand["city"] = 6000
    assert drill.run(10).late_minutes == 2
    assert {("east", Reason.CLOCK_OFFSET), ("city", Reason.CLOCK_OFFSET)} <= drill.holds
    assert drill.situation.observation.clock_offsets["state/east"] == behind


def test_a_stamp_that_stands_still_is_stale(drill):
    drill.edit = changing("state/east", ts=drill.now - 120)
    assert ("east", Reason.STATE_UNKNOWN) in drill.run(5).holds


def test_the_cost_ceiling_holds_growth_and_removes_nothing():
    drill = Drill(max_cost_per_hour=80).run(20)
    drill.demand["city"] = 50_000
    assert max(drill.run(20).counts) == 80
    assert ("east", Reason.COST_CEILING) in drill.holds
    assert Drill(max_cost_per_hour=10).run(20).counts[-1] == 52


def test_lowering_an_order_that_never_took_effect_does_not_break_the_ceiling():
    world = pair(max_cost_per_hour=12, scale_down_after_seconds=0).run(5)
    world.deaf.add("a")
    world.order("pin", "a", seconds=20, servers=40)
    world.run(0.25).log.clear()
    assert all(scale.servers <= 12 for scale in world.run(30).scales("a"))


# Failover must not be the outage.


def test_a_failover_does_not_crowd_out_a_client_that_has_nowhere_else_to_go():
    problem = flat_problem({"a": 1, "b": 1}, {"bound": 300, "free": 900})
    problem = replace(problem, only={"bound": ("a",)}, rtt_ms={"bound": {"a": 90}, "free": {"a": 10, "b": 10}})
    world = World(problem, {"a": 10, "b": 10}, {"bound": "a", "free": "b"}, headroom=0)
    world.down.add("b")
    world.cycle()
    assert world.weights["bound"] == {"a": 1}
    assert world.overloaded(world.weights, world.demand) <= {"b"}
    assert ("b", Reason.PANIC) in world.holds()


def test_in_panic_a_shrink_does_not_take_servers_that_became_ready_after_it_was_decided():
    world = World(flat_problem({"a": 1, "b": 1, "c": 9}, {"x": 1000}), {"a": 10, "c": 8}, {"x": "a"}, headroom=0)
    world.down, world.quota = {"a"}, {"b": 0, "c": 0}
    world.order("pin", "c", servers=1)
    while not (shrinks := [scale for scale in world.scales("c") if scale.servers < 8]) and world.late_cycles < 99:
        world.cycle()
    world.telemetry.report_state("c", FleetState(8, 8), world.now)
    seen = world.telemetry.observe(world.now, world.decision.situation.observation.overrides)
    assert world.controller.guard(seen).refusal(shrinks[-1]) == Reason.OUTDATED


def test_in_panic_idle_servers_that_could_make_room_are_used_and_kept():
    problem = flat_problem({"a": 1, "b": 9, "d": 1}, {"x": 1000, "y": 1000})
    problem = replace(problem, only={"x": ("a", "d"), "y": ("a", "b")})
    world = World(problem, {"a": 10, "b": 4, "d": 10}, {"x": "d", "y": "a"}, headroom=0)
    world.down, world.quota = {"d"}, {"a": 10}
    world.cycle()
    assert world.weights["y"]["b"] == pytest.approx(0.4)
    assert {("d", Reason.PANIC), ("b", Reason.FAILOVER_ROOM)} <= set(world.holds())


def test_when_every_health_check_fails_in_turn_traffic_stays_spread():
    names = ("east", "west", "south")
    drill = Drill(dict.fromkeys(names, 1), dict.fromkeys("xyz", 3000), dict.fromkeys(names, 40)).run(20)

    def each(minute):
        drill.edit = changing(tuple(f"state/{dc}" for dc in names[: int(minute) + 1]), healthy=False)

    assert drill.run(10, each).late_minutes == 0
    assert {(dc, Reason.PANIC) for dc in names} <= drill.holds
    drill.demand = dict.fromkeys("xyz", 3700)
    assert drill.run(10).late_minutes <= 2


def test_panic_ends_once_healthy_servers_can_carry_the_traffic(drill):
    drill.edit = changing("state/east", healthy=False)
    assert (drill.run(3).weights["city"], drill.late_minutes) == ({"west": 1.0}, 0)


def test_a_slow_boot_is_not_cancelled_while_it_is_the_only_way_out(drill):
    drill.edit, drill.boot_seconds = changing("state/east", healthy=False), 600
    assert drill.run(11).weights["city"] == {"west": 1.0}


def test_panic_keeps_to_only():
    drill = Drill({"east": 1, "west": 1}, {"x": 3000, "y": 3000})
    drill.config["clients"][0]["only"] = ["east"]
    drill.run(20).edit = changing("state", healthy=False)
    drill.demand = {"x": 5000, "y": 500}
    assert drill.run(10).weights["x"] == {"east": 1.0}


@pytest.mark.parametrize(
    ("agent_says", "repeated", "healthy"),
    [({"healthy": True}, False, True), ({"healthy": True}, True, False), ({}, False, False)],
)
def test_a_last_will_gives_way_to_reports_that_say_healthy(drill, agent_says, repeated, healthy):
    """An alarm stands for as long as it is repeated, or nobody says otherwise."""
    reports, will_at = drill._reports, drill.now + 15
    will = [("state/east", {"healthy": False})]
    drill._reports = lambda: [*reports(), *will * (drill.now == will_at or (repeated and drill.now % 60 == 0))]
    drill.edit = lambda topic, payload: payload | agent_says if "desired" in payload else payload
    assert not drill.run(1).situation.observation.states["east"].healthy
    assert drill.run(15).weights["city"] == {"east" if healthy else "west": 1}


def test_after_a_false_alarm_traffic_returns_without_the_ramp():
    drill = Drill(demand={"city": 3000})
    drill.ready["west"] = 40
    assert once(drill.run(1), changing("state/east", healthy=False)).weights == {"city": {"west": 1}}
    assert drill.run(1.25).weights == {"city": {"east": 1}}


def test_one_false_health_report_is_undone_in_the_next_cycle(drill):
    once(drill, changing("state/east", healthy=False))
    assert (drill.run(0.25).counts, drill.weights["city"]) == ([52], {"east": 1.0})
