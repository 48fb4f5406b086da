import time
from datetime import datetime

import pytest

from vsps.inputs.moments import seconds_of, unix_time_of

NOW = datetime.fromisoformat("2027-03-27T12:00Z").timestamp()


@pytest.fixture(autouse=True)
def in_berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2027-04-01T18:00Z", "2027-04-01T18:00Z"),
        ("2027-04-01 18:00 utc", "2027-04-01T18:00Z"),
        ("2027-04-01T18:00:30-05:00", "2027-04-01T23:00:30Z"),
        ("2027-04-01 18:00", "2027-04-01T16:00Z"),
        ("2027-04-01", "2027-03-31T22:00Z"),
        ("18:00", "2027-03-27T17:00Z"),
        # The next one is after the clocks have changed.
        ("9:00", "2027-03-28T07:00Z"),
        ("+1h30m", "2027-03-27T13:30Z"),
        (" now ", "2027-03-27T12:00Z"),
        ("1800000000", "2027-01-15T08:00Z"),
    ],
)
def test_times_as_people_type_them(text, meant):
    assert unix_time_of(text, NOW) == datetime.fromisoformat(meant).timestamp()


@pytest.mark.parametrize("text", ["", "18", "01/02/2027", "tomorrow", "25:00", "-2h", "9999-01-01", "1800000000000"])
def test_what_could_mean_several_things_or_none_is_refused(text):
    with pytest.raises(ValueError, match="must be a time such as"):
        unix_time_of(text, NOW)


@pytest.mark.parametrize("text", ["2027-03-28 02:30", "2027-10-31 02:30"])
def test_a_time_that_the_clocks_skip_or_repeat_needs_its_offset(text):
    with pytest.raises(ValueError, match="offset"):
        unix_time_of(text, NOW)


def test_durations():
    texts = "90", "0.5s", "1h30m", "2d", "1h30", "2 weeks", "-1h", "99999d"
    assert [*map(seconds_of, texts)] == [90, 0.5, 5400, 172_800, None, None, None, None]
