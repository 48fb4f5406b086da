"""A plan under construction, for the greedy solvers and their repairs."""

import math
from collections import deque
from collections.abc import Mapping

from vsps.model.capacity import has_economies_of_scale
from vsps.model.loads import Loads
from vsps.model.plan import DUST, Flows, Plan, plan_for
from vsps.model.problem import Problem


class Packing:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # Reserved servers count as spare capacity; the finished plan runs only those that it uses.
        self.servers = {name: dc.paid_for for name, dc in problem.datacenters.items()}
        self.loads = Loads(problem, problem.usable)
        self.routes: Flows = {client: {} for client in problem.demand_rps}
        self._members: dict[str, dict[str, float]] = {dc: {} for dc in problem.datacenters}
        self._choices = dict(problem.usable)
        self._least_ratio = {name: dc.least_cost_per_rps for name, dc in problem.datacenters.items()}

    def plan(self) -> Plan:
        return plan_for(self.problem, self.routes, self.servers)

    def add(self, client: str, dc: str, rps: float) -> None:
        split = self.routes[client]
        split[dc] = split.get(dc, 0.0) + rps
        self.loads.add(client, dc, rps)
        self._members[dc][client] = self.problem.usable[client][dc]

    def adopt(self, routes: Flows) -> None:
        """Take over as much of these routes as each datacenter's limit allows, nearest clients first."""
        usable = self.problem.usable
        wanted: dict[str, list[tuple[float, str, float]]] = {}
        for client, split in routes.items():
            for dc, rps in split.items():
                if rps > 0 and dc in usable.get(client, ()):
                    wanted.setdefault(dc, []).append((usable[client][dc], client, rps))
        for dc, arrivals in wanted.items():
            limit = self.problem.datacenters[dc].limit
            all_fit = self.loads.room_rps(dc, limit, max(arrivals)[0]) >= sum(rps for _, _, rps in arrivals)
            for rtt, client, rps in sorted(arrivals):
                taken = rps if all_fit else min(rps, self.loads.room_rps(dc, limit, rtt))
                if taken > 0:
                    self.add(client, dc, taken)
            self._resize(dc)

    def missing_rps(self, client: str) -> float:
        demand = self.problem.demand_rps[client]
        missing = demand - sum(self.routes[client].values())
        return missing if missing > demand * DUST else 0.0

    def place(self, client: str) -> bool:
        """Joint's step for one client: use spare capacity first, then the best ratio of cost to demand."""
        choices = self._choices[client]
        if not self.problem.kb_per_request.get(client):
            return self._place_among(client, choices)
        # Spare capacity is not worth having where the traffic alone costs more than servers and traffic elsewhere.
        traffic = {dc: self.problem.traffic_cost(client, dc) for dc in choices}
        growing = (dc for dc in choices if self.servers[dc] < self.problem.datacenters[dc].limit)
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
            dc, self.servers[dc], taken = offer
            self.add(client, dc, taken)
            missing -= taken
        return True

    def place_all(self, evict: bool = True) -> None:
        """Place what is missing, largest client first, and back out of dead ends.

        A client that finds no room evicts visitors: clients whose nearest datacenter is another one.
        An evicted client may not return there, so the loop ends. It serves everyone if nearest-DC routing would.
        """
        demand = self.problem.demand_rps
        stuck = deque(c for c in sorted(demand, key=demand.__getitem__, reverse=True) if not self.place(c))
        while stuck and evict:
            client = stuck.popleft()
            while not self.place(client) and (visitor := self._evict_for(client)):
                stuck.append(visitor)

    def _best_offer(
        self, client: str, choices: Mapping[str, float], missing: float, dust: float
    ) -> tuple[str, int, float] | None:
        best, best_ratio = None, math.inf
        for dc in sorted(choices, key=self._least_ratio.__getitem__):
            if self._least_ratio[dc] >= best_ratio:
                break
            datacenter, now, rtt = self.problem.datacenters[dc], self.servers[dc], choices[dc]
            traffic = self.problem.traffic_cost(client, dc)
            if now >= datacenter.limit or datacenter.cost_per_hour / missing + traffic >= best_ratio:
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

    def _evict_for(self, client: str) -> str | None:
        usable = self.problem.usable
        for dc in self._choices[client]:
            members = self._members[dc]
            visitors = [c for c in members if c != client and next(iter(usable[c])) != dc]
            if visitors:
                visitor = max(visitors, key=members.__getitem__)
                del members[visitor]
                self.loads.load_rps[dc] = max(0.0, self.loads.load_rps[dc] - self.routes[visitor].pop(dc))
                self.loads.reach_ms[dc] = max(members.values(), default=0.0)
                self._choices[visitor] = {d: rtt for d, rtt in self._choices[visitor].items() if d != dc}
                return visitor
        return None

    def _resize(self, dc: str) -> None:
        needed = self.loads.servers(dc, self.servers[dc])
        self.servers[dc] = max(needed, self.problem.datacenters[dc].paid_for)


def refit(problem: Problem, routes: Flows, evict: bool = True) -> Plan:
    """Keep these routes where the limits allow, and place the rest as Joint would."""
    plan = None
    if all(dc in problem.usable.get(client, ()) for client, split in routes.items() for dc in split):
        plan = plan_for(problem, routes)
    if plan and not plan.unserved and all(plan.servers[n] <= dc.limit for n, dc in problem.datacenters.items()):
        return plan
    packing = Packing(problem)
    packing.adopt(routes)
    packing.place_all(evict)
    return packing.plan()
