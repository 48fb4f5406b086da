import json

import pytest

from tests.support.daemon import pooled_sites, two_sites
from tests.support.processes import ROOT, vsps


@pytest.fixture
def config(tmp_path):
    def write(demand=950, **changes):
        content = two_sites(**changes)
        content["clients"][0]["demand"] = demand
        content["datacenters"][0] |= {"servers": 12, "max_servers": 20}
        content["datacenters"][1] |= {"max_servers": 20}
        (tmp_path / "config.json").write_text(json.dumps(content).replace("cheap", "[bold]cheap:smile:"))
        return tmp_path / "config.json"

    return write


def test_the_diff_shows_servers_cost_saving_and_margins(config):
    result = vsps("plan", config())
    lines = [line.split() for line in result.stdout.splitlines()]
    assert result.returncode == 0
    assert ["-", "near", "12", "0", "-12", "0", "0.00"] in lines
    assert ["+", "[bold]cheap:smile:", "-", "10", "+10", "950", "95%", "10.00"] in lines
    for expected in ("24.00 -> 10.00", "would save 50.0%", "cheapest possible", "30.8 ms to spare, for city"):
        assert expected in result.stdout


def test_unserved_demand_is_exit_status_3_with_a_plan(config):
    result = vsps("plan", config(demand=5000), "--json")
    assert (result.returncode, json.loads(result.stdout)["unserved"]) == (3, {"city": 1000})
    assert "city is short of 1,000 req/s" in vsps("plan", config(demand=5000)).stdout


def test_the_preview_prices_redundancy(config):
    assert "costs 20.00 an hour (+200.0%)" in vsps("plan", config(redundancy=1)).stdout


@pytest.fixture
def pooled(tmp_path):
    content = pooled_sites()
    content["clients"][0]["demand"] = 950
    content["datacenters"][0]["pools"][1]["servers"] = 5
    (tmp_path / "pooled.json").write_text(json.dumps(content).replace("large", "[bold]large"))
    return tmp_path / "pooled.json"


def test_the_diff_has_a_row_for_each_pool_and_states_the_spot_rule(pooled):
    result = vsps("plan", pooled)
    lines = [line.split() for line in result.stdout.splitlines()]
    assert ["+", "near/spot", "1", "-", "2", "+2", "1.000"] in lines
    assert ["-", "near/[bold]large", "2", "5", "0", "-5", "0.00"] in lines
    for expected in ("10 to add, 5 to remove", "25.00 -> 9.000", "Nearest-DC: 17.00", "25% of all", "near/spot at 2"):
        assert expected in " ".join(result.stdout.split())


def test_what_ifs_take_a_pool_and_a_lost_datacenter_takes_its_pools_along(pooled):
    def planned(*flags):
        return json.loads(vsps("plan", pooled, "--json", *flags).stdout)

    cheaper = planned("--lose", "near/spot", "--price", "near/[bold]large=1")
    assert (cheaper["pools"], cheaper["cost_per_hour"]) == ({"near": {"spot": 0, "[bold]large": 5}}, 5)
    assert planned("--lose", "near")["pools"] == {"near": {"spot": 0, "[bold]large": 0}}
    row = planned("--sweep-sla", "100:110:10")[0]
    assert (row["servers"], row["bill"]["on_demand"]) == (10, 9)
    assert "unknown datacenter or pool 'near/spto'" in vsps("plan", pooled, "--lose", "near/spto").stderr


def test_a_live_preview_knows_each_pool_s_count_and_price(broker, tap, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(pooled_sites(broker.url)))
    tap.fleet(near=1, cheap=0, **{"near/spot": 6, "near/large": 0})
    tap.inputs["state/near/large"] |= {"cost_per_hour": 1.5}
    tap.inputs["demand/city"] = 1000
    lines = [line.split() for line in vsps("plan", tmp_path / "config.json", "--live").stdout.splitlines()]
    assert ["~", "near/spot", "1", "6", "2", "-4", "1.000"] in lines
    assert ["+", "near/large", "2", "0", "4", "+4", "6.000"] in lines


@pytest.mark.parametrize(
    ("limits", "ceiling", "unbounded"),
    [((None, None), None, "near, cheap"), ((0, None), None, "cheap"), ((5, 5), None, ""), ((None, None), 50, "")],
)
def test_check_warns_if_nothing_bounds_the_cost(tmp_path, limits, ceiling, unbounded):
    content = two_sites(control={"max_cost_per_hour": ceiling})
    for dc, limit in zip(content["datacenters"], limits, strict=True):
        dc["max_servers"] = limit
    (tmp_path / "config.json").write_text(json.dumps(content))
    result = vsps("check", tmp_path / "config.json")
    warning = f"warning: nothing bounds the cost: set control.max_cost_per_hour, or max_servers for {unbounded}\n"
    assert (result.returncode, result.stderr) == (0, warning if unbounded else "")


@pytest.mark.parametrize(
    "path",
    ["config/example.yaml", "config/gpu-serving.yaml", "deploy/compose/vsps.yaml", "deploy/kubernetes/*/config.yaml"],
)
def test_the_examples_pass_check_without_a_warning(path):
    assert {vsps("check", found).stderr for found in ROOT.glob(path)} == {""}


@pytest.mark.parametrize("command", ["plan", "check", "run"])
def test_bad_input_is_exit_status_2_without_a_traceback(config, command):
    result = vsps(command, config(redundnacy=1))
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.endswith("config.json:1: redundnacy: unknown key 'redundnacy'; did you mean 'redundancy'?\n")


@pytest.mark.parametrize("flags", [("--solver", "best"), ("--time-limit", "nan"), ("--time-limit", "0")])
def test_bad_usage_is_exit_status_2(flags):
    assert vsps("plan", ROOT / "config/example.yaml", *flags).returncode == 2
