"""Latency that misleads. What rests on it alone is tried in bounded steps."""

import math
from statistics import NormalDist

import pytest

from tests.support.drill import changing
from tests.support.requests import Requests, four_workers
from vsps.control.actions import Reason
from vsps.service.status.holds import described

pytestmark = pytest.mark.slow


def settled(**options):
    return Requests(**options).run(30)


def details(drill, reason):
    return [hold["detail"] for hold in described(drill.decider.decision) if hold["reason"] == reason]


@pytest.mark.parametrize("hidden", [("error_rps",), ("error_rps", "utilization")])
def test_new_servers_that_are_slow_for_two_minutes_are_not_answered_with_more(hidden):
    drill = settled(costs={"east": 1}, hidden=hidden)
    history = [drill.ready["east"]] * 8

    def answer_ms(dc, each):
        cold = max(0, drill.ready[dc] - history[-8]) / drill.ready[dc]
        return (1 - cold) * four_workers(each) + cold * min(1.6 * four_workers(1.6 * each), 1200)

    def rising(minute):
        history.append(drill.ready["east"])
        drill.demand["city"] = 5000 * (1 + 0.03 * min(minute, 10))

    drill.answer_ms = answer_ms
    # 6,500 req/s need 76 warm servers.
    assert 76 <= max(drill.run(60, rising).counts) <= 95


@pytest.mark.parametrize(("hidden", "most"), [(("error_rps",), 1.3), (("error_rps", "utilization"), 1.6)])
def test_a_shared_database_that_slows_with_every_server_is_not_scaled_into(hidden, most):
    drill, slow = settled(hidden=hidden), [True]
    before = drill.counts[-1]

    def database(minute):
        slow[0] = minute < 15
        drill.delay_ms = dict.fromkeys(drill.ready, 90 * slow[0] + 3 * max(0, sum(drill.ready.values()) - 70))

    assert drill.run(60, database).bad_minutes <= 16
    assert max(drill.counts) <= most * before
    assert max(drill.shares["west"]) <= 0.031
    assert drill.counts[-1] == pytest.approx(before, abs=4)


def test_growth_that_does_not_help_is_undone_and_remembered():
    drill = settled(costs={"east": 1}, hidden=("error_rps", "utilization"))
    before = drill.counts[-1]
    drill.delay_ms["east"] = 90
    assert before * 1.1 < max(drill.run(2).counts) <= 1.55 * before
    assert details(drill, Reason.TRIAL) == ["trying more servers, because only its latency says that it needs them"]
    assert drill.run(13).counts[-1] <= before + 4
    assert max(drill.run(30).counts) <= before + 4


@pytest.mark.parametrize(("hidden", "unit"), [(("error_rps",), 1000), (("error_rps", "utilization"), 1000), ((), 10)])
def test_latency_that_turns_to_another_unit_is_set_aside_and_named(hidden, unit):
    drill = settled(hidden=hidden)
    before = drill.counts[-1]
    drill.edit = lambda _, p: p | {"latency_ms": p["latency_ms"] / unit} if "latency_ms" in p else p
    assert drill.run(120).bad_minutes == 0
    assert min(drill.counts) >= before - 3
    assert details(drill, Reason.SIGNAL_DOUBTED) == ["its latency is far below that of an idle server; check its unit"]
    drill.edit = changing("none")
    assert details(drill.run(1), Reason.SIGNAL_DOUBTED) == []


def test_a_frozen_signal_is_set_aside_and_named():
    drill = settled(costs={"east": 1})
    drill.edit = changing("state", latency_ms=45.0)
    drill.run(40, lambda minute: drill.demand.update(city=5000 * (1 - 0.3 * (minute % 10 > 8))))
    assert details(drill, Reason.SIGNAL_DOUBTED) == ["its latency has not changed although the load has"]
    assert drill.run(60).bad_minutes == 0


@pytest.mark.parametrize("speed", [0.5, 0.35])
def test_threads_that_wait_while_cpu_falls_get_servers_and_keep_them(speed):
    drill = settled(hidden=("error_rps",))
    drill.speed, drill.cpu_share = dict.fromkeys(drill.speed, speed), speed
    drill.curve = lambda rps: four_workers(rps) * speed / 0.7
    drill.run(12)
    latencies_ms = []
    # Shrinks that are tried may reach the SLA, but none goes back into overload.
    assert drill.run(90, lambda _: latencies_ms.append(drill.served("east")[1])).bad_minutes <= 6
    assert max(latencies_ms) < 140
    assert 50 / speed / 0.86 <= min(drill.counts[-200:]) <= max(drill.counts[-200:]) <= 1.7 * 50 / speed
    assert ("east", Reason.SIGNAL_DOUBTED) in drill.holds


@pytest.mark.parametrize("minutes_before", [0, 0.5, 20])
@pytest.mark.parametrize("hidden", [("error_rps",), ("error_rps", "utilization")])
def test_twenty_seconds_of_overload_and_its_backlog_are_not_a_capacity(minutes_before, hidden):
    drill = Requests(costs={"east": 1}, demand={"city": 750}, hidden=hidden).run(minutes_before)

    def burst(minute):
        drill.speed["east"] = 0.5 if minute < 1 / 3 else 1
        drill.delay_ms["east"] = max(0, 1500 * (1 - minute))

    believed = []
    drill.run(20, lambda minute: (burst(minute), minute and believed.append(drill.believed_rps("east"))))
    # One step of growth, for as long as the latency is high.
    assert min(believed) >= 48
    assert max(drill.counts) <= 18
    assert (drill.counts[-1] in (9, 10, 11), drill.believed_rps("east")) == (True, pytest.approx(86, rel=0.1))


def test_a_shrink_beyond_the_proven_load_goes_in_steps_and_one_that_fails_is_undone():
    # The config is right about latency, but the servers stall above a load that they have never had.
    drill = Requests(costs={"east": 1}, hidden=("error_rps", "utilization"))
    drill.ready["east"], drill.curve = 160, lambda rps: four_workers(rps) if rps < 62 else math.inf
    drill.run(8)
    assert 100 <= drill.counts[-1] < 160
    assert details(drill, Reason.TRIAL) == ["trying fewer servers, at a load on each that it has not carried before"]
    assert drill.run(112).bad_minutes <= 9
    assert min(drill.counts) >= 70
    assert 81 <= drill.counts[-1] <= 105


@pytest.mark.parametrize("minutes", [20, 30], ids=["between retries", "during a retry"])
def test_a_limit_that_latency_found_is_not_tried_again_while_latency_is_set_aside(minutes):
    drill = Requests(costs={"east": 1})
    drill.ready["east"], drill.curve = 100, lambda rps: four_workers(rps) if rps < 62 else math.inf
    drill.run(minutes)
    assert drill.believed_rps("east") < 70
    drill.edit = lambda _, p: p | {"latency_ms": p["latency_ms"] / 1000} if "latency_ms" in p else p
    assert drill.run(90).bad_minutes == 0


def test_a_trial_whose_servers_came_late_puts_no_limit_on_their_load():
    drill = settled(costs={"east": 1}, hidden=("error_rps",))
    drill.boot_seconds, drill.delay_ms["east"], limits = 285, 150, set()
    drill.run(12, lambda _: limits.add(drill.situation.estimates.findings.capacity["east"].limit_rps))
    assert ("east", "grow", "latency") in drill.trials
    assert limits == {math.inf}


class Percentiles(Requests):
    """Latencies are lognormal, with a p99 of 2.7 times their median. Prometheus's default buckets count them."""

    BOUNDS = (5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10000)

    def __init__(self, scale, **options):
        stated = {"model": "workers", "workers": 4, "service_ms": 40 * scale}
        super().__init__({"east": 1}, {"city": 5000 / scale}, capacity=stated, **options)
        self.slower, self.config["sla"] = scale, {"response_ms": 250 * scale, "percentile": 99}
        self.ready["east"], self.edit = 100, self.with_buckets

    def within(self, ms):
        median = self.slower * min(four_workers(self.slower * self.load("east") / self.ready["east"]), 2000)
        return NormalDist(math.log(median), 0.427).cdf(math.log(ms))

    def late_rps(self, dc):
        return self.load(dc) * (1 - self.within(250 * self.slower - 10))

    def with_buckets(self, topic, payload):
        if not topic.startswith("state"):
            return payload
        load, below = self.load("east"), [0, *map(self.within, self.BOUNDS), 1]
        place = next(n for n, share in enumerate(below) if share >= 0.99)
        low, high = (0, *self.BOUNDS, self.BOUNDS[-1])[place - 1 : place + 1]
        linear_ms = low + (high - low) * (0.99 - below[place - 1]) / (below[place] - below[place - 1])
        buckets = {str(ms): load * share for ms, share in zip((*self.BOUNDS, "+Inf"), below[1:], strict=True)}
        busy = self.slower * load / self.ready["east"] / 100
        return payload | {"latency_ms": linear_ms, "latency_buckets": buckets, "utilization": busy}


# With 560 ms, the config's exponential service times put the p99 of even an idle server beyond the SLA.
@pytest.mark.parametrize(("scale", "service_ms"), [(1, 40), (10, 560)])
def test_a_percentile_is_read_from_default_buckets_and_overrules_the_stated_model(scale, service_ms):
    drill = Percentiles(scale)
    drill.config["datacenters"][0]["capacity"] = {"model": "workers", "workers": 4, "service_ms": service_ms}
    drill.run(150)
    assert drill.run(30).bad_minutes <= 0.01 * 30
    # The p99 reaches the SLA at 85% busy, so 59 servers are the fewest.
    assert 59 <= drill.counts[-1] <= 1.25 * 59
