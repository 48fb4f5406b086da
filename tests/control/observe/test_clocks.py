import pytest

from vsps.control.observe.clocks import SenderClocks


@pytest.mark.parametrize("ahead", [0, 600, -600])
def test_old_messages_that_come_again_at_their_own_pace_stay_old(ahead):
    clocks = SenderClocks()

    def age(sent, now):
        return clocks.age(("state/a", ""), sent + ahead, now - sent - ahead, now, 90)

    assert [age(now, now) for now in (0, 15, 30, 45)][1:] == [0, 0, 0]
    assert [age(sent, sent + 120) for sent in (15, 30, 45)] == [120, 120, 120]
