"""The servers here are not the config's model, and only their own curve says what is late."""

import math

import pytest

from tests.support.drill import Drill, changing
from tests.support.requests import Requests
from vsps.control.actions import Reason

pytestmark = pytest.mark.slow

# Each gives a server's ms at a load, and the load at which that reaches 100 ms.
CURVES = {
    "one worker": (lambda rps: 10 / (1 - rps / 100) if rps < 100 else math.inf, 90),
    "many workers": (lambda rps: 40 + 3 * (rps / 100) ** 6 / (1 - rps / 100) if rps < 100 else math.inf, 96.2),
    "one shared queue": (lambda rps: 10 + 0.2 * (rps / 100) ** 9 / (1 - rps / 100) if rps < 100 else math.inf, 99.7),
    "batching": (lambda rps: 40 + 0.6 * rps + 2 * max(0, rps - 70) if rps < 100 else math.inf, 76.9),
}


def measured(shape="one worker", minutes=90, **options):
    drill = Drill(curve=CURVES[shape][0], **options)
    return drill.run(minutes, waving(drill))


def waving(drill):
    def each(_):
        drill.demand = dict.fromkeys(
            drill.demand, 5000 * (1 + 0.1 * math.sin(drill.now / 1500)) * drill.dice.gauss(1, 0.01)
        )

    return each


@pytest.mark.parametrize("shape", CURVES)
@pytest.mark.parametrize(("stated", "utilization"), [(50, True), (160, True), (160, False)])
def test_capacity_settles_just_below_the_truth_from_either_side(shape, stated, utilization):
    drill = measured(shape, 150, utilization=utilization, capacity={"model": "erlang_c", "service_rate": stated})
    assert drill.run(40, waving(drill)).late_minutes <= 0.5
    assert 0.85 <= drill.believed_rps("east") / CURVES[shape][1] <= 1.03


@pytest.mark.parametrize(("errors", "least_rps", "most_rps"), [({"error_rps": 0}, 120, 140), ({}, 90, 100)])
def test_a_faster_datacenter_makes_no_other_look_slow_and_counts_if_nothing_fails(errors, least_rps, most_rps):
    drill = measured(costs={"east": 1, "west": 1}, demand={"north": 3000, "south": 3000})
    before = drill.believed_rps("west")
    drill.speed["east"], drill.edit = 1.5, changing("state", **errors)
    assert drill.run(90, waving(drill)).late_minutes == 0
    assert least_rps < drill.believed_rps("east") <= most_rps
    assert drill.believed_rps("west") == pytest.approx(before, rel=0.06)


def test_a_low_latency_alone_does_not_raise_capacity_above_the_config():
    drill = measured(minutes=60, utilization=False, capacity={"model": "erlang_c", "service_rate": 50})
    assert 48 <= drill.believed_rps("east") <= 50


@pytest.mark.parametrize("utilization", [True, False])
@pytest.mark.parametrize("speed", [0.75, 0.45])
def test_slower_servers_get_more_at_once_and_give_them_back(utilization, speed):
    drill = measured(utilization=utilization, costs={"east": 1})
    before = drill.believed_rps("east")
    drill.speed["east"], servers = speed, drill.counts[-1]
    assert drill.run(0.75, waving(drill)).counts[-1] > 1.15 * servers
    assert drill.run(30, waving(drill)).late_minutes <= (2 if speed > 0.5 else 7)
    assert max(drill.counts) < 1.8 * servers / speed
    assert drill.believed_rps("east") == pytest.approx(100 * speed - 10, rel=0.15)
    drill.speed["east"] = 1
    assert drill.run(60, waving(drill)).late_minutes == 0
    assert drill.believed_rps("east") == pytest.approx(before, rel=0.06)


def test_a_slowdown_everywhere_moves_no_traffic_to_a_datacenter_with_too_few_requests_to_show_it():
    def curve(rps):
        return CURVES["many workers"][0](50 * rps)

    capacity = {"model": "profile", "points": [[rps, curve(rps)] for rps in (0.1, 1.4, 1.7, 1.85, 1.92)]}
    drill = Drill(
        {"east": 1, "west": 1.1}, {"city": 100}, curve=curve, capacity=capacity, utilization=False, headroom=0.4
    )
    drill.config["datacenters"][1]["min_servers"], drill.ready = 1, {"east": 75, "west": 1}
    drill.weights["city"], shares = {"east": 0.99, "west": 0.01}, []
    before = drill.run(60).believed_rps("west")
    drill.speed = dict.fromkeys(drill.speed, 0.78)
    drill.run(30, lambda _: shares.append(drill.weights["city"].get("west", 0)))
    assert 0 < min(shares) <= max(shares) < 0.05
    assert drill.believed_rps("west") <= drill.believed_rps("east") < before
    drill.speed = dict.fromkeys(drill.speed, 1)
    assert drill.run(60).believed_rps("west") == pytest.approx(before, rel=0.1)


@pytest.mark.parametrize("utilization", [True, False])
def test_a_delay_moves_traffic_away_and_back(utilization):
    drill = measured(utilization=utilization)
    drill.delay_ms["east"] = 130
    # The empty datacenter is tried first, which takes a boot of its own.
    assert drill.run(60, waving(drill)).late_minutes <= (6 if utilization else 9)
    assert (drill.weights["city"]["east"], drill.desired("east")) == (pytest.approx(0.004), 1)
    assert ("east", Reason.DELAYED) in drill.holds
    drill.delay_ms["east"] = 0
    assert (drill.run(20, waving(drill)).weights["city"], drill.late_minutes) == ({"east": 1.0}, 0)


@pytest.mark.parametrize("utilization", [True, False])
def test_a_delay_everywhere_does_not_run_the_fleet_away(utilization):
    drill = measured(utilization=utilization, costs={"east": 1, "west": 1}, demand={"north": 5000, "south": 5000})
    normal = max(drill.counts[-200:])
    drill.delay_ms = dict.fromkeys(drill.delay_ms, 150)
    assert max(drill.run(60, waving(drill)).counts) <= (1.25 if utilization else 2.5) * normal
    assert drill.counts[-1] <= 1.15 * normal
    assert (None, Reason.DELAYED_EVERYWHERE) in drill.holds
    drill.delay_ms = dict.fromkeys(drill.delay_ms, 0)
    assert drill.run(10, waving(drill)).late_minutes == 0


@pytest.mark.parametrize(
    "signal", [{"latency_ms": 60_000}, {"latency_ms": 0.01}, {"utilization": 1.9}, {"load_rps": 1e9}]
)
def test_one_absurd_measurement_teaches_nothing(signal):
    drill = measured()
    before, servers = drill.believed_rps("east"), drill.counts[-1]
    drill.edit = changing("state/east", **signal)
    assert drill.run(0.25).counts == [servers]
    drill.edit = changing("none")
    assert max(drill.run(10).counts) <= servers + 2
    assert drill.believed_rps("east") == pytest.approx(before, rel=0.035)


def test_reports_that_come_late_and_seldom_still_teach():
    drill, held = Drill(curve=CURVES["one worker"][0]), {}

    def each_minute_and_half_a_minute_late(topic, payload):
        signals = {key: payload.pop(key) for key in ("latency_ms", "utilization", "load_rps") if key in payload}
        held[topic, drill.now] = signals
        return payload | (held.get((topic, drill.now - 30), {}) if drill.now % 60 == 0 else {})

    drill.edit = each_minute_and_half_a_minute_late
    drill.run(120, waving(drill))
    assert (drill.run(30, waving(drill)).late_minutes, 76 < drill.believed_rps("east") < 92) == (0, True)


def test_utilization_alone_shows_a_slowdown():
    drill = Drill(curve=CURVES["one worker"][0], costs={"east": 1}, capacity={"model": "erlang_c", "service_rate": 80})
    drill.edit = changing("state", latency_ms=None)
    drill.run(60, waving(drill)).speed["east"] = 0.7
    assert drill.run(30, waving(drill)).late_minutes <= 6
    assert drill.believed_rps("east") == pytest.approx(56, rel=0.1)


def test_a_fleet_that_is_held_nearly_idle_keeps_its_stated_capacity():
    drill = Drill(curve=CURVES["batching"][0], costs={"east": 1}, demand={"city": 200})
    drill.config["datacenters"][0]["min_servers"] = drill.ready["east"] = 40
    # Utilisation at one load cannot tell what an idle server uses, so the limit that it gives is on the low side.
    assert drill.run(5).believed_rps("east") > 60
    assert drill.run(55).believed_rps("east") > 60


def test_what_is_learned_is_bounded():
    drill = measured(costs={"east": 1}, utilization=False)
    drill.speed["east"] = 0.02
    assert max(drill.run(120).counts) < 6.5 * 55


def test_learning_can_be_switched_off():
    drill = measured(minutes=30, learn=False, headroom=0.03)
    assert (drill.believed_rps("east") > 99, drill.late_minutes > 15) == (True, True)


@pytest.mark.parametrize(("real", "learned"), [(420, 420), (30, 30), (130, 120)])
def test_the_real_boot_time_is_learned(real, learned):
    drill = Drill(costs={"east": 1})
    drill.boot_seconds = real
    drill.run(90, lambda minute: drill.demand.update(city=5000 + 30 * minute))
    assert drill.situation.estimates.settings_in("east").boot_seconds == pytest.approx(learned, abs=20)


@pytest.mark.parametrize(("lag_steps", "drain_seconds"), [(0, 60), (20, 300)])
def test_the_time_that_a_route_takes_to_bite_is_learned(lag_steps, drain_seconds):
    drill = Drill(costs={"east": 2, "west": 1})
    drill.reports_load, drill.route_lag_steps = True, lag_steps
    assert drill.run(30).late_minutes == 0
    assert drill.situation.estimates.settings.drain_seconds == pytest.approx(drain_seconds, rel=0.25)


def test_a_few_late_load_reports_in_the_first_move_do_not_keep_the_old_servers_for_long():
    drill, last, drains = Drill(costs={"east": 2, "west": 1}), {}, []

    def stuck_for_a_minute(topic, payload):
        moved = [name for name, message in drill.actions if message["reason"] == "move" and "route" in name]
        if "load_rps" not in payload:
            return payload
        if moved:
            drains.append(drill.situation.estimates.settings.drain_seconds)
        if not 0 < len(drains) <= 8:
            last[topic] = payload["load_rps"]
        return payload | {"load_rps": last[topic]}

    drill.reports_load, drill.edit = True, stuck_for_a_minute
    assert drill.run(20).late_minutes == 0
    assert 60 < max(drains) < 600
    assert drill.desired("east") == 0


def test_without_utilization_a_creeping_slowdown_gets_servers_before_most_of_it_is_late():
    drill = measured(utilization=False, costs={"east": 1})

    def each(minute):
        waving(drill)(minute)
        drill.speed["east"] = 1 - 0.005 * minute

    assert drill.run(60, each).late_minutes <= 3


def test_a_trial_does_not_wait_for_its_servers_once_requests_time_out():
    drill = measured(utilization=False, costs={"east": 1})
    drill.speed["east"] = 0.8
    drill.run(1, waving(drill)).speed["east"] = 0.5
    assert drill.run(30, waving(drill)).late_minutes <= 7


def test_an_overload_of_slow_servers_is_not_taken_for_their_recovery():
    drill = Requests(costs={"east": 1}).run(30)
    drill.speed["east"] = 0.8
    slow_rps, believed = drill.run(20).believed_rps("east"), []
    drill.demand["city"] *= 2
    drill.run(5, lambda _: believed.append(drill.believed_rps("east")))
    assert max(believed) <= 1.05 * slow_rps < 75
