import json

import pytest

from tests.support.daemon import two_sites
from tests.support.processes import free_port, vsps
from vsps.inputs.config.load import load_config
from vsps.tools.channel import stored_overrides


@pytest.fixture
def config(tmp_path):
    http = {"listen": f"127.0.0.1:{free_port()}"}
    (tmp_path / "c.json").write_text(json.dumps(two_sites(mqtt=False, http=http) | {"control": {}, "schedule": {}}))
    return tmp_path / "c.json"


def test_a_replay_shows_what_an_announcement_saves(config, tmp_path):
    rows = (0, 900), (3600, 900), (3615, 9000), (5400, 9000), (5415, 900), (7200, 900)
    (trace := tmp_path / "t.csv").write_text("time,city\n" + "".join(f"{1_800_000_000 + s},{r}\n" for s, r in rows))
    surprised, warned = (
        json.loads(vsps("replay", config, trace, "--json", *flags).stdout)["within_sla"]
        for flags in ([], ["--expect", "city=9000@+1h/31m"])
    )
    assert (surprised < 0.97, warned) == (True, 1)
    for flag, cause in (("city=9000@+3h/1h", "outside the trace"), ("town=1@+1h/1h", "no client"), ("city", "must be")):
        refused = vsps("replay", config, trace, "--expect", flag)
        assert (refused.returncode, cause in refused.stderr) == (2, True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["cty", 10, "--for", "1h"], "'city'"),
        (["city", 10, "--at", "2020-01-01T10:00Z", "--for", "1h"], "is over already"),
        (["city", 10, "--at", "01/02/2030", "--for", "1h"], "must be a time"),
        (["city", "nan", "--for", "1h"], "RPS"),
    ],
)
def test_a_bad_announcement_is_refused_and_not_stored(words, cause, config, tmp_path):
    refused = vsps("expect", config, *words)
    assert (refused.returncode, cause in refused.stderr, (tmp_path / "state").exists()) == (2, True, False)


@pytest.mark.parametrize("paused", [True, False])
def test_a_handback_that_is_called_off_leaves_the_pause_as_it_found_it(paused, config):
    assert not paused or vsps("pause", config, "--for", "1h").returncode == 0
    before = [(each.key, each.until) for each in stored_overrides(load_config(config))]
    assert [vsps("handback", config).returncode for _ in range(2)] == [1, 1]
    assert vsps("handback", config, "--cancel").returncode == 0
    assert [(each.key, each.until) for each in stored_overrides(load_config(config)) if each.active] == before
