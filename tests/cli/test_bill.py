"""Reservations and traffic in previews, `explain` and `check`."""

import json

import pytest
from typer.testing import CliRunner

from tests.support.bills import behind_a_proxy, mostly_reserved, with_every_part
from vsps.cli.main import app


@pytest.fixture
def run(tmp_path):
    def invoke(command, config, *flags):
        (tmp_path / "config.json").write_text(json.dumps(config))
        flags += () if command == "check" else ("--time-limit", "1")
        result = CliRunner().invoke(app, [command, str(tmp_path / "config.json"), *flags])
        assert result.exit_code == 0, result.output
        return result

    return invoke


def running(config, near, cheap):
    config["datacenters"][0]["servers"], config["datacenters"][1]["servers"] = near, cheap
    return config


def rows(result):
    return [line.split() for line in result.stdout.splitlines()]


def test_a_mostly_reserved_fleet_is_used_first_and_the_saving_is_of_the_whole_bill(run):
    result = run("plan", running(mostly_reserved(), 10, 0))
    assert ["~", "near", "10", "7", "-3", "7", "0", "700", "100%", "8.400"] in rows(result)
    assert "14.40 -> 11.40 an hour (-20.8%)" in result.stdout
    assert "Planned: 8.400 reserved + 3.000 on demand + 0.00 traffic" in result.stdout
    assert "this plan would save 20.8%" in result.stdout
    assert result.stderr == ""


def test_behind_a_proxy_traffic_stays_near(run):
    plan = json.loads(run("plan", behind_a_proxy(), "--json").stdout)
    assert plan["servers"] == {"near": 10, "cheap": 0}
    assert plan["bill"] == pytest.approx({"reserved": 0, "on_demand": 1, "traffic": 0})


def test_the_cost_now_has_the_traffic_that_the_running_servers_imply(run):
    text = run("plan", running(behind_a_proxy(), 5, 5)).stdout
    assert "Now: 0.00 reserved + 0.955 on demand + 0.072 traffic" in text
    assert "No present route is known for city" in text


def test_a_lost_datacenter_still_costs_its_reservation(run):
    result = run("plan", mostly_reserved(), "--lose", "near")
    assert "18.40 an hour, against 11.40 as things are (+61.4%)" in result.stdout
    assert ["near", "-", "0", "7", "7", "0", "8.400"] in rows(result)
    assert "paid for but not needed: 7 of 7" in result.stdout


def test_another_price_leaves_the_reservation_as_it_is(run):
    plan = json.loads(run("plan", mostly_reserved(), "--price", "near=0.5", "--json").stdout)
    assert plan["bill"] == pytest.approx({"reserved": 8.4, "on_demand": 1.5, "traffic": 0})


def test_a_sweep_splits_each_bill(run):
    tight, loose = json.loads(run("plan", with_every_part(), "--sweep-sla", "40:100:60", "--json").stdout)
    assert tight["bill"] == pytest.approx({"reserved": 8.4, "on_demand": 6, "traffic": 0.36})
    assert loose["bill"] == pytest.approx({"reserved": 8.4, "on_demand": 3, "traffic": 0.468})
    table = rows(run("plan", with_every_part(), "--sweep-sla", "40:100:60"))
    assert table[2][:5] == ["40", "14.76", "8.400", "6.000", "0.360"]


def test_explain_says_that_traffic_outweighs_cheaper_servers(run):
    text = run("explain", behind_a_proxy(), "city").stdout
    assert "change the cost by +0.054 an hour (servers -0.090, traffic +0.144)" in text


def test_explain_says_that_reservations_left_behind_are_still_paid(run):
    config = mostly_reserved()
    config["clients"][0]["demand"] = 500
    assert "+5.000 an hour (5 reserved servers that it leaves would" in run("explain", config, "cheap").stdout
    text = run("explain", config, "near").stdout
    assert "5 servers, at 8.400 an hour" in text
    assert "It uses 5 of its 7 reserved servers" in text


@pytest.mark.parametrize("command", ["check", "plan"])
@pytest.mark.parametrize(
    ("datacenter", "client", "ceiling", "warning"),
    [
        ({"cost_per_gb": 0.1}, {}, 50, "the cost_per_gb of near has no effect"),
        ({}, {"cost_per_gb": {"cheap": 0.1}}, 50, "the cost_per_gb of city has no effect"),
        ({}, {"kb_per_request": 2}, 50, "the kb_per_request of city has no effect"),
        ({"max_servers": 5}, {}, 50, "near has 7 reserved servers, but its max_servers is 5"),
        ({}, {}, 8, "reservations alone cost 8.4 an hour"),
        ({"cost_per_gb": 0.1, "max_servers": 7}, {"kb_per_request": 2}, 50, ""),
    ],
)
def test_prices_that_cannot_work_are_warned_of(run, command, datacenter, client, ceiling, warning):
    config = mostly_reserved(control={"max_cost_per_hour": ceiling})
    config["datacenters"][0] |= datacenter
    config["clients"][0] |= client
    errors = run(command, config).stderr
    assert warning in errors
    assert errors.count("warning:") == bool(warning)
