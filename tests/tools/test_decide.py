import json
import math
import subprocess

import pytest

from tests.support.daemon import two_sites
from tests.support.processes import VSPS, eventually, vsps
from vsps.inputs.config.load import load_config
from vsps.tools import decide

pytestmark = pytest.mark.slow

START = 1_767_571_200


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "config.json"
    path.write_text(json.dumps({k: v for k, v in two_sites().items() if k not in ("control", "schedule")}))
    return path


def line(seconds, rps=950, near=10, cheap=0, more=()):
    states = [[f"state/{dc}", {"desired": n, "ready": n}] for dc, n in (("near", near), ("cheap", cheap))]
    return json.dumps({"ts": START + seconds, "messages": [["demand/city", rps], *states, *more]}) + "\n"


def test_each_line_is_answered_before_the_next_is_read(config, tmp_path):
    with subprocess.Popen([*VSPS, "decide", config], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        child.stdin.write(line(0))
        child.stdin.flush()
        answer = json.loads(child.stdout.readline())
    messages = dict(answer["messages"])
    assert (answer["ts"], child.returncode) == (START, 0)
    assert messages["route/city"]["weights"] == {"near": 1.0}
    assert (messages["scale/cheap"]["servers"], messages["scale/cheap"]["previous"]) == (10, 0)
    assert [path.name for path in tmp_path.iterdir()] == ["config.json"]


def test_the_same_input_gives_the_same_output(config):
    lines = "".join(line(15 * n, 900 + 37 * (n % 9), cheap=12 * (n > 8)) for n in range(60))
    first, second = (vsps("decide", config, input=lines).stdout for _ in range(2))
    assert first == second
    assert '"weights": {"cheap": 1.0}' in first


def test_sizing_gives_the_figures_behind_each_count_on_request(config):
    plain, sized = (json.loads(vsps("decide", config, *flags, input=line(0)).stdout) for flags in ([], ["--sizing"]))
    figures = sized.pop("sizing")["cheap"]
    assert sized == plain
    assert math.ceil(figures["planned_rps"] / figures["carries_rps"]) == figures["decided"] == 10


def test_an_override_holds_and_a_bad_message_is_named(config):
    more = [["override/pause", {"until": START + 20}], ["demand/atlantis", 5]]
    answers = vsps("decide", config, input=line(0, more=more) + "\n" + line(30)).stdout.splitlines()
    paused, resumed = map(json.loads, answers)
    assert (paused["messages"], paused["rejected"][0]["cause"]) == ([], "unknown_name")
    assert resumed["messages"]


@pytest.mark.parametrize("bad", ["{oops", '{"messages": []}', '{"ts": 5, "messages": [["demand/city"]]}', "[]"])
def test_a_bad_line_is_an_error_that_names_it(config, bad):
    result = vsps("decide", config, input=line(0) + bad)
    assert (result.returncode, len(result.stdout.splitlines()), "line 2" in result.stderr) == (2, 1, True)


def test_a_recording_plays_the_daemons_actions_again(broker, tap, start, tmp_path):
    config = two_sites(broker.url)
    del config["clients"][0]["rtt_ms"]["cheap"]
    tap.fleet(near=10, cheap=0)
    tap.inputs |= {"demand/city": 950, "rtt/city/cheap": 50}
    daemon = start(config, "--record", tmp_path / "night.jsonl")
    eventually(lambda: tap.last("scale/near").get("servers") == 0)
    daemon.stop()
    answers = vsps("decide", daemon.path, input=(tmp_path / "night.jsonl").read_text()).stdout.splitlines()
    played = [message for answer in answers for message in json.loads(answer)["messages"]]

    def essence(actions, topic):
        return [body.get("weights", body.get("servers")) for at, body in actions if at == topic]

    for topic in ("scale/cheap", "route/city"):
        assert essence(played, topic) == essence(tap.actions(), topic)
    assert essence(played, "scale/near")


def test_a_recording_keeps_errors_and_buckets(broker, tap, start, tmp_path, monkeypatch):
    tap.fleet(near=10, cheap=0)
    outcomes = {"error_rps": 4, "latency_buckets": {"0.1": 1, "12.5": 900, "+Inf": 946}}
    tap.inputs |= {"demand/city": 950, "state/near": {"desired": 10, "ready": 10, **outcomes}}
    daemon = start(two_sites(broker.url), "--record", tmp_path / "r")
    eventually(lambda: (tmp_path / "r").exists() and (tmp_path / "r").read_text().count("latency_buckets") > 2)
    daemon.stop()
    seen, cycle = [], decide.OfflineControl.cycle
    monkeypatch.setattr(decide.OfflineControl, "cycle", lambda self, now: seen.append(now) or cycle(self, now))
    answers = list(decide.answers(load_config(daemon.path), (tmp_path / "r").read_text().splitlines(), "r"))
    state = seen[-1].states["near"]
    assert [answer for answer in answers if "rejected" in answer] == []
    assert (state.ready, state.error_rps) == (10, 4)
    assert (state.latency_buckets.bounds_ms, state.latency_buckets.rps) == ((0.1, 12.5, math.inf), (1, 900, 946))


def test_a_recording_is_bounded_and_each_part_plays_by_itself(broker, tap, start, tmp_path):
    tap.fleet(near=0, cheap=10)
    tap.inputs["demand/city"] = 950
    daemon = start(two_sites(broker.url), "--record", tmp_path / "r", "--record-megabytes", 0.002)
    assert vsps("pause", daemon.path, "--shrink-only").returncode == 0
    daemon.wait_cycles(25)
    daemon.stop()
    parts = [(tmp_path / name).read_text() for name in ("r.1", "r")]
    assert sum(map(len, parts)) < 3500
    for part in parts:
        assert {"route/city", "override/pause-shrink", "state/cheap"} <= dict(
            json.loads(part.split("\n")[0])["messages"]
        ).keys()
    assert vsps("decide", daemon.path, input="".join(parts)).returncode == 0


def test_another_file_is_never_taken_for_a_recording(config):
    before = config.read_text()
    result = vsps("run", config, "--record", config)
    assert (result.returncode, "is not a recording" in result.stderr, config.read_text()) == (2, True, before)
