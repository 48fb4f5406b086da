"""How a datacenter's total in units becomes a count for each of its pools, in sentences."""

from collections.abc import Iterator

from vsps.control.step import Decision
from vsps.inputs.payloads import Payload
from vsps.model.problem import datacenter_of
from vsps.service.status import sizing
from vsps.service.status.pools import loss_rate


def sentences(decision: Decision, pool: Payload) -> list[str]:
    """`pool` is its row in the report."""
    if (key := pool["name"]) not in decision.sizing:
        state = "It has no current state" if pool["silent"] else "It is unhealthy"
        return [f"{state}, so it gets no orders."]
    figures = sizing.count_figures(decision, key)
    return [_price(decision, pool, figures["wanted"]), _share(decision, pool, figures), *sizing.on_count(figures)]


def _price(decision: Decision, pool: Payload, wanted: int) -> str:
    text = f"A server is {_units(pool['size'])}, at {pool['cost_per_hour'] / pool['size']:.3g} an hour a unit"
    if not pool["spot"] or pool["missing"]:
        return f"{text}."
    if decision.situation.observation.overrides.handing_back:
        return f"{text}. In a handback, spot is a last resort."
    steps = decision.situation.estimates.pools.premiums.get(pool["name"], ())
    premium = sum(amount for beyond, amount in steps if beyond <= wanted)
    return f"{text}; plans add {premium / pool['size']:.3g} for the risk of one more."


def _units(size: float) -> str:
    return f"{size:g} unit{'s' * (size != 1)}"


def _share(decision: Decision, pool: Payload, figures: Payload) -> str:
    key, wanted, situation = pool["name"], figures["wanted"], decision.situation
    seen, limits = situation.observation, situation.pool_limits[key]
    if key in seen.overrides.pinned:
        return f"It is pinned at {wanted:,}."
    if key in seen.unscalable:
        return "Its count cannot be set, so the other pools make up the rest."
    if pool["missing"]:
        lacks = "It has no stock" if pool["no_stock"] else "Some of its servers are missing"
        return f"{lacks}, so the mix counts on {wanted:,}. An order stays open, to show when more can be had."
    if wanted == limits.limit:
        return f"The mix takes all that its limit allows: {wanted:,}."
    if wanted and wanted == limits.min_servers:
        return f"The mix takes only its minimum of {wanted:,}."
    if wanted:
        return f"The mix takes {wanted:,}{', in place of other servers' * decision.sizing[key].among.swapping}."
    if pool["spot"] and seen.overrides.handing_back:
        return "The mix takes none."
    if decision.totals[datacenter_of(key)].wanted:
        return "The mix takes none: other pools cost less, or a swap would save too little."
    return "Its datacenter needs no servers."


def on_pools(report: Payload, dc: Payload, only: str | None = None) -> Iterator[str]:
    """For `explain`: the datacenter's total, and then each of its pools or only one."""
    if (ready := dc["units"]["ready"]) is not None:
        planned = dc["units"]["planned"]
        yield f"{dc['name']} has {ready:,} units ready, and {planned:,g} planned. A unit is one of its own servers."
    for pool in (pool for pool in dc["pools"] if only in (None, pool["name"])):
        kind = "its own servers" if pool["name"] == dc["name"] else "spot" if pool["spot"] else "on demand"
        counts = "" if pool["desired"] is None else f"{pool['desired']:,} desired, {pool['ready']:,} ready and "
        yield f"{pool['name']} ({kind}): {counts}{pool['planned']:,} planned."
        yield from (f"  {line}" for line in report["pool_sums"][pool["name"]])
        if pool["stage"]:
            yield f"  A count of {pool['decided']} is {pool['stage']}, and not applied yet."
        if pool["spot"]:
            yield f"  It is expected to be {loss_rate(pool)}."
