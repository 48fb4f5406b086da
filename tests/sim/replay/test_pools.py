import csv
import json

import numpy as np
import pytest

from tests.support.processes import vsps
from vsps.inputs.config.schema import Config
from vsps.inputs.traces.trace import Trace
from vsps.sim.fleet import SimulatedDatacenter
from vsps.sim.replay import hpa
from vsps.sim.replay.floor import floor_cost
from vsps.sim.replay.outcome import Timing
from vsps.sim.replay.run import Replay
from vsps.sim.replay.servers import Servers
from vsps.sim.stock import Stock

PRICES = {"dc": 1.0, "dc/<b>": 0.25, "dc/large": 1.5}
# One of its own servers carries 100 req/s, so 20 are needed.
SETTINGS = {
    "sla": {"response_ms": 100, "attainment_percent": 99},
    "datacenters": [
        {
            "name": "dc",
            "cost_per_hour": 1.0,
            "capacity": {"model": "profile", "points": [[100, 10]]},
            "pools": [
                {"name": "<b>", "cost_per_hour": 0.25, "spot": True, "boot_seconds": 45, "min_servers": 20},
                {"name": "large", "cost_per_hour": 1.5, "size": 2.5, "max_servers": 2},
            ],
        }
    ],
    "clients": [{"name": "x", "rtt_ms": {"dc": 10}}],
    "control": {"headroom": 0, "boot_seconds": 60},
}
CONFIG = Config.model_validate(SETTINGS)
HOUR = Trace(["x"], np.array([0.0, 3600]), np.full((2, 1), 2000.0), [])
ON_DEMAND = 2 * 1.5 + 15 * 1.0


def test_a_lost_pool_is_not_billed_and_boots_again_once_it_is_back():
    servers = Servers(stock=Stock({"dc/<b>": [600, 1200]}))
    replay = Replay(CONFIG.problem(), CONFIG.policy(), CONFIG.schedule, HOUR, Timing(boot_seconds=60), servers)
    steps = {step.seconds: step for step in replay.run()}
    spot = {at: row for at, step in steps.items() for row in step.datacenters if row.datacenter == "dc/<b>"}
    assert spot[0].ready == spot[0].billed >= 20
    assert [at for at, step in steps.items() if step.lost] == [600]
    assert not [at for at in spot if 600 <= at < 1200]
    assert [bool(spot[at].ready) for at in (1200, 1230, 1245)] == [False, False, True]
    # The loss is seen one step late, and on-demand servers then take a boot.
    assert [at for at, step in steps.items() if step.late_rps] == [600, 615, 630, 645, 660]


def test_load_follows_size():
    problem = CONFIG.problem()
    replay = Replay(problem, CONFIG.policy(), CONFIG.schedule, HOUR, Timing(), Servers(stock=Stock({"dc/<b>": [0]})))
    assert [row[:4] for row in next(replay.run()).datacenters] == [("dc", 15, 15, 2000), ("dc/large", 2, 2, 500)]


def test_an_outage_between_two_steps_still_takes_the_servers():
    pool = SimulatedDatacenter(5, boot_seconds=60)
    assert Stock({"p": [3, 4]}).apply({"p": pool}, 0, 15, 15) == ["p"]
    assert [pool.advance(now) or (pool.launched, pool.ready) for now in (74, 75)] == [(5, 0), (5, 5)]


def test_the_hpa_has_no_spot_and_the_floor_has_what_is_in_stock():
    outcome = hpa.sweep(CONFIG.problem(), HOUR, Timing())[0.8]
    assert (outcome.cost, outcome.within_sla) == (pytest.approx(ON_DEMAND + 5), 1)
    floor = floor_cost(CONFIG.problem(), HOUR, Servers(stock=Stock({"dc/<b>": [1800]})))
    assert floor == pytest.approx((20 * 0.25 + ON_DEMAND) / 2, rel=0.01)


@pytest.mark.slow
def test_the_command_sets_spot_beside_the_same_fleet_without_it(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(SETTINGS))
    (tmp_path / "t.csv").write_text("minutes,x\n0,2000\n30,2000\n")
    (tmp_path / "a.csv").write_text("minutes,pool,available\n0,<b>,1\n10,<b>,0\n16,<b>,1\n")
    flags = "--availability", "a.csv", "--json", "--timeline", "out.csv", "--report", "r.html"
    summary = json.loads(vsps("replay", "c.json", "t.csv", *flags, cwd=tmp_path).stdout)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    billed = {key: sum(int(r["billed"]) for r in rows if r["datacenter"] == key) / 240 for key in PRICES}
    pools = {use["pool"]: use for use in summary["pools"]}
    assert {key: use["cost"] for key, use in pools.items()} == pytest.approx({k: billed[k] * PRICES[k] for k in PRICES})
    assert summary["cost"] == pytest.approx(sum(use["cost"] for use in pools.values()))
    assert [pools["dc/<b>"][key] for key in ("losses", "in_stock", "losses_from")] == [1, 0.8, "trace"]
    assert summary["without_spot"]["cost"] == pytest.approx(ON_DEMAND / 2)
    assert summary["spot_saving"] == pytest.approx(1 - summary["cost"] / (ON_DEMAND / 2))
    assert (summary["slo_met"], summary["without_spot"]["slo_met"]) == (False, True)
    report = (tmp_path / "r.html").read_text()
    assert ("The SLO of 99% was missed" in report, "dc/&lt;b&gt;" in report, "<b>" in report) == (True, True, False)
