"""How many servers each datacenter needs, for the target and for the traffic that it still has."""

from collections.abc import Mapping
from typing import NamedTuple

from vsps.control.actions import Reason
from vsps.control.observe.situation import Outlook
from vsps.control.routing.draining import Burden, heavier_in, widest, with_draining
from vsps.control.state import Memory
from vsps.model.plan import Plan, Routes, scaled
from vsps.model.problem import MOST_SERVERS


class Need(NamedTuple):
    planned: int
    # Below this, it has to grow.
    wanted: int
    # It may not shrink below this, for the reason `kept_by`.
    keep: int
    kept_by: Reason
    # If set, its real load may be more than any of this says, and it may not shrink at all.
    doubt: Reason | None
    receiving: bool
    # The steady rise of its load, as a fraction each second.
    rise: float


class Needs:
    """`weights` are the routes in force once this cycle's changes are out."""

    def __init__(
        self, memory: Memory, outlook: Outlook, target: Plan, weights: Routes, goal: Routes, ready: Mapping[str, int]
    ) -> None:
        self._memory, self._outlook, self._target = memory, outlook, target
        self._seen, forecast, present = outlook.observation, outlook.forecast, outlook.present
        whole = dict.fromkeys(present.demand_rps, 1.0)
        planned = scaled(goal, forecast.planned_rps)

        def burden(routes: Routes) -> Burden:
            now = {c: {dc: w * forecast.careful_rps[c] for dc, w in split.items()} for c, split in routes.items()}
            return Burden(present, {c: widest(planned.get(c, {}), now.get(c, {})) for c in whole}, whole)

        self._occupied = with_draining(weights, memory)
        self._routed = burden(weights)
        self._draining = burden(self._occupied) if memory.old_routes else self._routed
        self._rise = Burden(present, goal, forecast.rise_per_second).load
        self._receiving = {
            dc for client, split in goal.items() if client in weights for dc in heavier_in(split, weights[client])
        }
        # Where a route has not been applied, the traffic is not leaving yet.
        self._not_leaving = {dc for client in self._seen.unapplied_routes for dc in self._occupied.get(client, ())}
        self._doubts = self._find_doubts(ready)

    def of(self, name: str, count: int, reported_rps: float | None) -> Need:
        present, limits = self._outlook.present, self._outlook.limits[name]
        planned = max(self._target.servers[name], limits.min_servers)
        routed, draining = self._routed.servers(name, count), self._draining.servers(name, count)
        busy = draining if name in self._receiving or name in self._not_leaving else routed
        if busy > max(planned, count):
            # A client near the edge of the SLA can need any number of servers; on its way out it gets a bounded one.
            busy = min(busy, 2 * present.servers_for(name, self._draining.load[name], 0.0, count) + 2)
        # "No count is enough" is no reason to order the most that there can be.
        busy = count if busy > MOST_SERVERS else busy
        reported = present.servers_for(name, reported_rps or 0.0, self._draining.reach.get(name, 0.0))
        kept_by = Reason.IN_USE
        if routed < draining >= reported:
            kept_by = Reason.ROUTE_UNAPPLIED if name in self._not_leaving else Reason.DRAINING
        load = self._routed.load.get(name)
        return Need(
            planned,
            min(max(planned, busy), limits.limit),
            max(planned, draining, reported),
            kept_by,
            self._doubts.get(name),
            name in self._receiving,
            self._rise.get(name, 0.0) / load if load else 0.0,
        )

    def _find_doubts(self, ready: Mapping[str, int]) -> dict[str, Reason]:
        seen, present = self._seen, self._outlook.present
        doubts: dict[str, Reason] = {}
        if present.redundancy:
            short = {dc for dc, servers in self._target.servers.items() if ready[dc] < servers}
            for usable in present.usable.values() if short else ():
                if not short.isdisjoint(usable):
                    doubts |= dict.fromkeys(usable, Reason.SPARES_NOT_READY)
        for client, rps in present.demand_rps.items():
            unrouted, stale = client not in self._memory.routes, client in seen.stale_clients
            anywhere = unrouted or any(not old.weights for old in self._memory.old_routes.get(client, ()))
            if not stale and not (anywhere and (rps or not unrouted)):
                continue
            reason = Reason.ROUTE_UNAPPLIED if unrouted or client in seen.unapplied_routes else Reason.DRAINING
            places = (seen.rtt_ms[client] or present.datacenters) if anywhere else self._occupied[client]
            doubts |= dict.fromkeys(places, Reason.STALE_DEMAND if stale else reason)
        return doubts
