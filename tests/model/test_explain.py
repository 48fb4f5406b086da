import pytest

from tests.support.problems import FLAT, pooled_problem
from vsps import Datacenter, Plan, Pool, Problem, solve
from vsps.model.explain import explain

POOLS = {
    "spot": Pool(0.2, spot=True),
    "large": Pool(2, 2.5, max_servers=2),
    "huge": Pool(15, 20),
    "old": Pool(0.75, 0.5),
}
SITES = {"a": Datacenter(1, FLAT, pools=POOLS), "b": Datacenter(9, FLAT, max_servers=0, pools={"gpu": Pool(6, 4)})}
PROBLEM = Problem(100, SITES, {"city": 1000}, {"city": {"a": 10, "b": 20}})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("a", "Datacenter a: 7 servers, at 7.400 an hour"),
        ("a", "sizes add up to 10. Those planned add up to 10, and carry 1,000 req/s"),
        ("a/spot", "The spot rule (spot_share) allows no more; one more would save 0.800 an hour"),
        ("a/large", "at its quota (max_servers); one more would save 0.250 an hour"),
        ("a/large", "50% of the capacity in a"),
        ("a/huge", "a worse fit than those in use: the cheapest mix with one would cost 7.600 an hour more"),
        ("a/old", "dearer for its size than those in use"),
        ("b", "Moving city here, the best fit, changes the cost by +10.600 an hour"),
        ("b/gpu", "The datacenter needs none"),
        ("city", "a (10 ms): takes 100%, with a response in 30.0 ms"),
        ("city", "b (20 ms): moving all of it there would change the cost by +10.600"),
    ],
)
def test_it_says_why_a_mix_is_as_it_is(name, expected):
    text = "\n".join(explain(PROBLEM, solve(PROBLEM), name))
    assert expected in text
    assert "By price alone" not in text


def test_a_mix_of_the_daemon_s_is_held_against_the_cheapest_and_knows_no_spot_rule():
    plan = Plan({"a": 4, "b": 0}, {"city": {"a": 1000}}, 5.2, pools={"a": {"spot": 6}})
    text = "\n".join(explain(PROBLEM, plan, "a"))
    assert "By price alone, 10 in a/spot would do, for 3.200 an hour less" in text
    assert "spot rule" not in text


@pytest.mark.parametrize("seed", range(40))
def test_every_name_has_an_explanation_that_agrees_with_the_solver(seed):
    problem = pooled_problem(seed, seed % 2)
    plan = solve(problem, "joint")
    for name in (*problem.all_pools, *problem.demand_rps):
        text = "\n".join(explain(problem, plan, name))
        assert name in text
        assert "price alone" not in text
