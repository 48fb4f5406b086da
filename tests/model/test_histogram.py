import math
from itertools import accumulate, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsps.model.histogram import LatencyBuckets

DEFAULT_MS = (5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, math.inf)
SMALL = LatencyBuckets((100, 250, math.inf), (880, 955, 960))


def exponential(mean_ms):
    return LatencyBuckets(DEFAULT_MS, tuple(1000 * -math.expm1(-ms / mean_ms) for ms in DEFAULT_MS))


@st.composite
def histograms(draw):
    bounds = sorted(draw(st.sets(st.integers(0, 2000), max_size=8)))
    counts = draw(st.lists(st.just(0) | st.integers(0, 10**6), min_size=len(bounds) + 1, max_size=len(bounds) + 1))
    return LatencyBuckets((*bounds, math.inf), tuple(count / 7 for count in accumulate(counts)))


busy = histograms().filter(lambda buckets: buckets.succeeded_rps)
times = st.integers(-10, 25_000).map(lambda n: n / 10)
shares = st.floats(0.001, 0.9999)


@pytest.mark.parametrize("mean_ms", [8, 30, 70, 400])
def test_an_exponential_tail_is_read_exactly_from_the_default_buckets(mean_ms):
    buckets = exponential(mean_ms)
    assert buckets.quantile_ms(0.99) == pytest.approx(mean_ms * math.log(100))
    assert buckets.share_within(3 * mean_ms) == pytest.approx(1 - math.exp(-3))


def test_a_tail_that_is_not_exponential_is_read_closer_than_by_an_even_spread():
    """Two exponential stages of 21 ms have a 99th percentile of 139 ms. An even spread reads 220."""
    within = [1 - (1 + ms / 21) * math.exp(-ms / 21) for ms in DEFAULT_MS[:-1]]
    assert LatencyBuckets(DEFAULT_MS, (*within, 1)).quantile_ms(0.99) == pytest.approx(139, rel=0.03)


def test_beyond_the_last_finite_bound_nothing_is_known():
    assert (SMALL.share_within(9000), SMALL.quantile_ms(0.999)) == (pytest.approx(955 / 960), math.inf)


def test_above_a_bound_that_no_request_exceeded_all_are_within():
    buckets = LatencyBuckets((100, 250, math.inf), (880, 960, 960))
    assert (buckets.share_within(250), buckets.share_within(251)) == (1, 1)
    assert 100 < buckets.quantile_ms(0.999) < 250


def test_no_requests_have_no_latency():
    empty = LatencyBuckets((100, math.inf), (0, 0))
    assert (empty.share_within(100), empty.quantile_ms(0.5), empty.mean_ms()) == (0, None, None)


def test_the_mean_takes_each_bucket_at_its_middle_and_the_last_at_its_start():
    assert SMALL.mean_ms() == pytest.approx((880 * 50 + 75 * 175 + 5 * 250) / 960)


def test_a_bound_belongs_to_the_bucket_below_it():
    assert [SMALL.around(ms) for ms in (1, 100, 101, 251)] == [(0, 100), (0, 100), (100, 250), (250, math.inf)]


@pytest.mark.parametrize(
    ("bounds", "rps", "cause"),
    [
        ((), (), "Inf"),
        ((100,), (1,), "Inf"),
        ((100, math.inf), (1,), "Inf"),
        ((100, 100, math.inf), (1, 1, 1), "once"),
        ((-1, math.inf), (1, 1), "below zero"),
        ((math.nan, math.inf), (1, 1), "below zero"),
        ((100, math.inf), (2, 1), "cumulative"),
        ((100, math.inf), (-1, 1), "cumulative"),
        ((100, math.inf), (math.nan, 1), "cumulative"),
        ((100, math.inf), (1, math.inf), "cumulative"),
    ],
)
def test_what_is_no_histogram_is_refused(bounds, rps, cause):
    with pytest.raises(ValueError, match=cause):
        LatencyBuckets(bounds, rps)


@given(busy)
def test_the_share_at_a_bound_is_exact(buckets):
    for ms, rps in zip(buckets.bounds_ms, buckets.rps, strict=True):
        assert not ms or buckets.share_within(ms) == rps / buckets.succeeded_rps


@given(busy, st.lists(times, min_size=2))
def test_the_share_rises_and_stays_between_those_of_its_bounds(buckets, points):
    for earlier, later in pairwise(sorted(points)):
        low, high = (buckets.share_within(ms) for ms in buckets.around(later))
        assert max(low, buckets.share_within(earlier)) - 1e-9 <= buckets.share_within(later) <= high + 1e-9


# No request is within a budget of no time, whatever a bucket with that bound says.
@given(busy.filter(lambda buckets: buckets.bounds_ms[0] > 0), shares)
def test_a_quantile_lies_in_the_bucket_that_holds_it_and_gives_its_share_back(buckets, share):
    ms, total = buckets.quantile_ms(share), buckets.succeeded_rps
    if ms == math.inf:
        assert (0, *buckets.rps)[-2] / total < share + 1e-9
    else:
        assert buckets.share_within(ms) == pytest.approx(share, abs=1e-4)
        assert all(rps / total < share + 1e-9 for b, rps in zip(buckets.bounds_ms, buckets.rps, strict=True) if b < ms)


@given(busy, times, shares)
def test_the_rate_of_requests_changes_no_figure(buckets, ms, share):
    more = LatencyBuckets(buckets.bounds_ms, tuple(1024 * rps for rps in buckets.rps))
    figures = [(each.share_within(ms), each.quantile_ms(share), each.mean_ms()) for each in (buckets, more)]
    assert figures[0] == pytest.approx(figures[1])


def test_requests_that_took_no_time_have_a_quantile_of_zero():
    assert LatencyBuckets((0, math.inf), (1, 1)).quantile_ms(0.5) == 0


def test_no_quantile_lies_beyond_a_bound_that_no_request_exceeded():
    assert LatencyBuckets((100, math.inf), (7, 7)).quantile_ms(0.99999) == 100
