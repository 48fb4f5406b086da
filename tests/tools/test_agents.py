import json
import socket

import pytest
import yaml

from tests.support.daemon import two_sites
from tests.support.processes import Server, eventually, free_port, need, vsps
from vsps.adapters.sources.load import Reply
from vsps.inputs.config.schema import ProfileCapacity
from vsps.tools.profiling import Bounds, _judged


def test_the_probe_publishes_what_answers_and_leaves_out_what_does_not(broker, tap, tmp_path, stack):
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    config = two_sites(broker.url)
    for dc, port in zip(config["datacenters"], (listener.getsockname()[1], free_port()), strict=True):
        dc["probe_address"] = f"127.0.0.1:{port}"
    (tmp_path / "c.json").write_text(json.dumps(config))
    result = vsps("probe", tmp_path / "c.json", "city", "--once")
    measured = json.loads(result.stdout)
    assert (result.returncode, list(measured)) == (1, ["near"])
    assert json.loads(eventually(lambda: tap.reports.get("rtt/city")))["ms"] == measured


@pytest.fixture
def nginx(tmp_path, stack):
    """/limited refuses more than 50 req/s."""
    port = free_port()
    temporary = " ".join(
        f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; error_log stderr; events {{}}"
        f"http {{ access_log off; {temporary} limit_req_zone $server_port zone=all:1m rate=50r/s;"
        f"server {{ listen 127.0.0.1:{port}; location = /gone {{ return 404; }}"
        "location = /limited { limit_req zone=all burst=40 nodelay; empty_gif; } } }"
    )
    stack.enter_context(
        Server([need("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf"], port, tmp_path / "nginx.log")
    )
    return f"http://127.0.0.1:{port}"


def test_profiling_nginx_stops_at_its_limit_and_writes_a_model_that_loads(nginx):
    result = vsps("profile", f"{nginx}/limited", "--max-rps", 160, "--steps", 4, "--step-seconds", 2, "--max-ms", 5000)
    points = ProfileCapacity.model_validate(yaml.safe_load(result.stdout)["capacity"]).points
    assert [rps for rps, _ in points] == [40]
    assert "requests failed: HTTP 503" in result.stderr


def test_error_pages_are_not_a_profile(nginx):
    result = vsps("profile", f"{nginx}/gone", "--step-seconds", 1)
    assert (result.returncode, result.stdout, "HTTP 404" in result.stderr) == (1, "", True)


@pytest.mark.parametrize(
    ("ms", "lag", "stop"),
    [(lambda n: 20, 0, None), (lambda n: 9 * n, 0, "queue kept growing"), (lambda n: 60, 50, "cannot send")],
)
def test_a_step_counts_only_if_server_and_generator_kept_up(ms, lag, stop):
    step = _judged([Reply(n, ms(n), lag, None) for n in range(100)], 10, Bounds(10, 1, 10, 1000, None), rtt_ms=5)
    assert stop in step.stop if stop else (step.stop, step.ms) == (None, 15)
