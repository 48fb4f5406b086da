"""A plan under construction, for the greedy solvers and their repairs."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping
from copy import copy
from itertools import accumulate

from vsps.model.capacity import has_economies_of_scale
from vsps.model.loads import Loads
from vsps.model.plan import DUST, Flows, Plan, plan_for
from vsps.model.problem import MOST_SERVERS, Problem
from vsps.model.tariff import Tariff
from vsps.model.units import require_units
from vsps.solvers import tuning


class Packing:
    """A client's split is replaced, never changed, so packings and plans can share the splits that they agree on."""

    def __init__(self, problem: Problem) -> None:
        require_units(problem)
        self.problem = problem
        # Reserved servers count as spare capacity; the finished plan runs only those that it uses.
        self.servers = {name: dc.paid_for for name, dc in problem.datacenters.items()}
        self.limits = {name: dc.limit for name, dc in problem.datacenters.items()}
        self.loads = Loads(problem, problem.usable)
        self.routes: Flows = {client: {} for client in problem.demand_rps}
        self._members: dict[str, dict[str, float]] = {dc: {} for dc in problem.datacenters}
        self._choices = dict(problem.usable)
        self._least_ratio = {name: dc.least_cost_per_rps for name, dc in problem.datacenters.items()}
        # By datacenter and count, under a tariff: the outlay for that count, and for one more.
        self._next_unit: dict[tuple[str, int], tuple[float, float]] = {}
        self._maybe_short = set(problem.demand_rps)
        self._traffic_billed = True

    def plan(self) -> Plan:
        return plan_for(self.problem, self.routes, self.servers)

    def without(self, lost: str, servers: Mapping[str, int]) -> "Packing":
        """A copy that has lost a datacenter and the traffic to it, and has these servers for free."""
        left = copy(self)
        left.servers = {dc: max(count, servers[dc]) for dc, count in self.servers.items()} | {lost: 0}
        left.limits = self.limits | {lost: 0}
        left.loads = self.loads.copy()
        left.routes, left._choices = dict(self.routes), dict(self._choices)
        left._members = {dc: dict(members) for dc, members in self._members.items()}
        left._maybe_short, left._least_ratio = set(self._maybe_short), dict(self._least_ratio)
        # Only the normal routes' traffic is on the bill.
        left._traffic_billed = False
        left.adopt({client: self.routes[client] for client in self._members[lost]})
        return left

    def add(self, client: str, dc: str, rps: float) -> None:
        split = self.routes[client]
        self.routes[client] = {**split, dc: split.get(dc, 0.0) + rps}
        self.loads.add(client, dc, rps)
        self._members[dc][client] = self.problem.usable[client][dc]

    def adopt(self, routes: Flows) -> None:
        """Give these clients these routes, as far as each datacenter's limit allows, nearest clients first."""
        usable, members, limits = self.problem.usable, self._members, self.limits
        touched: dict[str, None] = {}
        for client, split in routes.items():
            if client not in usable:
                continue
            for dc in self.routes[client]:
                del members[dc][client]
                touched[dc] = None
            rtts = usable[client]
            kept = {dc: rps for dc, rps in split.items() if rps > 0 and dc in rtts and limits[dc]}
            self.routes[client] = split if len(kept) == len(split) else kept
            for dc in kept:
                members[dc][client] = rtts[dc]
                touched[dc] = None
            if self.missing_rps(client):
                self._maybe_short.add(client)
            else:
                self._maybe_short.discard(client)
        for dc in touched:
            self._recount(dc)
            if not self.loads.fits(dc, self.servers[dc]):
                if not self.loads.fits(dc, limits[dc]):
                    self._trim(dc)
                self.grow(dc)

    def grow(self, dc: str) -> None:
        """Add the servers that a datacenter's load needs."""
        self._buy(dc, max(self.servers[dc], self.loads.servers(dc, self.servers[dc])))

    def _buy(self, dc: str, count: int) -> None:
        datacenter = self.problem.datacenters[dc]
        if tariff := datacenter.tariff:
            # Its price rises, and its reach only grows. Knowing both spares most of the offers that would lose.
            each_rps = self.problem.capacity_rps(dc, MOST_SERVERS, self.loads.reach_ms.get(dc, 0.0)) / MOST_SERVERS
            if datacenter.least_cost_per_rps and each_rps:
                self._least_ratio[dc] = tariff.price_beyond(count) / each_rps
        self.servers[dc] = count

    def short_clients(self) -> list[str]:
        """Those with demand still to place, in the problem's order."""
        self._maybe_short = set(filter(self.missing_rps, self._maybe_short))
        return list(filter(self._maybe_short.__contains__, self.routes)) if self._maybe_short else []

    def nearest(self, client: str) -> str | None:
        return next(filter(self.limits.__getitem__, self.problem.usable[client]), None)

    def missing_rps(self, client: str) -> float:
        demand = self.problem.demand_rps[client]
        missing = demand - sum(self.routes[client].values())
        return missing if missing > demand * DUST else 0.0

    def place(self, client: str) -> bool:
        """Joint's step for one client: use spare capacity first, then the best ratio of cost to demand."""
        choices = self._choices[client]
        if not (self._traffic_billed and self.problem.kb_per_request.get(client)):
            return self._place_among(client, choices)
        # Spare capacity is not worth having where the traffic alone costs more than servers and traffic elsewhere.
        traffic = {dc: self.problem.traffic_cost(client, dc) for dc in choices}
        growing = (dc for dc in choices if self.servers[dc] < self.limits[dc])
        most = min((traffic[dc] + self._least_ratio[dc] for dc in growing), default=math.inf)
        choices = {dc: choices[dc] for dc in sorted(choices, key=traffic.__getitem__)}
        cheap = {dc: rtt for dc, rtt in choices.items() if traffic[dc] <= most}
        return self._place_among(client, cheap) or self._place_among(client, choices)

    def _place_among(self, client: str, choices: Mapping[str, float]) -> bool:
        missing = self.missing_rps(client)
        dust = self.problem.demand_rps[client] * DUST
        for dc, rtt in choices.items():
            if missing <= dust:
                return True
            # Capacity at the present reach is cached, so this cheap test skips most full datacenters.
            if self.servers[dc] and self.loads.room_rps(dc, self.servers[dc], 0.0) > dust:
                taken = min(missing, self.loads.room_rps(dc, self.servers[dc], rtt))
                if taken > dust:
                    self.add(client, dc, taken)
                    missing -= taken
        while missing > dust:
            offer = self._best_offer(client, choices, missing, dust)
            if offer is None:
                return False
            dc, count, taken = offer
            self.add(client, dc, taken)
            self._buy(dc, count)
            missing -= taken
        return True

    def place_all(self, most_evictions: float = math.inf) -> None:
        """Place what is missing, largest client first, and back out of dead ends.

        A client that finds no room evicts visitors: clients whose nearest datacenter is another one.
        An evicted client may not return there, so the loop ends. It serves everyone if nearest-DC routing would.
        """
        demand = self.problem.demand_rps
        largest_first = sorted(self.short_clients(), key=demand.__getitem__, reverse=True)
        stuck = deque(c for c in largest_first if not self.place(c))
        while stuck and most_evictions:
            client = stuck.popleft()
            while not self.place(client) and most_evictions and (visitor := self._evict_for(client)):
                stuck.append(visitor)
                most_evictions -= 1
        for client in stuck:
            self.place(client)

    def _best_offer(
        self, client: str, choices: Mapping[str, float], missing: float, dust: float
    ) -> tuple[str, int, float] | None:
        best, best_ratio = None, math.inf
        tariffs_left = max(tuning.PACKING_LEAST_TARIFFS, tuning.PACKING_TARIFFS // len(self.routes))
        for dc in sorted(choices, key=self._least_ratio.__getitem__):
            if self._least_ratio[dc] >= best_ratio or not tariffs_left:
                break
            datacenter, now, rtt = self.problem.datacenters[dc], self.servers[dc], choices[dc]
            traffic = self.problem.traffic_cost(client, dc) if self._traffic_billed else 0.0
            if now >= self.limits[dc]:
                continue
            if datacenter.tariff:
                count, taken, ratio = self._offer_along(datacenter.tariff, dc, rtt, missing, dust, best_ratio)
                if ratio + traffic < best_ratio:
                    best, best_ratio = (dc, count, taken), ratio + traffic
                # The order knows nothing of traffic.
                tariffs_left -= bool(taken and not traffic)
                continue
            if datacenter.cost_per_hour / missing + traffic >= best_ratio:
                continue
            load, reach = self.loads.load_rps.get(dc, 0.0), self.loads.reach_ms.get(dc, 0.0)
            enough = self.problem.servers_for(dc, load + missing, max(rtt, reach), now + 1)
            most = max(now + 1, min(enough, datacenter.limit))
            # With economies of scale the ratio improves with each server but the last, part-used one.
            fewest = max(now + 1, most - 1) if has_economies_of_scale(datacenter.capacity) else now + 1
            for count in range(most, fewest - 1, -1):
                taken = missing if count >= enough else self.loads.room_rps(dc, count, rtt)
                if taken > dust and (ratio := (count - now) * datacenter.cost_per_hour / taken + traffic) < best_ratio:
                    best, best_ratio = (dc, count, taken), ratio
        return best

    def _offer_along(
        self, tariff: Tariff, dc: str, rtt: float, missing: float, dust: float, to_beat: float
    ) -> tuple[int, float, float]:
        """The count with the best ratio of cost to demand, the req/s that it takes, and that ratio.

        Prices rise, so the ratio falls only while the first servers' economies of scale outweigh that.
        """
        problem, now = self.problem, self.servers[dc]
        if (dc, now) not in self._next_unit:
            self._next_unit[dc, now] = _outlay(tariff, now, now), _outlay(tariff, now, now + 1)
        paid, with_next = self._next_unit[dc, now]
        least, best = with_next - paid, (now, 0.0, math.inf)
        # Most clients need less than one unit, so its price often decides before any capacity is worked out.
        if least / missing >= to_beat:
            return now + 1, missing, math.inf
        load, reach = self.loads.load_rps.get(dc, 0.0), max(rtt, self.loads.reach_ms.get(dc, 0.0))
        if problem.capacity_rps(dc, now + 1, reach) >= load + missing:
            return now + 1, missing, least / missing
        enough = problem.servers_for(dc, load + missing, reach, now + 1)
        most = max(now + 1, min(enough, self.limits[dc]))
        for count in (*tariff.stops(now, most), most):
            taken = missing if count >= enough else problem.capacity_rps(dc, count, reach) - load
            if taken > dust:
                if (ratio := (_outlay(tariff, now, count) - paid) / taken) > best[2] * (1 + 1e-9):
                    break
                best = count, taken, ratio
        return best

    def _evict_for(self, client: str) -> str | None:
        for dc in self._choices[client]:
            members = self._members[dc]
            farthest_first = sorted(zip(members.values(), members, strict=True), reverse=True)
            visitor = next((c for _, c in farthest_first if c != client and self.nearest(c) != dc), None)
            if visitor is not None:
                self._take_off(visitor, dc)
                self._recount(dc)
                self._choices[visitor] = {d: rtt for d, rtt in self._choices[visitor].items() if d != dc}
                return visitor
        return None

    def _take_off(self, client: str, dc: str) -> None:
        del self._members[dc][client]
        self.routes[client] = {d: rps for d, rps in self.routes[client].items() if d != dc}
        self._maybe_short.add(client)

    def _recount(self, dc: str) -> None:
        members, routes = self._members[dc], self.routes
        self.loads.load_rps[dc] = sum([routes[client][dc] for client in members])
        self.loads.reach_ms[dc] = max(members.values(), default=0.0)

    def _trim(self, dc: str) -> None:
        """Keep the nearest clients that fit within the datacenter's limit."""
        members, loads, limit = self._members[dc], self.loads, self.limits[dc]
        order = sorted(zip(members.values(), members, strict=True))
        # The load ahead of each client rises and its capacity falls, so few capacities need to be worked out.
        ahead = list(accumulate((self.routes[client][dc] for _, client in order), initial=0.0))

        def room_rps(place: int) -> float:
            return self.problem.capacity_rps(dc, limit, order[place][0]) - ahead[place]

        kept = bisect_left(range(len(order)), True, key=lambda k: self.routes[order[k][1]][dc] > room_rps(k))
        loads.load_rps[dc], loads.reach_ms[dc] = ahead[kept], order[kept - 1][0] if kept else 0.0
        for _, client in order[kept:]:
            self._take_off(client, dc)
        if kept < len(order) and (room := room_rps(kept)) > 0:
            self.add(order[kept][1], dc, room)


def _outlay(tariff: Tariff, now: int, count: int) -> float:
    """In a small fleet the unused part of a large server counts half, since a later client may or may not fill it."""
    cost = tariff.fractional_cost(count)
    return (cost + tariff.mix(count).cost) / 2 if now <= tuning.PACKING_WHOLE_SERVERS * tariff.largest_size else cost


def refit(problem: Problem, routes: Flows, most_evictions: float = math.inf) -> Plan:
    """Keep these routes where the limits allow, and place the rest as Joint would."""
    plan = None
    if all(dc in problem.usable.get(client, ()) for client, split in routes.items() for dc in split):
        plan = plan_for(problem, routes)
    if plan and not plan.unserved and all(plan.servers[n] <= dc.limit for n, dc in problem.datacenters.items()):
        return plan
    packing = Packing(problem)
    packing.adopt(routes)
    packing.place_all(most_evictions)
    return packing.plan()
