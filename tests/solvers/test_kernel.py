import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.support.problems import random_tariff
from vsps import Datacenter, ErlangC, Pooled, Problem, Profile, Reserved
from vsps.model.units import under_tariff
from vsps.solvers.budget import Budget
from vsps.solvers.kernel.router import FLEXIBLE, Cooling, Router
from vsps.solvers.kernel.table import capacity_table
from vsps.solvers.lp.network import Network

PROFILE = Profile(((20, 8), (60, 25), (95, 70)))
PENALTY = 50.0


def random_network(dice, model=PROFILE, most=12):
    dcs = {
        f"d{n}": Datacenter(dice.choice([0, 1, dice.uniform(1, 3)]), model, 0, most, Reserved(dice.choice([0, 3]), 1))
        for n in range(7)
    }
    demand = {f"c{n}": dice.choice([0.01, 50, dice.uniform(1, 12 * most)]) for n in range(30)}
    rtts = {c: {dc: dice.uniform(5, 99.9) for dc in dice.sample(list(dcs), 4)} for c in demand}
    problem = Problem(100, dcs, demand, rtts)
    if dice.random() < 0.5:
        added = {c: {dc: dice.choice([0, 0.1, dice.random()]) for dc in dcs} for c in demand}
        problem = replace(problem, kb_per_request=dict.fromkeys(demand, 10), cost_per_gb=added)
    return Network(problem)


def lp_optimum(network, demand, levels, each_rps):
    """Columns: pairs, unserved by client, and servers bought by facility."""
    pairs, clients, count = len(network.pair_client), len(demand), len(levels)
    in_reach = network.pair_level <= levels[network.pair_facility]
    return linprog(
        [*network.pair_cost, *[PENALTY] * clients, *(each.cost for each in network.facilities)],
        np.hstack([np.eye(count)[network.pair_facility].T, np.zeros((count, clients)), -np.diag(each_rps)]),
        each_rps * [each.fewest for each in network.facilities],
        np.hstack([np.eye(clients)[network.pair_client].T, np.eye(clients), np.zeros((clients, count))]),
        demand,
        [*((0, None if in_reach[n] else 0) for n in range(pairs)), *[(0, None)] * clients]
        + [(0, each.limit - each.fewest) for each in network.facilities],
    ).fun


@pytest.mark.parametrize("seed", range(12))
def test_warm_flows_stay_optimal_through_any_changes(seed):
    dice, budget = random.Random(seed), Budget()
    network = random_network(dice)
    router, count = Router(network, PENALTY, budget), len(network.facilities)
    each_rps = np.array([dice.uniform(20, 90) for _ in range(count)])
    router.set_linear(each_rps)
    for turn in range(8):
        levels = np.array([dice.randrange(-1, facility.levels) for facility in network.facilities])
        router.demand[dice.randrange(len(network.demand))] = dice.choice([0, 30])
        router.solve(levels, FLEXIBLE, budget)
        flows, unserved = router.flows(), router.unserved_rps()
        servers = np.bincount(network.pair_facility, flows, count) / each_rps
        cost = flows @ network.pair_cost + PENALTY * unserved.sum()
        cost += router.server_cost @ np.maximum(servers - router.paid_for, 0)
        assert np.bincount(network.pair_client, flows) + unserved == pytest.approx(router.demand)
        assert (servers <= router.limit + 1e-9).all()
        assert not flows[network.pair_level > levels[network.pair_facility]].any()
        assert cost == pytest.approx(lp_optimum(network, router.demand, levels, each_rps), rel=1e-7)
        # Its many moves and undos must leave nothing behind that a later solve trips over.
        router.anneal(Cooling(2e5, (1.0, 0.1), (0.0, 1.0)), turn, budget)


@pytest.mark.parametrize("seed", range(12))
def test_warm_flows_stay_optimal_along_tariffs(seed):
    dice, budget = random.Random(seed), Budget()
    plain = random_network(dice).problem
    dcs = {name: under_tariff(dc, random_tariff(dice)) for name, dc in plain.datacenters.items()}
    network = Network(replace(plain, datacenters=dcs))
    router, count = Router(network, PENALTY, budget), len(network.facilities)
    each_rps = np.array([dice.uniform(20, 90) for _ in range(count)])
    router.set_linear(each_rps)
    tariffs = [dcs[facility.name].tariff for facility in network.facilities]
    owner, sizes, prices, most = np.array([(n, *o[1:]) for n, each in enumerate(tariffs) for o in each.offers]).T
    clients, bought = len(network.demand), np.eye(count)[owner.astype(int)].T * sizes
    loads = np.hstack([np.eye(count)[network.pair_facility].T / each_rps[:, None], np.zeros((count, clients))])
    # The kernel knows no capacity beyond the servers that a facility's clients could use.
    limits = [
        min(each.limit, knots[-1]) for each, knots in zip(network.facilities, capacity_table(network)[0], strict=True)
    ]
    for turn in range(6):
        levels = np.array([dice.randrange(-1, facility.levels) for facility in network.facilities])
        router.solve(levels, FLEXIBLE, budget)
        flows, in_reach = router.flows(), network.pair_level <= levels[network.pair_facility]
        servers = np.bincount(network.pair_facility, flows, count) / each_rps
        cost = flows @ network.pair_cost + PENALTY * router.unserved_rps().sum()
        cost += sum(each.fractional_cost(n) - each.fractional_cost(0) for each, n in zip(tariffs, servers, strict=True))
        optimum = linprog(
            [*network.pair_cost, *[PENALTY] * clients, *prices],
            np.block([[loads, -bought], [loads, 0 * bought]]),
            [*(each.least_units for each in tariffs), *limits],
            np.hstack([np.eye(clients)[network.pair_client].T, np.eye(clients), np.zeros((clients, len(sizes)))]),
            network.demand,
            [*((0, None if near else 0) for near in in_reach), *[(0, None)] * clients, *((0, n) for n in most)],
        ).fun
        assert cost == pytest.approx(optimum, rel=1e-7)
        router.anneal(Cooling(2e5, (1.0, 0.1), (0.0, 1.0)), turn, budget)


@pytest.mark.parametrize("model", [PROFILE, Pooled(100), Pooled(100, 99), ErlangC(100), ErlangC(200, 95)])
def test_the_table_follows_the_model_between_its_samples(model):
    dice = random.Random(1)
    network = random_network(dice, model, most=300)
    knots, table = capacity_table(network)
    rows, misses = iter(table), []
    for facility, counts in zip(network.facilities, knots, strict=True):
        for level in range(facility.levels):
            servers = dice.randint(1, int(counts[-1]))
            misses.append(max(0, np.interp(servers, counts, next(rows))) - facility.capacity(level, servers))
    assert np.median(np.abs(misses)) < 1
    assert np.abs(misses).max() < 50


def test_a_trickle_on_the_way_does_not_throttle_a_move():
    """Each of two steps costs less than the kernel's tolerance, and the direct one more."""
    dcs = {name: Datacenter(0, PROFILE, 0, 1) for name in "abc"}
    problem = Problem(100, dcs, {"x": 1000}, {"x": dict.fromkeys(dcs, 10)})
    prices = {"x": {"a": 0, "b": 1, "c": 2}}
    network, budget = Network(replace(problem, kb_per_request={"x": 10}, cost_per_gb=prices)), Budget()
    router = Router(network, network.pair_cost[1] / 0.7e-14, budget)
    router.set_linear(np.array([100, 0.01, 2000]))
    router.solve(np.zeros(3, dtype=int), np.ones(3, dtype=int), budget)
    assert router.flows().sum() == pytest.approx(1000)
    assert (router.flows() <= np.array([100, 0.01, 2000]) * (1 + 1e-9)).all()
