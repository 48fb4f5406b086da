"""What the largest likely loss of spot would cost users: one pool, with those that are usually lost along with it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from vsps.control.choose import MOST_EVICTIONS
from vsps.control.step import Decision
from vsps.control.track.fleet import units_of, usable_servers
from vsps.inputs.payloads import Payload
from vsps.model.loads import Loads
from vsps.model.plan import Flows
from vsps.model.problem import Problem, datacenter_of
from vsps.model.weights import flows_of, routing_of
from vsps.model.wording import duration, some
from vsps.solvers import work
from vsps.solvers.budget import Budget
from vsps.solvers.packing import refit
from vsps.solvers.shortage import serve_most

# For the search for better routes: seconds of counted work in one cycle, the gap that is good enough, and rounds.
_SEARCH = 0.03, 0.02, 1
# Share of all requests. Less is rounding.
_NEGLIGIBLE = 1e-6


class _Loss(NamedTuple):
    # The first takes the others along.
    pools: list[str]
    # By datacenter: the units that remain where some are lost. Then all units that go.
    left: dict[str, int]
    units: float
    per_hour: float


def largest_loss(decision: Decision) -> Payload | None:
    """None while no spot server is ready. Its share includes what is unserved now, and errs on the high side."""
    situation = decision.situation
    if not (losses := _likely_losses(decision)):
        return None
    traffic, demand_rps = _Traffic(decision), sum(situation.observation.demand_rps.values()) or 1.0
    quick = [(traffic.after_moves(loss.left), loss) for loss in losses]
    worst, budget = (-1.0, losses[0]), Budget.of_work(*_SEARCH)
    # A search can only lower a figure, so it is needed only for those above the worst so far.
    for rps, loss in sorted(quick, key=lambda each: (each[0], each[1].units), reverse=True):
        if rps <= worst[0]:
            break
        if rps > _NEGLIGIBLE * demand_rps and not budget.spent:
            rps = min(rps, traffic.after_search(loss.left, budget))
        worst = (rps, loss) if rps > worst[0] else worst
    share, loss = worst[0] / demand_rps, worst[1]
    if share <= _NEGLIGIBLE:
        share, loss = 0.0, max(losses, key=lambda loss: (traffic.excess_rps(loss.left), loss.units))
    figures = {
        "pools": loss.pools,
        "servers": sum(situation.observation.all_states[key].ready for key in loss.pools),
        "displaced_share": traffic.excess_rps(loss.left) / demand_rps,
        "unserved_share": share,
        "seconds": situation.estimates.pools.recovery_seconds,
        "per_hour": loss.per_hour,
    }
    return figures | {"text": _in_words(figures)}


def _likely_losses(decision: Decision) -> list[_Loss]:
    seen, fleet, found = decision.situation.observation, decision.situation.fleet, decision.situation.estimates.pools
    states = {key: state for key, state in seen.pool_states.items() if datacenter_of(key) in seen.states}
    ready = {key: usable_servers(fleet.datacenters[key], s) for key, s in states.items() if key in found.companions}
    losses: dict[frozenset[str], _Loss] = {}
    for key in sorted(filter(ready.get, ready), key=found.losses_per_hour.__getitem__, reverse=True):
        pools = [key, *filter(ready.get, found.companions[key])]
        hit = {datacenter_of(each) for each in pools}
        sizes = {dc: {k: size for k, size in fleet.sizes[dc].items() if k not in pools} for dc in sorted(hit)}
        left = {dc: units_of(dc, sizes, fleet.datacenters, seen, usable_servers) for dc in sizes}
        units = sum(ready[each] * fleet.sizes[datacenter_of(each)][each] for each in pools)
        losses.setdefault(frozenset(pools), _Loss(pools, left, units, found.losses_per_hour[key]))
    return list(losses.values())


class _Traffic:
    """Present demand on the routes that are decided. Each method takes the units that a loss leaves."""

    def __init__(self, decision: Decision) -> None:
        self._problem, self._ready = decision.situation.unlimited, decision.ready
        decided, planned = decision.memory.routing, decision.target.routes
        # A client has no route yet in a pause from the start.
        routing = decided | routing_of({client: split for client, split in planned.items() if client not in decided})
        usable, flows = self._problem.usable, flows_of(routing, self._problem.demand_rps)
        self._flows = {c: {dc: rps for dc, rps in split.items() if dc in usable[c]} for c, split in flows.items()}
        self._loads = loads = Loads(self._problem, usable, self._flows)
        # What is not served even now: for want of a route within the SLA, and of room.
        self._unrouted_rps = max(sum(self._problem.demand_rps.values()) - sum(loads.load_rps.values()), 0.0)
        self._short = {dc: rps for dc in loads.load_rps if (rps := self._excess_rps(dc, self._ready.get(dc, 0)))}
        self._clients: dict[str, list[str]] = {dc: [] for dc in self._problem.datacenters}
        for client, split in self._flows.items():
            for dc in split:
                self._clients[dc].append(client)

    def excess_rps(self, left: Mapping[str, int]) -> float:
        return sum(self._excess_rps(dc, units) for dc, units in left.items())

    def _excess_rps(self, dc: str, units: int) -> float:
        return max(-self._loads.room_rps(dc, units), 0.0)

    def _unserved_elsewhere(self, datacenters: Collection[str]) -> float:
        return self._unrouted_rps + sum(rps for dc, rps in self._short.items() if dc not in datacenters)

    def after_moves(self, left: Mapping[str, int]) -> float:
        """The req/s that find no room if only the excess moves, each client's to its nearest spare servers."""
        loads, usable, unserved_rps = self._loads.copy(), self._problem.usable, self._unserved_elsewhere(left)
        full = set(left)
        for dc, units in left.items():
            excess = self._excess_rps(dc, units)
            for client in self._clients[dc]:
                movable = self._flows[client][dc]
                for other, rtt in usable[client].items():
                    if min(excess, movable) <= 0:
                        break
                    if other in full or not (servers := self._ready.get(other)):
                        continue
                    if (rps := min(excess, movable, room := loads.room_rps(other, servers, rtt))) > 0:
                        loads.add(client, other, rps)
                        excess, movable = excess - rps, movable - rps
                    if rps == room and rtt <= loads.reach_ms.get(other, 0.0):
                        full.add(other)
            unserved_rps += excess
        return unserved_rps

    def after_search(self, left: Mapping[str, int], budget: Budget) -> float:
        """The same if other clients make room, as in a failover. Only those near the loss are looked at."""
        near = self._around(self._around(left))
        clients = dict.fromkeys(client for dc in near for client in self._clients[dc])
        flows: Flows = {c: {dc: rps for dc, rps in self._flows[c].items() if dc in near} for c in clients}
        whole = self._problem
        datacenters = {dc: whole.datacenters[dc] for dc in near}
        part = Problem(whole.sla_ms, datacenters, {c: sum(split.values()) for c, split in flows.items()}, whole.usable)
        fleet = part.with_fleet({**self._ready, **left})
        budget.charge(work.setup(fleet))
        plan = serve_most(fleet, refit(fleet, flows, MOST_EVICTIONS), budget)
        return sum(plan.unserved.values()) + self._unserved_elsewhere(near)

    def _around(self, datacenters: Collection[str]) -> dict[str, None]:
        """Those, and all that their clients could use."""
        usable = self._problem.usable
        others = (other for dc in datacenters for client in self._clients[dc] for other in usable[client])
        return dict.fromkeys([*datacenters, *others])


def _in_words(loss: Payload) -> str:
    first, *others = loss["pools"]
    what = f"{first}{f' with {some(others, 3)}' if others else ''}"
    often = f"about once in {duration(3600 / loss['per_hour'])}"
    if loss["unserved_share"]:
        harm = (
            f"{_percent(loss['unserved_share'])} of requests could not be served within the SLA "
            f"for about {duration(loss['seconds'])}, until other servers have booted"
        )
    elif loss["displaced_share"]:
        harm = (
            f"{_percent(loss['displaced_share'])} of requests would have to move, and spare servers have room for them"
        )
    else:
        harm = "The servers that remain there would carry all requests"
    return f"{what} ({loss['servers']:,} ready), {often}. {harm}."


def _percent(share: float) -> str:
    """Two digits, so that a small share never reads as none."""
    return f"{float(f'{100 * share:.2g}'):g}%"
