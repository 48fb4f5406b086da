import random

import numpy as np
import pytest

from tests.support.problems import flat_problem
from vsps.control.estimate.forecast import Forecaster
from vsps.control.observe.telemetry import Telemetry
from vsps.control.settings import Settings

HORIZON = 150


def follow(demand_at, seconds, step=15, headroom=None):
    forecaster = Forecaster(["x"])
    return {
        now: forecaster.update(now, {"x": demand_at(now)}, (), HORIZON, headroom, np.zeros(1, int))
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

    forecasts = follow(demand, 12 * 3600)
    noisy = range(3600, 4 * 3600 - HORIZON, 15)
    assert np.mean([forecasts[now].planned_rps["x"] >= demand(now + HORIZON) for now in noisy]) > 0.99
    assert forecasts[3 * 3600].headroom > 0.2
    assert forecasts[12 * 3600 - 15].headroom == pytest.approx(0.03)


@pytest.mark.parametrize(("days_with_jump", "expected"), [({0, 1, 2}, 3000), ({1}, 1000)], ids=["daily", "one-off"])
def test_a_daily_jump_is_foreseen_and_a_one_off_is_not(days_with_jump, expected):
    def demand(now):
        return 3000 if now // 86_400 in days_with_jump and 9 * 3600 <= now % 86_400 < 10 * 3600 else 1000

    just_before = 2 * 86_400 + 9 * 3600 - 120
    assert follow(demand, just_before + 1, step=60)[just_before].planned_rps["x"] == pytest.approx(1.03 * expected)


def test_a_silent_source_counts_until_it_is_forgotten():
    telemetry = Telemetry(flat_problem({"a": 1}, {"x": 0}), Settings())
    telemetry.report_demand("x", 700, 0, "old")
    for now, rps, stale in ((600, 800, {"x"}), (4000, 100, set())):
        telemetry.report_demand("x", 100, now, "new")
        seen = telemetry.observe(now)
        assert (seen.demand_rps["x"], seen.stale_clients) == (rps, stale)
