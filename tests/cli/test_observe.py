import json

from tests.support.daemon import two_sites
from tests.support.processes import ROOT, eventually, free_port, vsps

EXAMPLE = ROOT / "config/example.yaml"


def test_status_history_and_explain_of_a_running_daemon(broker, tap, start):
    tap.boots = False
    tap.fleet(near=10, cheap=0)
    tap.inputs["demand/city"] = 950
    daemon = start(two_sites(broker.url))
    eventually(lambda: tap.last("scale/cheap"))
    daemon.wait_cycles(5)
    assert ["cheap", "0", "10", "10", "0", "-", "booting"] in map(
        str.split, vsps("status", daemon.path).stdout.splitlines()
    )
    explained = vsps("explain", daemon.url, "cheap").stdout
    assert "city sets its reach" in explained
    assert "waiting for servers to become ready" in explained
    assert vsps("explain", daemon.url, "cty").stderr.endswith("did you mean 'city'?\n")

    daemon.kill()
    daemon.start().wait_cycles(1)
    assert "scale cheap 0 -> 10 (move)" in vsps("history", daemon.url).stdout
    assert json.loads(vsps("history", daemon.url, "--json").stdout)[-1]["inputs"]["demand_rps"] == {"city": 950}


def test_no_daemon_is_a_failure_at_run_time():
    result = vsps("status", f"http://127.0.0.1:{free_port()}")
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)


def test_explain_gives_a_reason_for_each_datacenter_of_a_client():
    lines = vsps("explain", EXAMPLE, "germany").stdout.splitlines()
    assert "stockholm (26 ms): takes 100%" in lines[1]
    assert "frankfurt (6 ms): moving all of it there would change the cost by +" in lines[2]
    assert "virginia (95 ms): not allowed" in lines[3]


def test_what_ifs_change_the_problem():
    def plan(*flags):
        return json.loads(vsps("plan", EXAMPLE, "--json", "--time-limit", 1, *flags).stdout)

    assert sum(plan("--demand-factor", 2)["routes"]["uk"].values()) == 4200
    assert plan("--lose", "stockholm")["servers"]["stockholm"] == 0
    assert plan("--price", "frankfurt=0.01")["routes"]["germany"] == {"frankfurt": 3300}
    assert plan("--sla", 40)["routes"]["us-east"] == {"virginia": 4800}
    assert vsps("plan", EXAMPLE, "--lose", "mars").returncode == 2


def test_the_sweep_prices_each_millisecond():
    rows = json.loads(vsps("plan", EXAMPLE, "--json", "--sweep-sla", "30:110:20", "--time-limit", 1).stdout)
    assert [row["sla_ms"] for row in rows] == [30, 50, 70, 90, 110]
    assert rows[0]["unserved_rps"] > 0
    assert rows[2]["cost_per_ms"] == (rows[1]["cost_per_hour"] - rows[2]["cost_per_hour"]) / 20 > 0
    assert all(row["cost_per_ms"] >= 0 for row in rows[2:])
