"""What a valid config holds that may not work as its author meant."""

from collections.abc import Iterator

from vsps.inputs.config.schema import Config, ProfileCapacity
from vsps.model.bill import fleet_bill
from vsps.model.problem import Problem
from vsps.model.wording import some


def remarks(config: Config) -> Iterator[str]:
    """Each starts with `note:` or `warning:`."""
    dipping: dict[str, list[str]] = {}
    for dc in config.datacenters:
        if isinstance(dc.capacity, ProfileCapacity) and (dips := dc.capacity.dips):
            dipping.setdefault(some([*map(str, dips)]), []).append(dc.name)
    for points, names in dipping.items():
        yield f"note: the profile of {some(names)} dips at point {points}; it is smoothed to the slower time before it"
    yield from (f"warning: {doubt}" for doubt in price_doubts(config.problem(), config.control.max_cost_per_hour))


def price_doubts(problem: Problem, max_cost_per_hour: float | None) -> Iterator[str]:
    dcs, sized = problem.datacenters, problem.kb_per_request
    charging = [name for name, dc in dcs.items() if dc.cost_per_gb]
    charged = [client for client, prices in problem.cost_per_gb.items() if prices]
    if charging and not sized:
        yield f"the cost_per_gb of {some(charging)} has no effect: no client has a kb_per_request"
    if sizeless := [client for client in charged if client not in sized]:
        yield f"the cost_per_gb of {some(sizeless)} has no effect without a kb_per_request beside it"
    if sized and not charging and sized.keys().isdisjoint(charged):
        yield f"the kb_per_request of {some(list(sized))} has no effect: no cost_per_gb applies to that traffic"
    for name, dc in dcs.items():
        if dc.reserved.servers > dc.limit:
            yield (
                f"{name} has {dc.reserved.servers} reserved servers, but its max_servers is {dc.limit}: "
                "the rest are paid for and never run"
            )
    if max_cost_per_hour is not None and (reserved := fleet_bill(dcs, {}).reserved) >= max_cost_per_hour:
        yield (
            f"reservations alone cost {reserved:g} an hour, so control.max_cost_per_hour ({max_cost_per_hour:g}) "
            "allows no growth on demand"
        )
