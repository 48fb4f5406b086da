from functools import reduce

from hypothesis import given
from hypothesis import strategies as st

from vsps.control.confirmation import Signal

values = st.floats(0, 1e9)


def after(start, reports, **counts):
    return reduce(lambda signal, report: signal.after(report, **counts), reports, Signal(start)).value


@given(values, values)
def test_one_outlier_in_either_direction_changes_nothing(usual, outlier):
    assert after(usual, [usual, outlier]) == after(usual, [outlier, usual]) == usual


def test_a_change_is_believed_as_far_as_its_reports_agree():
    assert (after(10, [50, 30]), after(10, [2, 5]), after(10, [50, 2])) == (30, 5, 10)


def test_a_rise_and_a_fall_can_take_different_numbers_of_reports():
    assert [after(10, [20] * count, rise=3, fall=1) for count in (2, 3)] == [10, 20]
    assert after(10, [20, 20, 20, 4], rise=3, fall=1) == 4


@given(values, st.lists(values, max_size=8))
def test_what_is_believed_was_reported(start, reports):
    assert after(start, reports, rise=3) in [start, *reports]
