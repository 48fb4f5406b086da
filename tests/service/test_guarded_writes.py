"""A write is judged by what is true when it goes out, not by what was true when it was decided."""

import json
import os
import signal
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import pytest

from tests.support.command import CommandFleet
from tests.support.daemon import two_sites
from tests.support.processes import eventually, vsps

# Inputs stay fresh, and no action is sent again for want of an answer.
PATIENT = {"stale_seconds": 600}
STAGES = {"decided", "sent", "applied", "refused", "superseded"}
# Longer than a scaler's pause between two tries.
RETRY_CYCLES = 10


def with_scalers(config, folder, **servers):
    fleets = {name: CommandFleet(folder / name, count) for name, count in servers.items()}
    for dc in config["datacenters"]:
        dc["scaler"] = fleets[dc["name"]].access | {"timeout_seconds": 120}
    return fleets


def remove_near(config):
    del config["datacenters"][0], config["clients"][0]["rtt_ms"]["near"]


def shown(daemon, datacenter):
    rows = (daemon.status()["report"] or {}).get("datacenters", [])
    return next((row for row in rows if row["name"] == datacenter), {})


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def fast_worker(daemon):
    """The thorough worker runs at a lower priority."""
    children = Path(f"/proc/{daemon.process.pid}/task/{daemon.process.pid}/children").read_text().split()
    return min(map(int, children), key=lambda pid: os.getpriority(os.PRIO_PROCESS, pid))


def restart_unseen(broker, tap, daemon):
    """The daemon gets the broker back only after the tap has, so that the tap misses nothing."""
    with frozen(daemon.process.pid):
        broker.start()
        eventually(lambda: tap.send("marker", 1) and tap.on("marker"))
    eventually(lambda: daemon.status()["connected"])


@pytest.fixture
def stalled_growth(broker, tap, start, tmp_path):
    """One datacenter of 10 servers, whose scaler hangs in a call to grow and will fail it."""

    def stall(rps, servers, control):
        config = two_sites(broker.url, control=control)
        remove_near(config)
        config["datacenters"][0]["max_servers"] = 60
        # Otherwise the first report is a leap, and a bounded order may go out before the whole one.
        config["clients"][0]["demand"] = rps
        fleet = with_scalers(config, tmp_path, cheap=10)["cheap"]
        fleet.stall()
        tap.inputs["demand/city"] = rps
        tap.send("demand/city", rps, retain=True)
        daemon = start(config)
        assert eventually(lambda: fleet.told) == [servers]
        return daemon, fleet

    return stall


@pytest.mark.parametrize("flags", [[], ["--shrink-only"]], ids=["pause", "shrink-only"])
def test_a_failed_growth_does_not_cut_a_fleet_that_was_scaled_by_hand(flags, stalled_growth, tap):
    daemon, fleet = stalled_growth(rps=1450, servers=15, control=PATIENT)
    assert vsps("pause", daemon.path, *flags).returncode == 0
    fleet.set_by_hand(60)
    eventually(lambda: shown(daemon, "cheap")["desired"] == 60)
    tap.inputs["demand/city"] = 6000
    daemon.wait_metric("vsps_demand_requests_per_second", lambda rps: rps == 6000)

    fleet.mend()
    daemon.wait_cycles(RETRY_CYCLES)
    assert vsps("resume", daemon.path).returncode == 0
    daemon.wait_cycles(RETRY_CYCLES)
    assert [servers for servers in fleet.told[1:] if servers < 60] == []
    assert fleet.state["desired"] == 60


def test_a_shrink_is_dropped_when_the_other_datacenter_fails_during_the_solve(broker, tap, start):
    # One server goes in each cycle, so whichever solve is held, a shrink follows from it.
    config = two_sites(broker.url, control=PATIENT | {"max_shrink": 0.001})
    config["schedule"] = {"fast_seconds": 0.5, "thorough_seconds": 600}
    tap.fleet(near=30, cheap=60)
    tap.inputs["demand/city"] = 5950
    tap.send("route/city", {"weights": {"cheap": 1}, "reason": "move", "seq": 1}, retain=True)
    daemon = start(config)
    eventually(lambda: len(tap.on("scale/near")) >= 2)
    assert tap.last("route/city")["weights"] == {"cheap": 1}

    with frozen(fast_worker(daemon)):
        eventually(lambda: daemon.status()["age_seconds"] > 1)
        earlier, running = len(tap.on("scale/near")), tap.last("scale/near")["servers"]
        tap.inputs["state/cheap"] |= {"healthy": False}
        eventually(lambda: b"healthy" in tap.reports["state/cheap"])
        # Messages keep their order: once this one is counted, the bad news has arrived.
        tap.send("demand/atlantis", 1)
        daemon.wait_metric("vsps_messages_rejected_total", cause="unknown_name")

    eventually(lambda: tap.last("scale/near")["servers"] >= 60)
    assert [scale for scale in tap.on("scale/near")[earlier:] if scale["servers"] < running] == []


@pytest.mark.parametrize("cause", ["reload", "recovery"])
def test_failover_does_not_wait_for_a_solve(cause, broker, tap, start):
    config = two_sites(broker.url, control=PATIENT | {"scale_down_after_seconds": 600})
    # The solve may hang for minutes before it is given up.
    config["schedule"] = {"fast_seconds": 600, "thorough_seconds": 6000}
    tap.fleet(near=2, cheap=2)
    tap.inputs["state/near"] |= {"healthy": cause == "reload"}
    tap.inputs["demand/city"] = 50
    tap.send("route/city", {"weights": {"cheap": 1}, "reason": "move", "seq": 1}, retain=True)
    daemon = start(config)
    daemon.wait_metric("vsps_cycles_total")
    with frozen(fast_worker(daemon)):
        if cause == "reload":
            daemon.reload()
        else:
            tap.inputs["state/near"] |= {"healthy": True}
            eventually(lambda: b"true" in tap.reports["state/near"])
        tap.inputs["state/cheap"] |= {"healthy": False}
        eventually(lambda: tap.last("route/city")["weights"] == {"near": 1})
        assert tap.last("route/city")["reason"] == "failover"
        cycles = daemon.metric("vsps_cycles_total")
    daemon.reload()
    daemon.wait_metric("vsps_cycles_total", lambda count: count > cycles)
    assert daemon.metric("vsps_solve_failures_total") == 0


def test_a_pending_growth_keeps_to_a_maximum_that_a_reload_lowered(stalled_growth):
    daemon, fleet = stalled_growth(rps=4950, servers=50, control={"stale_seconds": 5})
    daemon.config["datacenters"][0]["max_servers"] = 20
    daemon.reload()
    daemon.wait_cycles(2)
    fleet.mend()
    daemon.wait_cycles(RETRY_CYCLES)
    assert [servers for servers in fleet.told[1:] if servers > 20] == []
    eventually(lambda: fleet.state["desired"] == 20)


def test_a_move_stands_still_while_the_broker_is_down(broker, tap, start, tmp_path):
    max_shift = 0.1
    config = two_sites(broker.url, control=PATIENT | {"max_shift": max_shift})
    fleets = with_scalers(config, tmp_path, near=10, cheap=0)
    tap.inputs["demand/city"] = 950
    daemon = start(config)
    eventually(lambda: "cheap" in tap.last("route/city").get("weights", {}))
    broker.kill()
    # Enough for the whole move, if it went on.
    daemon.wait_cycles(15)
    delivered = tap.on("route/city")
    still_near = 950 * delivered[-1]["weights"]["near"]
    load, servers = shown(daemon, "near")["load_rps"], fleets["near"].state["desired"]
    views = json.loads(daemon.get("/api/history?limit=1000")[1])["decisions"], daemon.status()["decisions"]
    actions = [action for view in views for decision in view for action in decision["actions"]]
    undelivered = [a for a in actions if a["type"] == "route" and a["seq"] > delivered[-1]["seq"]]

    restart_unseen(broker, tap, daemon)
    eventually(lambda: tap.last("route/city")["weights"] == {"cheap": 1})
    shares = [route["weights"].get("near", 0) for route in tap.on("route/city")]
    assert all(views)
    # In one comparison, so that a failure shows all that is wrong.
    assert {
        "shows its load": load > 0,
        "keeps its servers": 100 * servers >= still_near,
        "unknown stages": {action.get("stage") for action in actions} - STAGES,
        "undelivered, but shown as out": [a for a in undelivered if a.get("stage") in ("sent", "applied")],
        "jumps": [(old, new) for old, new in pairwise(shares) if abs(new - old) > max_shift + 1e-6],
    } == {
        "shows its load": True,
        "keeps its servers": True,
        "unknown stages": set(),
        "undelivered, but shown as out": [],
        "jumps": [],
    }


def test_a_retained_undated_unhealthy_counts_beside_a_scaler(broker, tap, start, tmp_path):
    config = two_sites(broker.url)
    with_scalers(config, tmp_path, near=0, cheap=10)
    tap.inputs["demand/city"] = 950
    tap.send("state/cheap", {"healthy": False}, retain=True, qos=1).wait_for_publish(20)
    daemon = start(config)
    eventually(lambda: shown(daemon, "cheap").get("desired") == 10)
    daemon.wait_cycles(5)
    assert shown(daemon, "cheap")["healthy"] is False
    eventually(lambda: tap.last("route/city").get("weights") == {"near": 1})


def test_a_reloaded_cost_outranks_one_that_was_reported_before(broker, tap, start):
    tap.fleet(near=0, cheap=3)
    tap.inputs["demand/city"] = 250
    daemon = start(two_sites(broker.url))
    eventually(lambda: tap.last("route/city"))
    tap.send("state/cheap", {"desired": 3, "ready": 3, "cost_per_hour": 9})
    eventually(lambda: tap.last("route/city")["weights"] == {"near": 1})

    daemon.config["datacenters"][1]["cost_per_hour"] = 0.5
    daemon.reload()
    daemon.wait_cycles(3)
    assert shown(daemon, "cheap")["cost_per_hour"] == 0.5
    eventually(lambda: tap.last("route/city")["weights"] == {"cheap": 1})


def test_an_override_goes_with_its_datacenter(broker, tap, start):
    tap.fleet(near=0, cheap=3)
    tap.inputs["demand/city"] = 250
    daemon = start(two_sites(broker.url))
    assert vsps("drain", daemon.path, "near").returncode == 0
    daemon.wait_metric("vsps_overrides")
    del tap.inputs["state/near"]
    remove_near(daemon.config)
    daemon.reload()
    # A broker that has lost its retained messages is sent the overrides again.
    broker.kill()
    eventually(lambda: not daemon.status()["connected"])
    restart_unseen(broker, tap, daemon)
    daemon.wait_cycles(3)

    rejected, published = daemon.metric("vsps_messages_rejected_total"), len(tap.on("override/"))
    daemon.wait_cycles(5)
    assert (daemon.metric("vsps_messages_rejected_total"), len(tap.on("override/"))) == (rejected, published)
    assert daemon.status()["report"]["overrides"] == tap.last("status")["overrides"] == []
