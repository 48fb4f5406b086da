"""Other tests trust `metric()`, so it must not turn a typo into a 0."""

import pytest

from tests.support.daemon import RunningDaemon, two_sites

SCRAPE = """\
# TYPE vsps_actions_total counter
vsps_actions_total{kind="scale",reason="demand"} 2
vsps_actions_total{kind="scale",reason="move"} 3
vsps_actions_total{kind="route",reason="move"} 0
# TYPE vsps_gap_ratio gauge
"""


@pytest.fixture
def daemon(tmp_path):
    """Never started: it answers with `scrapes`, and then with `SCRAPE`."""
    daemon = RunningDaemon(tmp_path, two_sites())
    daemon.scrapes = []
    daemon.get = lambda _: (200, daemon.scrapes.pop(0) if daemon.scrapes else SCRAPE)
    return daemon


def test_matching_series_add_up(daemon):
    assert daemon.metric("vsps_actions_total") == 5
    assert daemon.metric("vsps_actions_total", reason="move") == 3
    assert daemon.metric("vsps_actions_total", kind="route") == 0


@pytest.mark.parametrize(
    ("name", "labels", "complaint"),
    [
        ("vsps_action_total", {}, "no series"),
        ("vsps_gap_ratio", {}, "no series"),
        ("vsps_actions_total", {"kind": "scael"}, "no series"),
        ("vsps_actions_total", {"knid": "scale"}, "no label"),
    ],
)
def test_what_is_not_there_fails(daemon, name, labels, complaint):
    with pytest.raises(AssertionError, match=complaint):
        daemon.metric(name, **labels)


def test_waiting_does_not_take_an_absent_series_for_0(daemon):
    daemon.scrapes = ["", "vsps_holds 1\n", "vsps_holds 0\n", "unread"]
    daemon.wait_metric("vsps_holds", lambda holds: holds == 0)
    assert daemon.scrapes == ["unread"]


def test_waiting_on_an_unknown_label_fails_at_once(daemon):
    with pytest.raises(AssertionError, match="no label"):
        daemon.wait_metric("vsps_actions_total", knid="scale")
