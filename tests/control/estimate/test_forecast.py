import random
from datetime import datetime
from statistics import NormalDist
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from vsps.control.estimate.demand.forecast import Forecaster, Groups, Horizons

HORIZON = 150


def follow(demand_at, seconds, step=15, headroom=None, goal=0.999, zone="UTC", start=0):
    forecaster, alone = Forecaster({"x": zone}), np.zeros(1, int)
    horizons, groups = Horizons(np.full(1, HORIZON), 30, HORIZON), Groups(alone, alone)
    return {
        now: forecaster.update(start + now, {"x": demand_at(now)}, (), horizons, groups, goal, headroom)
        for now in range(0, seconds, step)
    }


def test_steady_demand_gets_three_percent():
    assert follow(lambda _: 1000, 3600)[3585].planned_rps["x"] == pytest.approx(1030)


def test_a_trend_is_met_when_the_servers_are_ready():
    assert follow(lambda now: 1000 + now, 1800, headroom=0)[1500].planned_rps["x"] == pytest.approx(2650, rel=0.005)


def test_falling_demand_is_not_anticipated():
    assert follow(lambda now: 3000 - now, 1800, headroom=0)[1500].planned_rps["x"] >= 1500


def test_headroom_follows_noise_up_and_down():
    def demand(now):
        return 1000 * (random.Random(now // 60).gauss(1, 0.1) if now < 4 * 3600 else 1)

    forecasts = follow(demand, 72 * 3600, step=30)
    noisy = range(3600, 4 * 3600 - HORIZON, 30)
    assert np.mean([forecasts[now].planned_rps["x"] >= demand(now + HORIZON) for now in noisy]) > 0.99
    assert forecasts[3 * 3600].planned_rps["x"] > 1250
    assert forecasts[10 * 3600].planned_rps["x"] < 1200
    assert forecasts[72 * 3600 - 30].planned_rps["x"] == pytest.approx(1030)


@pytest.mark.parametrize(("days_with_jump", "expected"), [({0, 1, 2}, 3000), ({1}, 1000)], ids=["daily", "one-off"])
def test_a_daily_jump_is_foreseen_and_a_one_off_is_not(days_with_jump, expected):
    def demand(now):
        return 3000 if now // 86_400 in days_with_jump and 9 * 3600 <= now % 86_400 < 10 * 3600 else 1000

    just_before = 2 * 86_400 + 9 * 3600 - 120
    assert follow(demand, just_before + 1, step=60)[just_before].planned_rps["x"] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("goal", [0.99, 0.999, 0.9999])
def test_headroom_meets_the_goal_and_not_far_more(goal):
    def demand(now):
        return 1000 * random.Random(now // 30).gauss(1, 0.1)

    forecasts = follow(demand, 24 * 3600, step=30, goal=goal)
    planned = np.mean([forecast.planned_rps["x"] for now, forecast in forecasts.items() if now > 6 * 3600])
    enough = 1000 * NormalDist(1, 0.1).inv_cdf(goal)
    assert 0.97 * enough < planned < 1.25 * enough


def test_a_step_that_takes_a_minute_orders_little_more_than_the_new_load():
    forecasts = follow(lambda now: np.interp(now, (3600, 3660), (1000, 2000)), 7200)
    assert 2000 < max(forecast.planned_rps["x"] for forecast in forecasts.values()) < 2500


def test_a_dip_that_recovers_leaves_no_headroom_behind():
    forecasts = follow(lambda now: 700 if 7200 < now < 7500 else 1000, 10_800)
    assert max(forecast.planned_rps["x"] for now, forecast in forecasts.items() if now > 9000) < 1100


def test_a_weekday_rush_is_foreseen_on_weekdays_only_and_follows_the_clock_change():
    zone = ZoneInfo("Europe/Berlin")
    monday = datetime(2026, 3, 16, tzinfo=zone).timestamp()

    def demand(now):
        local = datetime.fromtimestamp(monday + now, zone)
        return 3000 if local.weekday() < 5 and local.hour == 9 else 1000

    forecasts = follow(demand, 16 * 86_400, step=120, headroom=0, zone="Europe/Berlin", start=monday)
    # The clocks go forward on Sunday the 29th.
    moments = [datetime(2026, 3, day, 8, 58, tzinfo=zone).timestamp() - monday for day in range(23, 32)]
    assert [round(forecasts[now].planned_rps["x"] / 1000) for now in moments] == [3, 3, 3, 3, 3, 1, 1, 3, 3]


def test_clients_that_share_a_pool_need_less_headroom():
    def planned(pool):
        forecaster, dice, total = Forecaster(dict.fromkeys("wxyz", "UTC")), random.Random(1), []
        groups, levels = Groups(np.arange(4), pool), np.zeros(4)
        for now in range(0, 6 * 3600, 15):
            levels = 0.97 * levels + [dice.gauss(0, 0.02) for _ in levels]
            demand = dict(zip("wxyz", 1000 * np.exp(levels), strict=True))
            total.append(
                sum(
                    forecaster.update(
                        now, demand, (), Horizons(np.full(4, HORIZON), 30, HORIZON), groups, 0.999, None
                    ).planned_rps.values()
                )
            )
        return np.mean(total[480:])

    assert planned(np.zeros(4, int)) < 0.98 * planned(np.arange(4))
