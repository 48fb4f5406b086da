"""Small problems, and their optimum by exhaustion."""

import itertools
import math
import random
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from vsps import Datacenter, ErlangC, Pool, Pooled, Problem, Profile, Reserved
from vsps.model.tariff import Offer, Tariff
from vsps.model.units import under_tariff

# 100 req/s a server for any client within 80 ms, under an SLA of 100 ms.
FLAT = Profile(((10, 5), (100, 20)))


@dataclass(frozen=True)
class Contended:
    """A user's own model, with the opposite of economies of scale: servers get in each other's way."""

    def capacity_rps(self, servers, budget_ms):
        return max(0.0, 120 * servers**0.7 - 1000 / budget_ms) if budget_ms > 0 else 0.0

    def delay_ms(self, servers, load_rps):
        spare = 120 * servers**0.7 - load_rps
        return 1000 / spare if spare > 0 else math.inf


def flat_problem(costs, demand, rtts=None, limits=None, **more):
    datacenters = {dc: Datacenter(cost, FLAT, max_servers=(limits or {}).get(dc)) for dc, cost in costs.items()}
    return Problem(100, datacenters, demand, rtts or {c: dict.fromkeys(costs, 10) for c in demand}, **more)


def tiny_problem(seed, redundancy=0):
    dice = random.Random(seed)
    percentile = dice.choice([None, None, 90])
    models = [Pooled(100, percentile), ErlangC(100, percentile), Profile(((20, 8), (60, 25), (95, 70))), Contended()]
    datacenters = {}
    for name in "abc":
        most = dice.randint(1, 5)
        cost = dice.choice([1, 2, round(dice.uniform(0.5, 2), 2), dice.uniform(0.5, 2), dice.choice([0, 1])])
        datacenters[name] = Datacenter(cost, dice.choice(models), dice.choice([0, 0, 0, 1]), most)
    clients = [f"c{n}" for n in range(dice.randint(1, 4))]
    demand = {c: dice.choice([0, 1, 100, *(round(dice.uniform(10, 160), 1) for _ in range(4))]) for c in clients}
    rtts = {c: {dc: dice.choice([20, dice.uniform(5, 95)]) for dc in "abc" if dice.random() < 0.9} for c in clients}
    only = {c: dice.sample("abc", 2) for c in clients if dice.random() < 0.15}
    return Problem(100, datacenters, demand, rtts, only, redundancy)


def billed_problem(seed, redundancy=0):
    """A tiny problem with reservations, traffic prices or both, of a size that competes with the servers' cost."""
    problem, dice = tiny_problem(seed, redundancy), random.Random(-seed)
    datacenters = {
        name: replace(
            dc,
            reserved=Reserved(dice.choice([0, 1, 2, 7]), dice.choice([0, 0.6, 3])) if seed % 3 else Reserved(),
            cost_per_gb=dice.choice([0, 0.05, dice.uniform(0, 0.3)]),
        )
        for name, dc in problem.datacenters.items()
    }
    kb = {c: dice.choice([1, 20, 300]) for c in problem.demand_rps if seed % 3 != 1 and dice.random() < 0.8}
    added = {c: {dc: dice.uniform(0, 0.2) for dc in dice.sample("abc", 2)} for c in kb if dice.random() < 0.6}
    return replace(problem, datacenters=datacenters, kb_per_request=kb, cost_per_gb=added)


def pooled_problem(seed, redundancy=0, sizes=(0.5, 0.85, 1, 1.6, 2.5, 4)):
    """A tiny problem with pools. Some datacenters have no servers of their own."""
    problem, dice = (billed_problem if seed % 3 == 0 else tiny_problem)(seed, redundancy), random.Random(seed + 0.5)

    def pool():
        size, most = dice.choice(sizes), dice.randint(0, 3)
        cost = dice.choice([1, round(size * dice.uniform(0.3, 1.5), 2), size * dice.uniform(0.3, 1.5)])
        return Pool(cost * (dice.random() > 0.08), size, min(most, dice.random() < 0.15), most)

    datacenters = {}
    for name, dc in problem.datacenters.items():
        most = dice.choice([0, 1, 2])
        pools = {f"p{n}": pool() for n in range(dice.choice([0, 1, 2, 2]) or name == "a")}
        own = {"min_servers": min(dc.min_servers, most), "max_servers": most} if pools else {}
        datacenters[name] = replace(dc, pools=pools, **own)
    return replace(problem, datacenters=datacenters)


def random_tariff(dice):
    """As the daemon makes them: a pool's price rises in steps, and sizes are learned."""
    offers, running = [], []
    for pool in "xyz"[: dice.randint(1, 3)]:
        size = dice.choice([1, 1, 0.85, 2.5, dice.uniform(0.3, 3)])
        running += [Offer(pool, size, 1.0, 1)] * (dice.random() < 0.15)
        prices = sorted(dice.choice([0, 1, 1, dice.uniform(0.2, 3), size]) for _ in range(dice.randint(1, 2)))
        offers += [Offer(pool, size, price, dice.randint(0, 2)) for price in prices]
    return Tariff(tuple(offers), tuple(running))


def tariff_problem(seed, redundancy=0):
    """A tiny problem in units. Some limits have been replaced, even by ones beyond the tariff."""
    problem, dice = (billed_problem if seed % 3 == 0 else tiny_problem)(seed, redundancy), random.Random(seed + 0.25)
    datacenters = {}
    for name, dc in problem.datacenters.items():
        dc = under_tariff(replace(dc, reserved=Reserved()), random_tariff(dice))
        low, high = sorted(dice.randint(0, 6) for _ in range(2))
        datacenters[name] = replace(dc, min_servers=low, max_servers=high) if dice.random() < 0.4 else dc
    return replace(problem, datacenters=datacenters)


def least_costs(tariff, counts):
    """For each count of units, from every combination of the offers. Beyond them all, the cost of them all."""
    choices = [[offer.most] for offer in tariff.running] + [range(offer.most + 1) for offer in tariff.offers]
    offers, mixes = (*tariff.running, *tariff.offers), np.array(list(itertools.product(*choices)))
    units, costs = mixes @ [offer.size for offer in offers], mixes @ [offer.price for offer in offers]
    return np.array([costs[units >= min(count, units.max()) - 1e-9].min() for count in counts], dtype=float)


def _fleets(dc):
    """Rising totals in the datacenter's own servers, and their least costs, from every combination of its counts."""
    if dc.tariff:
        counts = range(dc.min_servers, dc.max_servers + 1)
        return counts, least_costs(dc.tariff, counts)
    kinds, fleets = [dc, *dc.pools.values()], []
    for own, *others in itertools.product(*(range(kind.min_servers, kind.max_servers + 1) for kind in kinds)):
        total = own + sum(count * pool.size for count, pool in zip(others, kinds[1:], strict=True))
        cost = dc.reserved.servers * dc.reserved.cost_per_hour + dc.cost_per_hour * max(own - dc.reserved.servers, 0)
        cost += sum(count * pool.cost_per_hour for count, pool in zip(others, kinds[1:], strict=True))
        fleets.append((total if isinstance(dc.capacity, Pooled | Profile) else int(total + 1e-9), cost))
    useful = []
    for total, cost in sorted(fleets, key=lambda fleet: (-fleet[0], fleet[1])):
        if not useful or cost < useful[0][1]:
            useful.insert(0, (total, cost))
    return [total for total, _ in useful], np.array([cost for _, cost in useful])


def _shortfalls(problem, demand, lost=None):
    """For every combination of counts, the least req/s left unserved over all reaches (max-flow by its cuts)."""
    clients = list(demand)
    subsets = np.array(list(itertools.product([0, 1], repeat=len(clients)))) * [demand[c] for c in clients]
    given = np.zeros(len(subsets))
    for name, dc in problem.datacenters.items():
        rtts = np.array([problem.allowed[c].get(name, math.inf) if name != lost else math.inf for c in clients])
        reaches = [ms for ms in rtts if ms < problem.sla_ms] or [-1.0]
        table = [
            [np.minimum(problem.capacity_rps(name, count, ms), subsets @ (rtts <= ms)) for ms in reaches]
            for count in _fleets(dc)[0]
        ]
        given = given[..., None, None, :] + np.array(table)
    short = (subsets.sum(axis=1) - given).max(axis=-1)
    return short.min(axis=tuple(range(1, short.ndim, 2)))


def least_unserved(problem):
    return float(_shortfalls(problem, problem.demand_rps).min())


def cheapest(problem, plan):
    """The least cost of serving each client what the plan serves it, in each failure too."""

    def served(part):
        return {client: sum(part.routes[client].values()) for client in problem.demand_rps}

    feasible = _shortfalls(problem, served(plan)) <= 1e-5
    for lost in problem.datacenters if problem.redundancy else ():
        feasible &= _shortfalls(problem, served(plan.failover.get(lost, plan)), lost) <= 1e-5
    counts, costs = zip(*map(_fleets, problem.datacenters.values()), strict=True)
    costs, demand = sum(np.ix_(*costs)), served(plan)
    if not problem.kb_per_request:
        return float(costs[feasible].min())
    # Traffic is never cheaper than with every datacenter at its limit, which ends the search early.
    least_traffic, best = _cheapest_traffic(problem, demand, [m[-1] for m in counts]), math.inf
    for at in sorted(map(tuple, np.argwhere(feasible)), key=costs.__getitem__):
        if costs[at] + least_traffic < best:
            fleet = [m[n] for m, n in zip(counts, at, strict=True)]
            best = min(best, costs[at] + _cheapest_traffic(problem, demand, fleet))
    return float(best)


def _cheapest_traffic(problem, demand, fleet):
    """Over all reaches, by one LP with a block for each combination of them."""
    clients, dcs = list(demand), list(problem.datacenters)
    rtts = np.array([[problem.allowed[c].get(dc, math.inf) for dc in dcs] for c in clients])
    per_gb = [
        [problem.datacenters[dc].cost_per_gb + problem.cost_per_gb.get(c, {}).get(dc, 0) for dc in dcs] for c in clients
    ]
    cost = np.array(per_gb) * [[problem.kb_per_request.get(c, 0) * 3600 / 1e6] for c in clients]
    # The last column of each client is demand left unserved, at a cost that marks a block as infeasible.
    cost = np.column_stack([cost, np.full(len(clients), 1e4)]).ravel()
    blocks = list(itertools.product(*({ms for ms in column if ms < problem.sla_ms} or {-1.0} for column in rtts.T)))
    each, width = sparse.identity(len(blocks)), len(dcs) + 1
    usable = np.concatenate([np.column_stack([rtts <= reaches, np.ones(len(clients))]).ravel() for reaches in blocks])
    flows = linprog(
        np.tile(cost, len(blocks)),
        sparse.kron(each, np.tile(np.eye(width)[:-1], len(clients))),
        [problem.capacity_rps(dc, m, ms) for reaches in blocks for dc, m, ms in zip(dcs, fleet, reaches, strict=True)],
        sparse.kron(each, np.kron(np.eye(len(clients)), np.ones(width))),
        np.tile(list(demand.values()), len(blocks)),
        np.column_stack([np.zeros(len(usable)), np.where(usable, np.inf, 0)]),
    ).x.reshape(len(blocks), len(clients), width)
    traffic = (flows * cost.reshape(-1, width))[:, :, :-1].sum(axis=(1, 2))
    return traffic[flows[:, :, -1].sum(axis=1) <= 1e-5].min(initial=math.inf)
