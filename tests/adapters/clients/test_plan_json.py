import json

from tests.support.problems import flat_problem
from vsps import solve
from vsps.adapters.clients.plan_json import message_json


def test_a_redundant_plan_reads_as_if_it_had_been_encoded_whole():
    rtts = {'x"': {"a": 10, "b": 20}, "y": {"c": 10, "d": 20}, "alone": {"a": 5}}
    problem = flat_problem(dict.fromkeys("abcd", 1), dict.fromkeys(rtts, 150.5), rtts, redundancy=1)
    plan = solve(problem, "joint").to_dict()
    assert plan["failover"]["a"]["routes"]["y"] is plan["routes"]["y"]
    assert message_json(plan) == json.dumps(plan)
