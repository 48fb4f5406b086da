"""Brokers that refuse, delay or limit. Mosquitto is real; the habits of others are played by a proxy before it."""

import time

import pytest

from tests.support.broker import Mosquitto, Tap
from tests.support.daemon import two_sites
from tests.support.odd_broker import OddBroker
from tests.support.processes import eventually, vsps


def test_refused_subscriptions_fail_the_check_and_readiness(broker, stack, start):
    daemon = start(two_sites(stack.enter_context(OddBroker(broker.port, "refuses")).url))
    eventually(lambda: "refuses the subscription to vsps/test/demand/#" in daemon.get("/readyz")[1])
    result = vsps("check", daemon.path, "--connect")
    assert (daemon.get("/readyz")[0], result.returncode, "FAILED broker" in result.stdout) == (503, 1, True)


def test_an_acl_that_lets_nothing_be_read_shows_in_both_too(tmp_path, stack, start):
    (tmp_path / "acl").write_text("topic write #\n")
    broker = stack.enter_context(Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl"))
    daemon = start(two_sites(broker.url))
    eventually(lambda: "its ACL must let vsps read" in daemon.get("/readyz")[1])
    assert "warn   broker" in vsps("check", daemon.path, "--connect").stdout


@pytest.mark.parametrize("habit", ["late", "by name"])
@pytest.mark.parametrize("earlier_leader", [True, False])
def test_a_pause_is_not_lost_when_retained_messages_are_slow_to_come(habit, earlier_leader, broker, tap, stack, start):
    tap.fleet(near=0, cheap=0)
    tap.inputs["demand/city"] = 950
    tap.send("override/pause", {"ts": time.time(), "active": True}, retain=True, qos=1).wait_for_publish()
    if earlier_leader:
        tap.send("status", {"status": "offline"}, retain=True, qos=1).wait_for_publish()
    daemon = start(two_sites(mqtt={"url": stack.enter_context(OddBroker(broker.port, habit)).url}))
    daemon.wait_metric("vsps_overrides")
    tap.wait_cycles(3)
    assert tap.actions() == []


@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_a_plan_that_is_too_large_for_the_broker_does_not_stop_control(flags, tmp_path, stack, start):
    broker = stack.enter_context(Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 8000"))
    tap, config = stack.enter_context(Tap(broker.port)), two_sites(broker.url, redundancy=1)
    config["clients"] = [config["clients"][0] | {"name": f"{'c' * 100}{number}"} for number in range(24)]
    tap.fleet(near=0, cheap=0)
    tap.inputs |= {f"demand/{client['name']}": 50 for client in config["clients"]}
    start(config, *flags)
    slim = eventually(lambda: (last := tap.last("preview" if flags else "plan")).get("omitted") and last)
    assert (slim["omitted"][0], slim.get("plan", slim)["servers"]) == ("failover", {"near": 12, "cheap": 12})
    if not flags:
        eventually(lambda: len({topic for topic, _ in tap.actions()}) == 26)
