"""Errors: which get servers, which move traffic, and which change nothing."""

import json
import math
from itertools import pairwise

import pytest

from tests.support.drill import STEP, changing
from tests.support.requests import Requests
from vsps.control.actions import Reason
from vsps.control.estimate import snapshot
from vsps.inputs.config.schema import Config
from vsps.service.actuate.lessons import everything
from vsps.service.status.learned_config import learned_config
from vsps.tools.decide import Decider

pytestmark = pytest.mark.slow

TWINS = {"costs": {"east": 1, "west": 1}, "demand": {"north": 3000, "south": 3000}}
THREE = {"costs": {"east": 1, "west": 1, "spare": 1.1}, "demand": {"north": 3000, "south": 3000}}


def settled(**options):
    return Requests(**options).run(30)


def pasted_rps(drill):
    """The most that `vsps learned` offers for one server."""
    learning = dict.fromkeys(("boot_seconds", "stated_boot_seconds", "drain_seconds", "stated_drain_seconds"), 0)
    rows = [{"name": dc, "planned": 0, "ready": ready} for dc, ready in drill.ready.items()]
    config = learned_config(drill.situation, {"datacenters": rows, "learning": learning, "sla_ms": 120})
    return max((dc["capacity"]["points"][-1][0] for dc in config.get("datacenters", [])), default=0)


@pytest.mark.parametrize(("share", "most_bad"), [(1.0, 1.8), (0.9, 1.6), (0.3, 1.3), (0.05, 0.3)])
def test_a_datacenter_that_fails_fast_keeps_only_a_probe_and_gets_its_traffic_back_gently(share, most_bad):
    drill = settled(**TWINS)
    drill.failing["east"] = share
    assert drill.run(30).bad_minutes <= most_bad
    assert (drill.weights["north"]["east"], drill.desired("east")) == (pytest.approx(0.004), 1)
    assert 70 <= drill.desired("west") <= 85
    assert ("east", Reason.FAILING) in drill.holds
    drill.failing["east"] = 0
    assert drill.run(15).bad_minutes == 0
    assert ("east", "return", "good_probe") in drill.trials
    # A tenth of its traffic first, and that for longer than a report takes.
    assert sum(0.02 < share <= 0.0501 for share in drill.shares["east"]) >= 3
    assert drill.weights["north"] == {"east": 1}


def test_an_empty_datacenter_is_tried_before_it_gets_the_traffic():
    drill = settled()
    drill.failing["east"] = 0.9
    assert drill.run(15).bad_minutes <= 4
    assert ("east", "move", "errors") in drill.trials
    assert next(share for share in drill.shares["west"] if share) == pytest.approx(0.03)
    assert drill.shares["west"][-1] == pytest.approx(0.996)


def test_a_failover_that_would_overload_the_healthy_datacenter_stops_at_what_that_carries():
    drill = settled(**TWINS, limits={"west": 50})
    drill.failing["east"] = 0.6
    drill.run(10).run(20)
    assert (drill.desired("west"), drill.served("west")[::3]) == (50, (0, False))
    assert 0.62 < drill.shares["west"][-1] < 0.74
    assert drill.ready["east"] >= drill.load("east") / 86


def test_a_return_that_fails_is_undone_and_the_next_one_waits_longer():
    drill, tries = settled(**TWINS), []

    def fails_unless_nearly_idle(minute):
        busy = minute == 0 or drill.load("east") > 50
        if busy and not drill.failing["east"]:
            tries.append(minute)
        drill.failing["east"] = 0.9 * busy

    assert drill.run(60, fails_unless_nearly_idle).bad_minutes <= 2.5
    assert max(drill.shares["east"][40:]) <= 0.06
    assert [after - before for before, after in pairwise(tries[1:])] == [pytest.approx(n, abs=3) for n in (13, 33)]


@pytest.mark.parametrize("world", [{}, TWINS, THREE])
@pytest.mark.parametrize("share", [0.05, 0.28, 0.95])
def test_errors_everywhere_move_nothing_remove_nothing_and_teach_nothing(world, share):
    drill = settled(**world)
    before, believed, demand = drill.counts[-1], drill.believed_rps("east"), dict(drill.demand)
    drill.failing = dict.fromkeys(drill.failing, share)

    def users_give_up(minute):
        drill.demand = {client: rps * (1 - minute / 150) for client, rps in demand.items()}

    drill.run(40, users_give_up)
    assert (min(drill.counts), drill.counts[-1]) == (before, pytest.approx(before, abs=3))
    assert max(drill.counts) <= 2.1 * before
    assert all(max(shares) - min(shares) <= 0.061 for shares in drill.shares.values())
    assert ("east", Reason.FAILING_EVERYWHERE) in drill.holds
    assert ("east", Reason.SIGNAL_DOUBTED) not in drill.holds
    assert (drill.believed_rps("east"), drill.situation.delays_ms) == (pytest.approx(believed, rel=0.03), {})
    assert pasted_rps(drill) < 100


@pytest.mark.parametrize("share", [0.2, 1.0])
def test_errors_that_one_client_causes_do_not_chase_it(share):
    drill = settled(**THREE)
    drill.failing_clients["north"] = share
    drill.run(90)
    assert min(drill.shares["east"]) >= 0.469
    assert drill.moved() < 0.3
    assert ("north", Reason.FAILING_CLIENT) in drill.holds
    assert not any(reason == Reason.FAILING for _, reason in drill.holds)


@pytest.mark.parametrize("admits", [60, 25])
def test_errors_that_come_with_load_get_servers_which_go_when_the_limit_does(admits):
    drill = settled()
    before = drill.counts[-1]
    drill.admits_rps = dict.fromkeys(drill.admits_rps, admits)
    drill.run(9)
    assert ("east", "grow", "errors") in drill.trials
    assert drill.served("east")[0] == 0
    assert drill.run(80).bad_minutes <= 1
    assert 5000 / admits <= drill.counts[-1] <= 1.35 * 5000 / admits
    assert drill.shares["east"][-1] > 0.99
    drill.admits_rps = dict.fromkeys(drill.admits_rps, math.inf)
    assert drill.run(150 if admits == 60 else 180).counts[-1] == pytest.approx(before, abs=4)


def test_a_datacenter_that_sheds_at_its_maximum_hands_the_rest_to_another():
    drill = settled(**TWINS, limits={"east": 42})
    drill.admits_rps["east"] = 50
    drill.run(12)
    assert drill.served("east")[0] == 0
    assert 0.25 < drill.shares["east"][-1] <= 0.35


@pytest.mark.parametrize("hidden", [(), ("error_rps",), ("utilization",), ("error_rps", "utilization")])
def test_servers_that_refuse_what_they_cannot_take_are_not_taken_to_carry_more(hidden):
    drill = Requests(costs={"east": 1}, hidden=hidden)
    # What they admit is answered at once, so latency never warns.
    drill.curve, drill.admits_rps["east"] = lambda rps: 20 + rps / 10, 90
    drill.run(240)
    assert drill.bad_minutes <= (0 if len(hidden) == 2 else 1.2)
    assert min(drill.counts) >= 50
    assert 56 <= drill.counts[-1] <= 64
    assert pasted_rps(drill) <= 91


@pytest.mark.parametrize("minutes", [0.25, 1, 2.5])
def test_a_short_outage_leaves_no_lasting_mark(minutes):
    drill = settled(costs={"east": 1})
    before = drill.counts[-1]
    drill.failing["east"] = 0.4
    drill.run(minutes).failing["east"] = 0
    assert drill.run(70).bad_minutes == 0
    assert drill.counts[-1] == pytest.approx(before, abs=3)


def test_errors_that_a_service_always_has_do_not_stop_it_from_following_demand():
    drill = Requests(costs={"east": 1})
    drill.failing["east"] = 0.02
    drill.run(60, lambda minute: drill.demand.update(city=5000 - 30 * minute))
    assert drill.run(30).counts[-1] <= 1.2 * 3200 / 80


def restart(drill):
    """As a daemon does that has its state file and the broker's routes."""
    old, drill.decider = drill.decider.controller, Decider(Config.model_validate(drill.config))
    new, state = drill.decider.controller, json.loads(json.dumps(everything(old), allow_nan=False))
    assert snapshot.restore(new.estimator, new.policy, state, drill.now) == {}
    new.resume(old.memory)


def test_a_failing_datacenter_and_a_limit_outlast_a_restart():
    drill = settled(**TWINS)
    drill.failing["east"] = 0.9
    drill.run(10).admits_rps["west"] = 60
    before = drill.run(8).desired("west")
    restart(drill)
    assert drill.run(4).bad_minutes < 0.02
    assert (drill.weights["north"]["east"], drill.desired("west")) == (pytest.approx(0.004), before)
    assert drill.believed_rps("west") <= 60


@pytest.mark.parametrize(("usual", "after", "share"), [(0.02, 0.02, 0.5), (0, 0.3, 0.002)])
def test_a_datacenter_that_says_it_is_healthy_again_is_judged_by_its_requests(usual, after, share):
    drill = Requests(**TWINS)
    drill.failing = dict.fromkeys(drill.failing, usual)
    drill.run(30).edit = changing("state/east", healthy=False)
    drill.run(6).edit, drill.failing["east"] = changing("none"), after
    drill.run(8)
    assert ("east", "return", "healthy") in drill.trials
    assert drill.shares["east"][-1] == pytest.approx(share)
    assert max(drill.shares["east"]) <= (0.5 if usual else 0.25)


def test_evidence_from_a_signal_that_has_stopped_vouches_for_no_higher_load():
    drill = settled(costs={"east": 1})
    drill.hidden, drill.curve, drill.admits_rps["east"] = ("error_rps", "utilization"), lambda rps: 25 + rps / 4, 90
    assert drill.run(90).bad_minutes == 0
    assert drill.believed_rps("east") <= 88


def test_a_restart_during_an_incident_keeps_the_servers_from_before_it():
    drill = settled(costs={"east": 1})
    servers, drill.failing["east"] = drill.counts[-1], 0.3
    state, drill.decider = everything(drill.run(15).decider.controller), Decider(Config.model_validate(drill.config))
    assert snapshot.restore(drill.decider.controller.estimator, drill.decider.controller.policy, state, drill.now) == {}
    drill.demand["city"] = 3200
    assert min(drill.run(30).counts) >= servers


def test_two_cycles_at_the_same_time_may_disagree_about_the_servers():
    drill = settled(costs={"east": 1})
    drill.edit = changing("state", ready=0)
    drill.run(0.25).now -= STEP
    drill.edit = changing("none")
    assert drill.run(5).bad_minutes == 0


def test_errors_that_servers_did_not_cure_are_tried_again_in_case_the_cause_has_changed():
    drill = settled(costs={"east": 1})
    drill.failing["east"] = 0.2
    drill.run(8).failing["east"], drill.admits_rps["east"] = 0, 68
    assert drill.run(60).served("east")[0] < 0.01 * 5000


def test_trials_that_failed_in_an_incident_do_not_hold_back_growth_after_it():
    drill = settled(costs={"east": 1}, hidden=("utilization",))
    drill.failing["east"] = 0.3
    drill.run(160).failing["east"] = 0
    drill.run(20).speed["east"] = 0.7
    assert drill.run(30).bad_minutes <= 4


def test_a_datacenter_whose_probe_cannot_be_judged_is_tried_again():
    drill = settled(demand={"city": 600})
    drill.failing["east"] = 0.9
    assert drill.run(20).shares["east"][-1] < 0.01
    drill.failing["east"], counts = 0, ("desired", "ready")
    drill.edit = lambda topic, payload: {key: payload[key] for key in counts} if topic == "state/east" else payload
    assert drill.run(90).shares["east"][-1] == 1


def test_failures_that_nobody_reports_do_not_make_the_recovery_look_like_a_slowdown():
    drill = Requests(costs={"east": 1}, hidden=("error_rps",)).run(10)
    before, drill.failing["east"] = drill.counts[-1], 0.95
    during = drill.run(40).counts[-1]
    drill.failing["east"] = 0
    assert 55 <= during <= max(drill.run(15).counts) <= before


def test_an_overload_from_before_utilization_is_understood_is_no_proof_of_capacity():
    drill = Requests(costs={"east": 1}, hidden=("error_rps",))
    drill.curve, drill.admits_rps["east"], drill.ready["east"] = lambda rps: 20 + rps / 10, 90, 32
    assert drill.run(60).bad_minutes <= 2
    assert pasted_rps(drill) <= 91
