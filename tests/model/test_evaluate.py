from dataclasses import replace

import pytest

from tests.support.problems import flat_problem
from vsps import Plan, evaluate
from vsps.model.plan import Failover

PROBLEM = flat_problem({"a": 1, "b": 2}, {"x": 150}, limits={"a": 3})
PLAN = Plan({"a": 2, "b": 0}, {"x": {"a": 150}}, 2)


def test_a_valid_plan_is_priced_and_timed():
    result = evaluate(PROBLEM, PLAN)
    assert result.valid
    assert result.cost_per_hour == 2
    assert result.response_ms == {"a": pytest.approx(10 + 5 + 15 * 65 / 90)}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"servers": {"a": 1}, "cost_per_hour": 1}, "waits inf ms"),
        ({"servers": {"a": 4}, "cost_per_hour": 4}, "outside its limits"),
        ({"cost_per_hour": 1.9}, "but costs 2"),
        ({"routes": {"x": {"a": 149}}}, "do not add up"),
        ({"routes": {"x": {"a": float("nan")}}}, "do not add up"),
        ({"routes": {"x": {"a": 160, "b": -10}}}, "impossible route"),
        ({"routes": {"x": {"nowhere": 150}}}, "impossible route"),
        ({"lower_bound": 2.1}, "above the cost"),
    ],
)
def test_each_kind_of_fault_is_found(change, fault):
    assert fault in " ".join(evaluate(PROBLEM, replace(PLAN, **change)).faults)


def test_residency_is_checked():
    assert not evaluate(replace(PROBLEM, only={"x": ["b"]}), PLAN).valid


def test_failover_must_exist_and_avoid_the_lost_datacenter():
    problem = replace(PROBLEM, redundancy=1)
    assert evaluate(problem, PLAN).faults == ("a: no failover routes",)
    assert "without a" in evaluate(problem, replace(PLAN, failover={"a": Failover(PLAN.routes)})).faults[0]


SHARED = replace(flat_problem({"a": 1, "b": 1, "c": 1}, {"x": 90, "y": 90}), redundancy=1)
NORMAL = {"x": {"a": 90}, "y": {"b": 90}}


@pytest.mark.parametrize(
    ("routes", "unserved", "fault"),
    [
        ({"x": {"c": 90}, "y": NORMAL["y"]}, {}, None),
        ({"x": {"b": 90}, "y": {"c": 90}}, {}, None),
        ({"x": {"b": 90}, "y": NORMAL["y"]}, {}, "b: its farthest client waits"),
        (NORMAL, {}, "a: its farthest client waits"),
        ({"x": {"c": 90}}, {}, "y: routed and unserved"),
        ({"x": {"c": 90}, "z": {"b": 90}}, {}, "y: routed and unserved"),
        ({"x": {"c": 90}, "y": NORMAL["y"]}, {"y": 5}, "y: routed and unserved"),
        ({"x": {"c": 90}, "y": NORMAL["y"], "z": {}}, {}, "z: no such client"),
    ],
)
def test_failover_is_checked_in_full_also_where_it_shares_the_normal_routes(routes, unserved, fault):
    failover = {"a": Failover(routes, unserved), "b": Failover(NORMAL | {"y": {"c": 90}}), "c": Failover(NORMAL)}
    faults = evaluate(SHARED, Plan({"a": 1, "b": 1, "c": 1}, NORMAL, 3, failover=failover)).faults
    assert f"without a: {fault}" in " ".join(faults) if fault else not faults
