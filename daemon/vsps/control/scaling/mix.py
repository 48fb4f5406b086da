"""Turns what a datacenter needs, in units, into a count for each of its pools. From there each pool is resized alone.

What runs is kept unless another mix is clearly cheaper. A pool that is replaced has a floor for as long as the ready
servers of the others fall short, so the order is always: grow, wait for ready, shrink.
"""

import math
from collections.abc import Mapping

from vsps.control.actions import Reason
from vsps.control.estimate.situation import Situation
from vsps.control.scaling.sizing import Among, Needs, Sizing
from vsps.control.track.fleet import assured_servers, coming_servers, count
from vsps.model.tariff import UNIT_TOLERANCE

# Multiples of `min_saving`. A swap takes two actions for one datacenter alone, where a move takes few for all of them.
_SWAP_SAVINGS = 2.0
# Factor by which a stated size may well be too high, and the share of the pools' units that it takes to measure one.
_LIKELY_ERROR, _YARDSTICK_SHARE = 2.0, 0.3


def by_pool(situation: Situation, name: str, total: Sizing, blocked: bool) -> dict[str, Sizing]:
    """For the pools that have reported. A `blocked` datacenter may not shrink at all."""
    seen, known, sizes = situation.observation, situation.fleet.datacenters, situation.fleet.sizes[name]
    states, limits = {key: seen.all_states[key] for key in sizes if key in seen.all_states}, situation.pool_limits
    have = {key: coming_servers(known[key], state) * (key in seen.counted) for key, state in states.items()}
    live = [key for key, state in states.items() if state.healthy and seen.current_state(key)]
    may_swap = seen.overrides.handing_back or not (blocked or seen.overrides.shrink_paused)
    wanted, swapping = _wanted(situation, name, total, have, may_swap)
    yardstick = _yardstick(situation, name, have) if may_swap else 0
    ready = {key: assured_servers(known[key], states[key]) for key in live}
    floors = None if blocked else _floors(situation, name, total.floor, wanted, ready)
    if floors and (unmeasured := situation.estimates.pools.unmeasured.intersection(ready)):
        # A stated size may be wrong. Other servers stay until the pool has shown its share of the load beside them.
        floors |= {key: max(floors[key], min(ready[key], limits[key].limit)) for key in ready.keys() - unmeasured}
    units = sum(sizes[key] * servers for key, servers in have.items())
    cost = sum(limits[key].cost_per_hour * servers for key, servers in have.items())

    def sizing(key: str) -> Sizing:
        current, supply, price = count(known[key], states[key]), known[key].supply, limits[key].cost_per_hour
        servers, floor = max(wanted.get(key, 0), limits[key].min_servers), (floors or have).get(key, 0)
        # Which servers a shrink takes is not known, so missing ones come on top. One more order stays open, to show
        # when servers can be had again.
        floor += int(supply.missing.value) if floor else 0
        if supply.lacking and name not in seen.overrides.drained:
            floor = max(floor, min(have[key] + 1, limits[key].limit))
        reason = Reason.AWAITING_POOL if swapping and floor > servers else total.floor_reason
        return total._replace(
            current=current,
            needs=(needs := Needs(servers, 0, 0, yardstick if key == name else 0)),
            wanted=max(needs),
            relied_on=current,
            floor=max(current, states[key].setting) if blocked else floor,
            floor_reason=Reason.NO_STOCK if supply.no_stock.value and not (blocked or have[key]) else reason,
            margin_share=0.0,
            among=Among(
                units / sizes[key] - have[key],
                (cost / price if price else units / sizes[key]) - have[key],
                int(supply.no_stock.value),
                swapping and total.current >= total.wanted,
            ),
        )

    return {key: sizing(key) for key in states}


def _wanted(
    situation: Situation, name: str, total: Sizing, have: Mapping[str, int], may_swap: bool
) -> tuple[Mapping[str, int], bool]:
    """The counts to head for, and whether they replace servers that would do."""
    tariff, settings = situation.planning.datacenters[name].tariff, situation.estimates.settings
    assert tariff
    running, goal = tariff.within(most=have), total.with_margin(total.wanted)
    if running.most_units + UNIT_TOLERANCE >= total.wanted:
        kept = running.mix(goal := min(goal, math.floor(running.most_units + UNIT_TOLERANCE)))
    else:
        kept = tariff.within(least=have).mix(goal)
    best = tariff.mix(goal)
    pays = kept.cost - best.cost > _SWAP_SAVINGS * settings.min_saving * kept.cost
    return (best.servers, True) if may_swap and pays else (kept.servers, False)


def _yardstick(situation: Situation, name: str, have: Mapping[str, int]) -> int:
    """Own servers to measure a new type against, where a wrong size could mean that it is not worth its price."""
    sizes, limits, unknown = situation.fleet.sizes[name], situation.pool_limits, situation.estimates.pools.unknown
    least_price = limits[name].cost_per_hour / _LIKELY_ERROR
    if not any(key in unknown and have[key] and limits[key].cost_per_hour > least_price * sizes[key] for key in have):
        return 0
    units = sum(sizes[key] * servers for key, servers in have.items() if key != name)
    return min(math.ceil(_YARDSTICK_SHARE * units), limits[name].limit)


def _floors(
    situation: Situation, name: str, units: float, wanted: Mapping[str, int], ready: Mapping[str, int]
) -> dict[str, int] | None:
    """Ready servers that make up so many units: wanted ones first, then the cheapest. None if there are too few."""
    sizes, limits = situation.fleet.sizes[name], situation.pool_limits
    floors = {key: min(servers, wanted.get(key, 0)) for key, servers in ready.items()}
    left = units - sum(sizes[key] * servers for key, servers in floors.items()) - UNIT_TOLERANCE
    for key in sorted(ready, key=lambda key: (ready[key] > limits[key].limit, limits[key].cost_per_hour / sizes[key])):
        more = min(ready[key] - floors[key], max(math.ceil(left / sizes[key]), 0))
        floors[key], left = floors[key] + more, left - more * sizes[key]
    return floors if left <= 0 else None
