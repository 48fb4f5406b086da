"""VSPS-MILP, the exact formulation, through PuLP and HiGHS.

The paper has one binary for each reach and server count. Here a run of counts over which capacity
is exactly linear shares one binary and one integer: the same plans, from a far smaller model.
"""

import math
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pulp

from vsps.model.bill import bill_of
from vsps.model.plan import Flows, Plan, best_of, plan_for
from vsps.model.problem import LOAD_TOLERANCE, Problem
from vsps.model.tariff import UNIT_TOLERANCE
from vsps.solvers import tuning
from vsps.solvers.bound.reduced_costs import cost_step, rounded_up
from vsps.solvers.bound.restricted_mip import Option, options_for
from vsps.solvers.budget import Budget, SolverError
from vsps.solvers.lp.network import Facility, Network
from vsps.solvers.paper.joint import joint
from vsps.solvers.redundancy.failover import combine, protect
from vsps.solvers.shortage import reason


def milp(problem: Problem, budget: Budget) -> Plan:
    if budget.work is not None:
        raise SolverError("milp: it needs a time limit, because a work budget cannot bound the exact model")
    networks: dict[str | None, Network] = {None: Network(problem)}
    if problem.redundancy:
        networks |= {facility.name: Network(problem.without(facility.name)) for facility in networks[None].facilities}
    _refuse_if_too_large(networks[None], len(networks))
    greedy = protect(problem, joint(problem, budget), replace(budget.share(0.1), rounds=1))
    tight = any(
        client in after.unserved
        for lost, network in networks.items()
        for after in [(greedy.failover or {}).get(lost or "", greedy)]
        for client in network.clients
    )
    model = _Model(problem, networks, tight, budget)
    settled = True
    # The objectives in order: least unserved now, least unserved after a failure, least cost.
    for short in filter(None, [model.short[0], pulp.lpSum(model.short[1:])]):
        settled &= model.minimise(short, budget.share(0.4))[0]
        model.program += short <= pulp.value(short) * (1 + 1e-8) + 1e-9
    optimal, bound = model.minimise(model.cost, budget)
    bound += model.offset
    routes = model.routes()
    plan = combine(problem, routes) if problem.redundancy else plan_for(problem, routes[None])
    if optimal and greedy.unserved == plan.unserved:
        # At extreme ratios of demand, rounding can cost HiGHS's plan a server that the greedy one does not need.
        plan = best_of([plan, greedy])
    closed = optimal and plan.cost_per_hour <= bound * (1 + 1e-7)
    bound = plan.cost_per_hour if closed else min(rounded_up(bound, cost_step(problem)), plan.cost_per_hour)
    reasons = {client: reason(problem, client, settled) for client in plan.unserved}
    return replace(plan, lower_bound=bound if settled else None, unserved_reasons=reasons)


def _refuse_if_too_large(network: Network, copies: int) -> None:
    size = 0
    for facility in network.facilities:
        for level in range(facility.levels):
            low, high = facility.fewest_open, facility.most_useful(level)
            first, middle, last = (facility.capacity(level, m) for m in ((low + high) // 2, high - 1, high))
            straight = math.isclose(last - first, (last - middle) * (high - (low + high) // 2), rel_tol=1e-11)
            size += copies * (2 if straight else high - low)
            if size > tuning.MILP_MAX_OPTIONS:
                raise SolverError(
                    f"milp: the exact model needs more than {tuning.MILP_MAX_OPTIONS:,} choices of reach and server "
                    "count, which would not fit in memory. The solver `auto` handles this size and reports its gap."
                )


class _Model:
    def __init__(self, problem: Problem, networks: dict[str | None, Network], tight: bool, budget: Budget) -> None:
        self.program, self._networks, self._names = pulp.LpProblem("vsps", pulp.LpMinimize), networks, count()
        # Reserved servers cost the same whether they run or not; the finished plan runs only those that it uses.
        self._servers = {
            name: self._variable(dc.paid_for, dc.max_servers, pulp.LpInteger)
            for name, dc in problem.datacenters.items()
        }
        dcs = {name: dc for name, dc in problem.datacenters.items() if not dc.tariff}
        self.cost = pulp.lpSum(dc.cost_per_hour * self._servers[name] for name, dc in dcs.items())
        # HiGHS's bound would leave out a constant in the objective, so this is kept apart.
        paid_for = {name: dc.paid_for for name, dc in problem.datacenters.items()}
        self.offset = bill_of(problem, paid_for, {}).total - sum(dc.cost_per_hour * dc.paid_for for dc in dcs.values())
        for facility in networks[None].facilities:
            self._add_offers(facility)
        # Allow half of the load tolerance for rounding. In overload allow none: HiGHS would use it to serve more.
        self._leeway = 1.0 if tight else 1 - LOAD_TOLERANCE / 2
        self.short: list[Any] = []
        self._shares: dict[str | None, list[Any]] = {}
        for lost, network in networks.items():
            billed = lost is None and bool(problem.kb_per_request)
            self._shares[lost] = [
                s for facility in network.facilities for s in self._add_facility(network, facility, budget, billed)
            ]
            if billed:
                costs = [
                    problem.traffic_cost(network.clients[client], network.facilities[facility].name)
                    for client, facility in zip(network.pair_client, network.pair_facility, strict=True)
                ]
                self.cost += pulp.lpDot((network.demand[network.pair_client] * costs).tolist(), self._shares[lost])
            received: list[list[Any]] = [[] for _ in network.clients]
            for client, share in zip(network.pair_client, self._shares[lost], strict=True):
                received[client].append(share)
            short = [self._variable(0, 1) if tight else 0 for _ in network.clients]
            for shares, missing in zip(received, short, strict=True):
                self.program += pulp.lpSum(shares) + missing >= 1  # (2): all demand is served
            self.short.append(pulp.lpDot(network.demand.tolist(), short) if tight else pulp.lpSum([]))

    def _variable(self, low: float, high: float | None, kind: str = pulp.LpContinuous) -> Any:
        return self.program.add_variable(f"v{next(self._names)}", low, high, kind)

    def _add_offers(self, facility: Facility) -> None:
        """With a tariff, whole servers of its offers make up the facility's count."""
        if curve := facility.curve:
            offers = curve.offers(facility.most_useful(facility.levels - 1))
            bought = [self._variable(0, offer.most, pulp.LpInteger) for offer in offers]
            units = curve.tariff.least_units + UNIT_TOLERANCE + pulp.lpDot([offer.size for offer in offers], bought)
            self.program += self._servers[facility.name] <= units
            self.cost += pulp.lpDot([offer.price for offer in offers], bought)
            self.offset -= curve.paid

    def _add_facility(self, network: Network, facility: Facility, budget: Budget, billed: bool) -> list[Any]:
        """Returns the share of each of the facility's clients that it serves."""
        capacity: list[Any] = []
        servers: list[Any] = []
        shares, ample = [], True
        farther: Any = 0
        # HiGHS is slow on the wide ranges of a tariff's units, and only their total has to be whole.
        kind = pulp.LpContinuous if facility.curve else pulp.LpInteger
        for level in reversed(range(facility.levels)):
            if budget.spent:
                raise SolverError("milp: the time limit ran out while the model was being built")
            options = options_for(facility, level, facility.fewest_open, facility.most_useful(level), tolerance=0.0)
            picks = [self._add_option(option, capacity, servers, kind) for option in options]
            ample &= all(option.low_rps >= facility.demand_within[level] for option in options)
            # (4) and (5): at most one option is picked, and it admits the clients up to its reach.
            admitted = self._variable(0, 1)
            self.program += admitted == farther + pulp.lpSum(picks)
            shares += [admitted] * (facility.ends[level] - (facility.ends[level - 1] if level else 0))
            farther = admitted
        shares.reverse()
        self.program += self._servers[facility.name] >= pulp.lpSum(servers)
        if ample and not billed:
            return shares
        parts = [self._variable(0, 1) for _ in shares]
        for part, admitted in zip(parts, shares, strict=True):
            self.program += part <= admitted  # (6)
        # (3), in servers' worth of load, to keep the coefficients near 1.
        unit_rps = max(facility.capacity(0, facility.most_useful(0)) / facility.most_useful(0), 1e-9)
        loads = network.demand[facility.clients] * self._leeway / unit_rps
        self.program += pulp.lpDot(loads.tolist(), parts) <= pulp.lpSum(capacity) / unit_rps
        return parts

    def _add_option(self, option: Option, capacity: list[Any], servers: list[Any], kind: str) -> Any:
        picked = self._variable(0, 1, pulp.LpInteger)
        capacity.append(option.low_rps * picked)
        servers.append(option.low * picked)
        if option.high > option.low:
            extra = self._variable(0, option.high - option.low, kind)
            self.program += extra <= (option.high - option.low) * picked
            capacity.append(option.each_rps * extra)
            servers.append(extra)
        return picked

    def minimise(self, objective: Any, budget: Budget) -> tuple[bool, float]:
        """Whether the solution is proved optimal, and a lower bound."""
        self.program.setObjective(objective)
        seconds = None if budget.deadline == math.inf else budget.seconds_left
        exact = {"gapRel": 0, "gapAbs": 0, "mip_feasibility_tolerance": 1e-9}
        self.program.solve(pulp.HiGHS(msg=False, timeLimit=seconds, threads=1, **exact))
        # `status` reads Optimal after a timeout too, and without a solution every variable reads zero.
        if self.program.sol_status not in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible):
            highs = self.program.solverModel
            status = highs.modelStatusToString(highs.getModelStatus()).lower()
            raise SolverError(f"milp: HiGHS found no plan ({status}); the solver `auto` always has one")
        if self.program.sol_status == pulp.LpSolutionOptimal:
            return True, pulp.value(objective) or 0.0
        return False, self.program.solverModel.getInfo().mip_dual_bound

    def routes(self) -> dict[str | None, Flows]:
        routes = {}
        for lost, network in self._networks.items():
            shares = np.array([share.value() or 0.0 for share in self._shares[lost]])
            routes[lost] = network.routes_of(shares * network.demand[network.pair_client])
        return routes
