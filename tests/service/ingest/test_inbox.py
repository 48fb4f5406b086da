import json
import time
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from tests.support.problems import flat_problem
from vsps.control.observe.telemetry import Telemetry
from vsps.control.settings import Settings
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.clock import Clock


class Mailed(Inbox):
    def __init__(self):
        super().__init__(Telemetry(flat_problem({"a": 1}, {"x": 7}), Settings()), Clock())

    def post(self, topic, body, retained=False):
        self.take(topic, body if isinstance(body, bytes) else json.dumps(body).encode(), retained)
        return self.observe()


def test_sources_add_up_and_a_bare_number_is_demand():
    inbox = Mailed()
    assert inbox.post("demand/x", 5).demand_rps == {"x": 5}
    assert inbox.post("demand/x", {"rps": 10, "source": "lb2"}).demand_rps == {"x": 15}
    assert inbox.post("demand/x", {"rps": 1, "source": "lb2", "extra": True}).demand_rps == {"x": 6}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_payload_that_was_saved_on_windows_is_read(encoding):
    assert Mailed().post("demand/x", '{"rps": 10}\r\n'.encode(encoding)).demand_rps == {"x": 10}


def test_a_retained_report_is_stale_unless_it_is_dated():
    assert Mailed().post("demand/x", 5, retained=True).stale_clients == {"x"}
    assert Mailed().post("demand/x", {"rps": 5, "ts": time.time() - 500}).stale_clients == {"x"}
    assert Mailed().post("demand/x", {"rps": 5, "ts": time.time() + 500}, retained=True).stale_clients == {"x"}
    for ts in (time.time(), datetime.now(UTC).isoformat().replace("+00:00", "Z")):
        assert not Mailed().post("demand/x", {"rps": 5, "ts": ts}, retained=True).stale_clients


def test_a_late_report_does_not_replace_a_newer_one():
    inbox = Mailed()
    inbox.post("demand/x", {"rps": 900, "ts": time.time()})
    assert inbox.post("demand/x", {"rps": 5, "ts": time.time() - 20}).demand_rps == {"x": 900}


def test_a_repeated_rtt_message_is_one_sample():
    inbox, outlier = Mailed(), {"ms": 500, "ts": time.time()}
    assert [inbox.post("rtt/x/a", outlier).rtt_ms["x"]["a"] for _ in range(5)] == [10] * 5


@pytest.mark.parametrize(
    ("topic", "body", "cause"),
    [
        ("demand/x", b"", "not_json"),
        ("demand/x", b"\xff\xfe\x00", "not_json"),
        ("demand/x", b"[" * 100_000, "not_json"),
        ("demand/x", b" " * 300_000, "too_large"),
        ("demand/x", b"NaN", "bad_value"),
        ("demand/x", -1, "bad_value"),
        ("demand/x", True, "bad_value"),
        ("demand/x", {"rps": None}, "bad_value"),
        ("demand/x", {"rps": 1, "ts": "yesterday"}, "bad_time"),
        ("demand/x", {"rps": 1, "ts": 1.8e12}, "bad_time"),
        ("demand/y", 1, "unknown_name"),
        ("demand/x/y", 1, "unknown_topic"),
        ("rtt/x", {"ms": 5}, "bad_value"),
        ("rtt/x/b", 5, "unknown_name"),
        ("state/a", {"desired": 1}, "bad_value"),
        ("state/a", {"desired": 1.5, "ready": 1}, "bad_value"),
        ("state/a", {"desired": 1, "ready": 1, "healthy": "no"}, "bad_value"),
        ("override/pin/a", {}, "bad_value"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_is_counted_and_changes_nothing(topic, body, cause):
    inbox = Mailed()
    seen = inbox.post(topic, body)
    assert inbox.rejected == {cause: 1}
    assert (seen.demand_rps, seen.states, seen.rtt_ms, inbox.overrides) == ({"x": 7}, {}, {"x": {"a": 10}}, [])


def test_a_flood_of_bad_messages_is_logged_once():
    inbox = Mailed()
    with capture_logs() as lines:
        for _ in range(500):
            inbox.post("demand/x", -1)
    assert (len(lines), inbox.rejected["bad_value"]) == (1, 500)


keys = st.sampled_from(["rps", "ms", "ts", "source", "desired", "ready", "a", "weights", "seq", "servers", "until"])
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner),
)


@given(st.sampled_from(["demand/x", "rtt/x", "rtt/x/a", "state/a", "override/pin/a", "route/x", "scale/a"]), values)
def test_any_payload_is_either_taken_or_counted(topic, body):
    inbox = Mailed()
    inbox.post(topic, body)
    assert inbox.accepted.total() + inbox.rejected.total() == 1
