from vsps.control.actions import Hold, Reason, Scale
from vsps.control.observe.overrides import Overrides
from vsps.service.status.news import News

LOST, PANIC = Hold("east", Reason.SERVERS_LOST), Hold("east", Reason.PANIC)


def recorded(cycles):
    news = News()
    return [number for number, holds in enumerate(cycles) if news.is_in([], holds, Overrides(), active=True)]


def test_the_start_and_the_end_of_a_state_are_recorded():
    assert recorded([[LOST]] * 50 + [[]] * 50 + [[LOST]]) == [0, 50, 100]


def test_a_hold_that_flickers_is_recorded_rarely_and_hides_no_new_one():
    assert recorded([[LOST], []] * 25 + [[LOST, PANIC]]) == [0, 21, 42, 50]


def test_clients_that_take_turns_are_recorded_rarely():
    assert recorded([Hold(None, Reason.DEMAND_CLIFF, f"c{n}")] for n in range(50)) == [0, 20, 40]


def test_each_change_of_overrides_is_recorded():
    news, paused = News(), Overrides(paused=True)
    assert [news.is_in([], [], overrides, active=True) for overrides in (paused, paused, Overrides())] == [
        True,
        False,
        True,
    ]


def test_an_action_that_is_only_decided_again_is_no_news():
    news, actions = News(), [Scale("east", 5, 3, Reason.DEMAND, 1)]
    assert [news.is_in(actions, [], Overrides(), active) for active in (False, False, True)] == [True, False, True]
