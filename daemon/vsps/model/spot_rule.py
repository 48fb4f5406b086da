"""The rule by which an offline plan limits spot servers. It has no history of losses from which to price their risk."""

import math
from dataclasses import replace

from vsps.model.capacity import peak_rps_each
from vsps.model.problem import Problem, pool_key


def spot_caps(problem: Problem) -> dict[str, int]:
    """By DC/POOL, the most servers that the rule allows, where that is fewer than the pool's own limit."""
    if problem.spot_share == 1:
        return {}
    caps, most_rps = {}, problem.spot_share * sum(problem.demand_rps.values())
    for name, dc in problem.datacenters.items():
        for each, pool in dc.pools.items():
            if pool.spot and (rps := pool.size * max(peak_rps_each(dc.capacity), dc.capacity.capacity_rps(1, 1e9))):
                key = pool_key(name, each)
                cap = max(math.floor(most_rps / rps + 1e-9), pool.min_servers, int(problem.spot_share > 0))
                if cap < problem.all_pools[key].limit:
                    caps[key] = cap
    return caps


def under_spot_rule(problem: Problem) -> Problem:
    """The problem with the rule as its pools' limits."""
    if not (caps := spot_caps(problem)):
        return problem
    pools = problem.all_pools
    return problem.with_all_pools({**pools, **{key: replace(pools[key], max_servers=cap) for key, cap in caps.items()}})


def spot_rule(problem: Problem) -> str | None:
    """In words; None if there are no spot pools."""
    share = problem.spot_share
    if not any(pool.spot for pool in problem.pools.values()):
        return None
    if share == 1:
        return "spot pools are used up to their max_servers, as if none were ever lost (spot_share: 1)"
    if share == 0:
        return "no spot pool runs more than its min_servers (spot_share: 0)"
    return (
        f"no spot pool has more servers than carry {100 * share:g}% of all demand at full load, "
        f"unless that is less than one server or its min_servers (spot_share: {share:g})"
    )
