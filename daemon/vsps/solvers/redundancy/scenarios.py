"""The normal state and each loss of a datacenter, routed by the kernel over one shared fleet."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from vsps.model.arrays import Floats, Ints, Mask
from vsps.model.plan import Failover, Flows, Plan
from vsps.solvers import tuning, work
from vsps.solvers.budget import Budget
from vsps.solvers.kernel.router import FLEXIBLE, LOST, Bottlenecks, Cooling, Router, unserved_penalty
from vsps.solvers.lp.highs import Program
from vsps.solvers.lp.network import Network


@dataclass
class Scenario:
    """`demand` is what must be served. `levels` serve it all when every facility left is at its limit."""

    lost: int | None
    demand: Floats
    levels: Ints


class Scenarios:
    """The first is the normal state. Each must serve as much as in the given plan, or more if more can be served."""

    def __init__(self, network: Network, plan: Plan, budget: Budget) -> None:
        self.network = network
        self._router = router = Router(network, unserved_penalty(network, plan.cost_per_hour), budget)
        self.fewest, self.limits = router.paid_for.copy(), router.limit.copy()
        # With a tariff this is only a typical price, which `surcharges` corrects.
        self.costs = network.typical_costs / network.typical_sizes
        servers = network.servers_of(plan)
        self._server_cost = network.server_cost(servers) or router.penalty * 1e-6
        efficient = router.efficient_levels(network.mean_servers(servers))
        router.ignore_traffic()
        self.all = [self._scenario(None, plan, efficient, budget.share(0.2))]
        for index, facility in enumerate(network.facilities):
            after = (plan.failover or {}).get(facility.name, plan)
            share = budget.share(min(0.5, 8 / (len(network.facilities) - index)))
            self.all.append(self._scenario(index, after, self.all[0].levels, share))

    def surcharges(self, servers: Floats, whole: bool = False) -> Floats:
        """By facility, what its servers beyond the fewest cost above `costs`."""
        added = np.zeros(len(servers))
        for index, facility in enumerate(self.network.facilities):
            if curve := facility.curve:
                count = servers[index : index + 1]
                cost = curve.whole(count.astype(np.int64)) if whole else curve.fractional(count)
                added[index] = cost[0] - self.costs[index] * (count[0] - facility.fewest)
        return added

    def fleet_cost(self, servers: Floats, whole: bool = False) -> float:
        """Beyond what is paid for in any case."""
        return float(self.costs @ (servers - self.fewest) + self.surcharges(servers, whole).sum())

    def add_fleet(self, program: Program, unit_cost: float, leeway: float = 1.0) -> tuple[Ints, Ints]:
        """Adds a column for each facility's count, and those of the offers that make it up. Returns both.

        Their objective is `fleet_cost` and `fleet_offset`, over `unit_cost`. `leeway` stretches the limits.
        """
        curves = [facility.curve for facility in self.network.facilities]
        costs = np.where([curve is None for curve in curves], self.costs / unit_cost, 0.0)
        servers = program.columns(len(curves), costs, self.fewest, self.limits * leeway)
        bought = [servers[:0]]
        for curve, column, limit in zip(curves, servers, self.limits, strict=True):
            if curve:
                row, offers = curve.buy(program, int(limit), 1 / unit_cost)
                program.put(row, column, 1 / leeway)
                bought.append(offers)
        return servers, np.concatenate(bought)

    @property
    def fleet_offset(self) -> float:
        return sum(each.curve.paid if each.curve else each.cost * each.fewest for each in self.network.facilities)

    def _scenario(self, lost: int | None, known: Plan | Failover, levels: Ints, budget: Budget) -> Scenario:
        network = self.network
        reachable = np.bincount(network.pair_client, network.pair_facility != lost, len(network.demand)) > 0
        unserved = np.array([known.unserved.get(client, 0.0) for client in network.clients])
        served = np.where(unserved < network.demand * (1 - 1e-9), network.demand - unserved, 0.0)
        scenario = Scenario(lost, served if lost is None else network.demand * reachable, levels)
        if self._short_rps(scenario, self.limits, self.limits, budget):
            self._adapt(scenario, self.limits, levels, tuning.SCENARIO_FIRST_EFFORT, 0, budget)
            if self._short_rps(scenario, self.limits, self.limits, budget):
                scenario.demand = scenario.demand - self._router.unserved_rps()
                scenario.demand[scenario.demand < 1e-8 * network.demand] = 0.0
                if scenario.demand.sum() < served.sum() - 1e-7 * unserved.sum() - 1e-9 * served.sum():
                    return Scenario(lost, served, np.maximum(network.levels_of(known.routes), 0))
        return scenario

    def linear(self, each_rps: Floats, budget: Budget) -> "Scenarios":
        """The same demands, where every facility reaches all its clients and a server carries `each_rps`."""
        relaxed, widest = copy(self), np.array([facility.levels - 1 for facility in self.network.facilities])
        relaxed.all = [replace(scenario, levels=widest) for scenario in self.all]
        relaxed._router = Router(self.network, self._router.penalty, budget)
        relaxed._router.set_linear(each_rps)
        relaxed._router.ignore_traffic()
        return relaxed

    def _short_rps(self, scenario: Scenario, paid_for: Floats, limits: Floats, budget: Budget) -> float:
        """Solves the scenario, and returns what is left unserved beyond rounding."""
        router = self._router
        router.demand[:], router.paid_for[:] = scenario.demand, paid_for
        router.limit[:] = limits
        if scenario.lost is not None:
            router.limit[scenario.lost] = LOST
        router.solve(scenario.levels, FLEXIBLE, budget)
        unserved = router.unserved_rps()
        return float(unserved[unserved > 1e-8 * scenario.demand].sum())

    def adapt(self, servers: Floats, seed: int, budget: Budget) -> None:
        """Moves each scenario's reaches so that it needs the least beyond this fleet."""
        for number, scenario in enumerate(self.all):
            effort = 1 if number else max(1, len(self.all) // 8)
            share = budget.share(effort / (len(self.all) - number + effort - 1))
            with self._router.traffic_priced(scenario.lost is None):
                self._adapt(scenario, servers, self.all[0].levels, effort, seed, share)

    def enough(self, servers: Floats, budget: Budget) -> Floats:
        """This fleet, with what each scenario in turn has to add to it."""
        for scenario in self.all:
            self._short_rps(scenario, servers, self.limits, budget)
            servers = np.clip(self._router.bottlenecks().needed_servers, servers, self.limits)
        return servers

    def _adapt(self, scenario: Scenario, servers: Floats, normal: Ints, effort: int, seed: int, budget: Budget) -> None:
        """Leaves no more unserved than before."""
        short_rps = self._short_rps(scenario, servers, self.limits, budget)
        hot, cold = (self._server_cost * share for share in tuning.SCENARIO_TEMPERATURE)
        cooling = Cooling(effort * tuning.SCENARIO_STEPS_PER_PAIR * len(self.network.pair_client), (hot, cold))
        found = self._router.anneal(cooling, budget.seed + seed, budget).levels
        # Sharing the normal reaches far from the loss makes the step from one scenario to the next short.
        near = self._neighbours(scenario.lost) | (self._router.bottlenecks().needed_servers > servers * 0.999)
        for levels in (np.where(near, found, normal), found, scenario.levels):
            scenario.levels = levels
            if self._short_rps(scenario, servers, self.limits, budget) <= short_rps * (1 + 1e-9):
                return

    def _neighbours(self, lost: int | None) -> Mask:
        """The facilities that share a client with the lost one; all, in the normal state."""
        network = self.network
        shared = np.full(len(network.clients), lost is None)
        if lost is not None:
            shared[network.facilities[lost].clients] = True
        return np.logical_or.reduceat(shared[network.pair_client], network.first_pair[:-1])

    def bottlenecks(self, servers: Floats, enough: Floats, budget: Budget) -> Iterator[tuple[int, Bottlenecks]]:
        """Each scenario in which this fleet falls short, by number.

        Capacity is taken as linear between this fleet and one that is `enough`.
        """
        router = self._router
        router.reference[:] = enough
        self._short_rps(self.all[0], servers, servers, budget)
        router.remember()
        for number, scenario in enumerate(self.all):
            budget.charge(work.lp_start(0))
            if self._short_rps(scenario, servers, servers, budget):
                yield number, router.bottlenecks()
            router.undo()

    def best_rates_rps(self) -> Floats:
        """For each pair, the most that a server carries if it reaches no farther than that client."""
        return self._router.best_rates_rps()

    def traffic_cost(self, servers: Floats, budget: Budget) -> float:
        """Of the cheapest normal routes over this fleet, above each client's cheapest."""
        with self._router.traffic_priced(True):
            self._short_rps(self.all[0], servers, servers, budget)
            return float(self._router.flows() @ self.network.pair_cost)

    def routes(self, servers: Floats, budget: Budget) -> dict[str | None, Flows]:
        """By lost datacenter. A loss disturbs the normal routes only as far out as it has to."""
        network, router, normal = self.network, self._router, self.all[0]
        with router.traffic_priced(True, prefer_near=True):
            servers = self._fit(normal, servers, budget)
        flows = router.flows()
        routes: dict[str | None, Flows] = {None: network.routes_of(flows)}
        router.remember()
        for scenario in self.all[1:]:
            assert scenario.lost is not None
            servers = self._fit(self._near_normal(scenario, servers, budget), servers, budget)
            after = router.flows()
            moved = np.bincount(network.pair_client, after != flows, len(network.demand)) > 0
            emptied: Flows = {network.clients[client]: {} for client in np.flatnonzero(moved).tolist()}
            changed = network.routes_of(after * moved[network.pair_client])
            routes[network.facilities[scenario.lost].name] = routes[None] | emptied | changed
            router.undo()
            budget.charge(work.plan_pass(network.problem))
        return routes

    def _fit(self, scenario: Scenario, servers: Floats, budget: Budget) -> Floats:
        """Routes the scenario over this fleet, grown if it has to be."""
        self._router.make_exact(scenario.levels, servers.astype(np.int64))
        if not self._short_rps(scenario, servers, servers, budget):
            return servers
        self._short_rps(scenario, servers, self.limits, budget)
        return np.clip(np.ceil(self._router.bottlenecks().needed_servers - 1e-9), servers, self.limits)

    def _near_normal(self, scenario: Scenario, servers: Floats, budget: Budget) -> Scenario:
        """The scenario with the normal reaches, except around the bottlenecks that those would leave."""
        network, normal = self.network, self.all[0].levels
        own = np.zeros(len(normal), dtype=bool)
        while True:
            mixed = Scenario(scenario.lost, scenario.demand, np.where(own, scenario.levels, normal))
            if own.all() or not self._short_rps(mixed, servers, servers, budget):
                return mixed
            trapped = self._router.trapped()
            around = np.bincount(network.pair_facility, trapped[network.pair_client], len(own)) > 0
            own |= around if (around & ~own).any() else True
