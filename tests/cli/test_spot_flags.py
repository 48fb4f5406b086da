import numpy as np
import pytest

from vsps.cli.spot_flags import SpotFlags, losses_of
from vsps.inputs.errors import InputError
from vsps.inputs.traces.trace import Trace

POOLS = ["east/a", "east/b", "west/a"]
NO_FLAGS = SpotFlags(None, None, None, False, None, None)
MARCH_2 = 1_772_409_600


def losses(hours=6, start=0, seed=0, pools=POOLS, **flags):
    demand = Trace(["x"], start + np.array([0, 3600.0 * hours]), np.ones((2, 1)), [])
    return losses_of(NO_FLAGS._replace(**flags), pools, demand, seed)


def lost_hours(found, key="east/b"):
    return [hour for hour in range(6) if key in found.stock.lacking(3600 * hour + 1)]


@pytest.mark.parametrize(
    ("flags", "hours", "words"),
    [
        ({}, [1], "ends 3.0 hours into the 6.0 of the demand. From there each pool stays as it was"),
        ({"repeat": True}, [1, 4], "and is then repeated"),
        ({"from_hour": 1.0, "repeat": True}, [0, 3], "from its hour 1."),
        ({"start": MARCH_2}, [1], "from its hour 0."),
    ],
)
def test_a_short_file_holds_or_repeats_and_says_so(tmp_path, flags, hours, words):
    (path := tmp_path / "a.csv").write_text("hours,b\n0,1\n1,0\n2,1\n3,1\n")
    found = losses(availability=path, **flags)
    assert lost_hours(found) == hours
    assert words in " ".join(found.basis)
    assert "a.csv has nothing on east/a, west/a." in found.basis
    assert found.sources == {"east/b": "trace", "east/a": "assumed", "west/a": "assumed"}


@pytest.mark.parametrize(("start", "hours"), [(MARCH_2, [2]), (MARCH_2 + 7200, [0]), (0, [3]), (2 * MARCH_2, [3])])
def test_dates_are_matched_where_the_two_files_overlap(tmp_path, start, hours):
    (path := tmp_path / "a.csv").write_text("time,b\n2026-03-01 23:00,1\n2026-03-02 02:00,0\n2026-03-02 03:00,1\n")
    assert lost_hours(losses(start=start, availability=path)) == hours


def test_rates_go_by_the_most_exact_name_and_repeat_with_their_seed():
    flags = {"hours": 2000, "losses_per_hour": ["west/a=0", "a=2", "0.5"], "outage_minutes": ["6", "b=60"]}
    changes = losses(**flags).stock.changes
    assert changes["west/a"] == []
    for key, per_hour, outage_seconds in (("east/a", 2, 360), ("east/b", 0.5, 3600)):
        spans = np.diff([0, *changes[key]])
        assert (3600 / spans[::2].mean(), spans[1::2].mean()) == pytest.approx((per_hour, outage_seconds), rel=0.1)
    assert losses(**flags).stock.changes == changes != losses(seed=1, **flags).stock.changes


def test_without_flags_spot_is_still_lost_and_that_is_called_an_assumption():
    found = losses(hours=100)
    assert all(found.stock.changes[key] for key in POOLS)
    assert found.basis[0].startswith("This only assumes")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"losses_per_hour": ["east/c=1"]}, "no spot pool is named 'east/c'; did you mean"),
        ({"losses_per_hour": ["nan"]}, "needs a number from 0 to"),
        ({"outage_minutes": ["a=-1"]}, "needs a number from 0 to"),
        ({"repeat": True}, "need --availability"),
        ({"pools": [], "losses_per_hour": ["1"]}, "need a pool with `spot: true`"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, message):
    with pytest.raises(InputError, match=message):
        losses(**flags)
