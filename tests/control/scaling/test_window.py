"""The window of needs and its dead band, alone and in a fleet that starts with 52 servers for 5,000 req/s."""

import math

from hypothesis import given
from hypothesis import strategies as st

from tests.support.drill import Drill
from vsps.control.scaling.window import highest_need, with_need


def kept(counts, window=4):
    """One count in each second."""
    needs, highest = (), []
    for now, servers in enumerate(counts):
        needs = with_need(needs, servers, now, window)
        highest.append(highest_need(needs, now).servers)
    return highest


@given(st.lists(st.integers(0, 100), max_size=60))
def test_a_need_is_kept_for_one_window_at_least_and_six_at_most(counts):
    for now, servers in enumerate(kept(counts)):
        assert max(counts[max(now - 3, 0) : now + 1]) <= servers <= max(counts[max(now - 24, 0) : now + 1])


def test_a_need_that_comes_back_is_kept_until_its_next_turn():
    burst = [20, *[10] * 7]
    assert kept(burst * 3) == [20] * 4 + [10] * 4 + [20] * 16


def test_a_large_surplus_goes_sooner_than_a_small_one():
    def minutes_until_a_shrink(rps):
        drill = Drill().run(20)
        drill.demand["city"] = rps
        return next(n for n, count in enumerate(drill.run(60).counts) if count < 52) / 4

    assert 3 <= minutes_until_a_shrink(3500) < 6 < 15 < minutes_until_a_shrink(4850)


def test_demand_that_wavers_takes_few_actions():
    drill = Drill().run(20)
    drill.run(180, lambda minute: drill.demand.update(city=5000 + 100 * math.sin(minute / 3)))
    assert (len(drill.actions) <= 4, drill.late_minutes) == (True, 0)


def test_the_example_in_the_manual():
    profile = {"model": "profile", "points": [[100, 10]]}
    drill = Drill({"east": 1}, {"city": 4500}, capacity=profile, headroom=0.1)
    drill.ready["east"] = 60
    assert drill.run(8).counts[: 450 // 15 + 1] == [60] * (450 // 15) + [50]
