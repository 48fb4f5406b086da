import pytest

from tests.support.problems import flat_problem
from vsps.control.observe.telemetry import Telemetry
from vsps.control.settings import Settings


def totals(reports, seconds):
    """`reports(now)` gives the req/s by source. The demand after each round, and whether it was stale."""
    telemetry, result = Telemetry(flat_problem({"a": 1}, {"x": 0}), Settings()), {}
    for now in range(0, seconds, 15):
        for source, rps in reports(now).items():
            assert telemetry.report_demand("x", rps, now, source)
        seen = telemetry.observe(now)
        result[now] = seen.demand_rps["x"], bool(seen.stale_clients)
    return result


def test_a_silent_source_counts_until_it_is_forgotten():
    seen = totals(lambda now: {"one": 100} | ({"two": 700} if now < 300 else {}), 4200)
    assert (seen[600], seen[4185]) == ((800, True), (100, False))


@pytest.mark.parametrize("pods", [(4, 4), (4, 2), (2, 8)])
def test_redeployed_reporters_take_over_and_never_add(pods):
    def reports(now):
        count = pods[now // 900 % 2]
        return {f"pod-{now // 900}-{n}": 4000 / count for n in range(count)}

    assert set(totals(reports, 3600).values()) == {(4000, False)}


def test_a_rolling_deployment_ends_with_the_right_sum():
    def reports(now):
        started, stopped = (min(max((now - at) // 60, 0), 4) for at in (540, 570))
        names = [f"old-{n}" for n in range(stopped, 4)] + [f"new-{n}" for n in range(started)]
        return dict.fromkeys(names, 4000 / len(names))

    seen = totals(reports, 1500)
    assert seen[1485] == (4000, False)
    assert all(3900 <= rps <= 5000 for rps, _ in seen.values())


def test_a_further_source_adds_to_those_that_go_on():
    assert totals(lambda now: {"one": 500} | ({"two": 300} if now >= 300 else {}), 330)[300] == (800, False)


def test_a_small_newcomer_does_not_replace_a_large_silent_source():
    assert totals(lambda now: {"old": 700} if now < 300 else {"new": 100}, 900)[885] == (700, True)


def test_stale_names_make_room_for_new_ones():
    telemetry = Telemetry(flat_problem({"a": 1}, {"x": 0}), Settings())
    assert all(telemetry.report_demand("x", 1, 0, f"old-{n}") for n in range(1000))
    assert not telemetry.report_demand("x", 1, 10, "new")
    assert telemetry.report_demand("x", 1000, 200, "new")
    assert telemetry.observe(200).demand_rps == {"x": 1000}
