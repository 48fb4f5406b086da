"""A program written against the last release keeps working.

`released.json` is what that release offered. Add to it at a release, and never take from it.
"""

import json
from pathlib import Path

import pytest

from tests.release import surface
from tests.release.surface import broken_promises
from tests.release.tour import tour

pytestmark = pytest.mark.slow

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def test_commands_arguments_and_flags():
    assert broken_promises(RELEASED["commands"], surface.commands()) == []


def test_config_keys():
    assert broken_promises(RELEASED["config"], surface.config_keys()) == []


def test_python_names(tmp_path):
    assert broken_promises(RELEASED["python"], surface.python_names(tmp_path)) == []


def test_json_output(tmp_path):
    assert broken_promises(RELEASED["json"], surface.json_output(tmp_path)) == []


def test_topics_routes_metrics_and_reasons(tmp_path):
    today = tour(tmp_path)
    parts = "mqtt_in", "mqtt_out", "http", "metrics"
    assert [broken for part in parts for broken in broken_promises(RELEASED[part], today[part])] == []


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        ({"plan": {"--json", "--new", "needs file"}, "new": {"needs name"}}, []),
        ({"plan": {"--json"}}, []),
        ({}, ["plan: is gone"]),
        ({"plan": {"needs file"}}, ["plan: lost --json"]),
        ({"plan": {"--json", "needs file", "needs more"}}, ["plan: now needs more"]),
    ],
)
def test_only_a_loss_or_a_new_demand_breaks_the_promise(today, broken):
    assert broken_promises({"plan": ["--json", "needs file"]}, today) == broken
