"""Plans in real money. With pools, solvers work in units and at prices that include the risk of spot."""

from dataclasses import replace

from vsps.control.estimate.situation import Situation
from vsps.control.step import Decision
from vsps.model.bill import bill_of, fleet_bill
from vsps.model.capacity import is_divisible
from vsps.model.plan import Plan
from vsps.model.tariff import UNIT_TOLERANCE
from vsps.model.units import counts_for, tariff_of


def in_money(decision: Decision, target: Plan) -> Plan:
    """The target with a count for each pool, and the bill that those will bring."""
    if not decision.situation.config.pools:
        return target
    real = decision.counted(decision.target)
    holds = target.lower_bound is not None and bounds_hold(decision.situation)
    bound = min(target.lower_bound or 0.0, real.cost_per_hour) if holds else None
    return replace(
        target,
        servers=real.servers,
        pools=real.pools,
        cost_per_hour=real.cost_per_hour,
        bill=real.bill,
        lower_bound=bound,
    )


def bounds_hold(situation: Situation) -> bool:
    """A bound is on prices with premiums, and on whole units. A plan that may use part of a unit could cost less."""
    config = situation.config
    return not any(pool.spot for pool in config.pools.values()) and not any(
        size % 1 and is_divisible(config.datacenters[name].capacity)
        for name, sizes in situation.fleet.sizes.items()
        for size in sizes.values()
    )


def spot_cost(situation: Situation) -> float:
    """Of the spot servers that exist."""
    states = situation.observation.pool_states
    billed = {key: state.billed for key, state in states.items() if situation.config.pools[key].spot}
    return fleet_bill(situation.pool_limits, billed).on_demand


def cost_without_spot(decision: Decision) -> float | None:
    """Of the target's routes, with no spare for spot either. None if the other pools' limits would not allow them."""
    situation, target, counts = decision.situation, decision.target, dict(decision.target.servers)
    pools = situation.config.pools
    for name, total in decision.totals.items():
        sizes = {key: size for key, size in situation.fleet.sizes[name].items() if key == name or not pools[key].spot}
        if situation.planning.redundancy:
            # The spare for spot is a share of demand, and so about the same share of the servers for a failover.
            units = round(target.servers[name] / (1 + situation.estimates.pools.spare.get(name, 0.0)))
        else:
            units = situation.unlimited.servers_for(name, total.planned_rps, total.reach_ms, total.current)
        if units > (tariff := tariff_of(situation.pool_limits, sizes)).most_units + UNIT_TOLERANCE:
            return None
        counts |= {name: 0, **tariff.mix(units).servers}
    return bill_of(situation.priced, counts, target.routes).total


def cost_of(situation: Situation, plan: Plan) -> float:
    """Of another plan for `situation.planning`, with its pools chosen by the same rules as the target's."""
    if not situation.config.pools:
        return plan.cost_per_hour
    return bill_of(situation.priced, counts_for(situation.planning, plan), plan.routes).total
