import random
from dataclasses import replace

import pytest

from tests.support.problems import tiny_problem
from vsps.model.problem import reusing


@pytest.mark.parametrize("seed", range(100))
def test_rows_reused_from_another_problem_equal_those_worked_out_afresh(seed):
    dice, like, other = random.Random(seed), tiny_problem(seed), tiny_problem(seed + 1000)
    changes = {
        "sla_ms": dice.uniform(30, 150),
        "datacenters": like.datacenters | {"a": replace(other.datacenters["a"], min_servers=0, max_servers=seed % 3)},
        "demand_rps": other.demand_rps,
        "rtt_ms": like.rtt_ms | {"c0": other.rtt_ms["c0"]},
        "only": other.only,
    }
    some = dict(dice.sample(sorted(changes.items()), 2))
    fresh, reused = replace(like, **some), reusing(replace(like, **some), like)
    assert (reused.allowed, reused.usable) == (fresh.allowed, fresh.usable)
