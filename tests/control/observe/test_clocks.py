import pytest

from vsps.control.observe.clocks import SenderClocks


@pytest.mark.parametrize("ahead", [0, 600, -600])
def test_old_messages_that_come_again_at_their_own_pace_stay_old(ahead):
    clocks = SenderClocks()

    def age(sent, now):
        return clocks.age(("state/a", ""), sent + ahead, now - sent - ahead, now, 90)

    assert [age(now, now) for now in (0, 15, 30, 45)][1:] == [0, 0, 0]
    assert [age(sent, sent + 120) for sent in (15, 30, 45)] == [120, 120, 120]


@pytest.mark.parametrize("silence", [150, 600, 86_400])
def test_one_late_message_after_a_silence_is_old_and_no_sign_of_a_wrong_clock(silence):
    clocks = SenderClocks()
    assert clocks.age(("state/a", ""), 0, 0, 0, 90) == 0
    assert clocks.age(("state/a", ""), silence, 60, silence + 60, 90) == 60
    assert clocks.offsets(0) == {}


def test_a_wrong_clock_is_still_known_after_a_silence():
    clocks = SenderClocks()
    assert [clocks.age(("state/a", ""), now - 600, 600, now, 90) for now in (0, 3600)] == [600, 0]


def test_a_repeat_from_before_the_clock_went_wrong_stays_older_than_the_newest_report():
    """Dated alike, it replaced that report, and the guard let a move out on the old demand."""
    clocks = SenderClocks()

    def dated(stamp, now):
        return now - clocks.age(("demand/x", ""), stamp, now - stamp, now, 30)

    assert dated(408, 408) == 408
    assert [dated(now - 120, now) for now in (415, 420, 426)][1:] == [420, 426]
    assert dated(408, 427) == 408
