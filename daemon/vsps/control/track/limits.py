"""The price and the limits that are in force for a datacenter's own servers, or for a pool."""

from dataclasses import replace

from vsps.control.observe.observation import Observation
from vsps.control.track.fleet import Fleet, assured_servers
from vsps.control.track.supply import deliverable
from vsps.model.problem import Datacenter, datacenter_of


def as_overridden(key: str, dc: Datacenter, seen: Observation) -> Datacenter:
    """At its reported cost, within what its autoscaler takes, and with its pin, which overrides no limit."""
    if seen.costs_per_hour.get(key, dc.cost_per_hour) != dc.cost_per_hour:
        dc = replace(dc, cost_per_hour=seen.costs_per_hour[key])
    if (state := seen.all_states.get(key)) and (autoscaler := state.autoscaler):
        most = dc.limit if autoscaler.most is None else min(dc.limit, autoscaler.most)
        least = max(min(dc.min_servers, most), autoscaler.least)
        dc = dc if (least, most) == (dc.min_servers, dc.limit) else limited(dc, least, max(most, least))
    if key not in seen.overrides.pinned:
        return with_one(dc) if seen.overrides.handing_back and "/" not in key else dc
    pin = min(max(seen.overrides.pinned[key], dc.min_servers), dc.limit)
    return limited(dc, pin, pin)


def as_offered(key: str, dc: Datacenter, stated: Datacenter, seen: Observation, fleet: Fleet) -> Datacenter:
    """What a plan may count on, within the overridden limits: what it delivers, and what a rival writer leaves it."""
    state, known = seen.current_state(key), fleet.datacenters[key]
    if datacenter_of(key) in fleet.sizes and (not state or key in seen.unscalable or key not in seen.counted):
        # It stays as it is, and the other pools make up the rest.
        servers = assured_servers(known, seen.all_states[key]) if key in seen.counted else 0
        return limited(dc, servers, servers)
    if state and not state.healthy and "/" in key and state.billed < state.desired:
        # Supply is not followed while a datacenter is unhealthy, but in a panic it still has to grow.
        return at_most(dc, state.billed)
    ceilings = [
        # An autoscaler's least may be above the config's most. Those servers then stay idle.
        stated.limit,
        deliverable(known.supply, state, seen.now) if state else None,
        known.reset_to if seen.now < known.contested_until else None,
    ]
    return at_most(dc, min(servers for servers in ceilings if servers is not None))


def with_one(dc: Datacenter) -> Datacenter:
    """For a handback. An autoscaler that takes over, such as an HPA, does nothing at zero servers."""
    return limited(dc, 1, dc.limit) if dc.min_servers < 1 <= dc.limit else dc


def at_most(dc: Datacenter, servers: int) -> Datacenter:
    return dc if servers >= dc.limit else limited(dc, min(dc.min_servers, servers), servers)


def limited(dc: Datacenter, low: int, high: int) -> Datacenter:
    return replace(dc, min_servers=low, max_servers=high)
