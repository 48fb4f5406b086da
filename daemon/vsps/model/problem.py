"""The problem: datacenters, the demand of each client, the RTTs between them, and the SLA."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import cast

from vsps.model.capacity import CapacityModel, has_economies_of_scale, is_divisible
from vsps.model.tariff import UNIT_TOLERANCE, Tariff

MOST_SERVERS = 10_000_000
# Of a pool's server, against one of its datacenter's own.
LEAST_SIZE, MOST_SIZE = 0.01, 1000.0
# Share of all demand. Without a history of losses, a plan lets no spot pool carry more.
DEFAULT_SPOT_SHARE = 0.25
# Rounding in sums and LP solutions must not cost a server; the evaluator allows ten times this.
LOAD_TOLERANCE = 2e-8
# One request in 30 years is none; smaller figures would only break the arithmetic.
_LEAST_RPS = 1e-9
# So that 110 - 107.78 still pays for a delay of 2.22.
_BUDGET_TOLERANCE_MS = 1e-9
_GB_AN_HOUR_PER_KB_A_SECOND = 3600 / 1e6


@dataclass(frozen=True)
class Reserved:
    """Servers that are paid for whether they run or not, and so are used first."""

    servers: int = 0
    cost_per_hour: float = 0.0

    def __post_init__(self) -> None:
        if self.servers < 0 or self.servers != int(self.servers):
            raise ValueError("reserved servers must be a whole number, and not negative")
        _check_amount(self.cost_per_hour, "a reservation's cost_per_hour")


def _check_amount(amount: float, name: str) -> None:
    if not 0 <= amount < math.inf:
        raise ValueError(f"{name} must be finite and not negative")


@dataclass(frozen=True)
class Pool:
    """Further servers behind a datacenter's local balancer. Each counts as `size` of the datacenter's own.

    `spot` servers may be taken away, all at once.
    """

    cost_per_hour: float
    size: float = 1.0
    min_servers: int = 0
    max_servers: int | None = None
    spot: bool = False

    def __post_init__(self) -> None:
        _check_amount(self.cost_per_hour, "cost_per_hour")
        if not LEAST_SIZE <= self.size <= MOST_SIZE:
            raise ValueError(f"size must lie between {LEAST_SIZE:g} and {MOST_SIZE:g}")
        if not 0 <= self.min_servers <= (MOST_SERVERS if self.max_servers is None else self.max_servers):
            raise ValueError("min_servers must lie between 0 and max_servers")


def pool_key(datacenter: str, pool: str) -> str:
    """As in topics: a pool is DC/POOL, and the datacenter's own servers are the pool DC."""
    return f"{datacenter}/{pool}"


def datacenter_of(key: str) -> str:
    return key.partition("/")[0]


def pools_by_datacenter(counts: Mapping[str, int]) -> dict[str, dict[str, int]]:
    """From counts by DC/POOL."""
    nested: dict[str, dict[str, int]] = {}
    for key, servers in counts.items():
        datacenter, _, pool = key.partition("/")
        nested.setdefault(datacenter, {})[pool] = servers
    return nested


@dataclass(frozen=True)
class Datacenter:
    """`cost_per_hour` is for one server beyond the reserved ones; `cost_per_gb` for all traffic that it serves.

    Its price, limits and reservation are those of its own servers. `pools` holds any others, by name.
    """

    cost_per_hour: float
    capacity: CapacityModel
    min_servers: int = 0
    max_servers: int | None = None
    reserved: Reserved = Reserved()
    cost_per_gb: float = 0.0
    pools: Mapping[str, Pool] = field(default_factory=dict, hash=False)
    # Not for callers: `model.units` puts it in place of the pools, and all counts are then in its units.
    tariff: Tariff | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        _check_amount(self.cost_per_hour, "cost_per_hour")
        _check_amount(self.cost_per_gb, "cost_per_gb")
        if not 0 <= self.min_servers <= self.limit:
            raise ValueError("min_servers must lie between 0 and max_servers")

    @cached_property
    def limit(self) -> int:
        return MOST_SERVERS if self.max_servers is None else self.max_servers

    @cached_property
    def paid_for(self) -> int:
        """The servers that it can run at no added cost: its minimum, or its reservation."""
        free = math.floor(self.tariff.free_units + UNIT_TOLERANCE) if self.tariff else self.reserved.servers
        return max(self.min_servers, min(free, self.limit))

    def on_demand_cost(self, servers: int) -> float:
        """An hour of the servers beyond the reserved ones."""
        if self.tariff:
            return self.tariff.mix(servers).cost
        return self.cost_per_hour * max(0, servers - self.reserved.servers)

    def filled(self, servers: int) -> int:
        """The count that comes with paying for this one."""
        return max(servers, min(self.tariff.filled(servers), self.limit)) if self.tariff else servers

    @cached_property
    def least_budget_ms(self) -> float:
        """An idle server's delay. A budget of exactly that counts only if it buys real capacity."""
        idle_ms = self.capacity.delay_ms(self.limit, 0.0)
        real = self.capacity.capacity_rps(1, idle_ms + _BUDGET_TOLERANCE_MS) > 1e-6 * self.capacity.capacity_rps(1, 1e9)
        return idle_ms - _BUDGET_TOLERANCE_MS if real else idle_ms + 1e-6

    @cached_property
    def least_cost_per_rps(self) -> float:
        """No added capacity is cheaper than this; 0 if the model gives no way to tell."""
        if not has_economies_of_scale(self.capacity):
            return 0.0
        most_rps = 1.001 * self.capacity.capacity_rps(MOST_SERVERS, 1e9) / MOST_SERVERS
        return self.cost_per_hour / most_rps if most_rps else 0.0


@dataclass(frozen=True)
class Problem:
    """`rtt_ms` is by client, then by datacenter. A pair without an RTT is unusable.

    `cost_per_gb` has the same form, and is added to the datacenter's own. It applies to a client's `kb_per_request`.
    `spot_share` is the most of all demand that `solve` lets one spot pool carry.
    """

    sla_ms: float
    datacenters: Mapping[str, Datacenter]
    demand_rps: Mapping[str, float]
    rtt_ms: Mapping[str, Mapping[str, float]]
    only: Mapping[str, Collection[str]] = field(default_factory=dict)
    redundancy: int = 0
    kb_per_request: Mapping[str, float] = field(default_factory=dict)
    cost_per_gb: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    spot_share: float = DEFAULT_SPOT_SHARE

    def __post_init__(self) -> None:
        if not 0 <= self.spot_share <= 1:
            raise ValueError("spot_share must lie between 0 and 1")
        if any(dc.pools and "/" in name for name, dc in self.datacenters.items()):
            raise ValueError("the name of a datacenter with pools must not hold a slash")
        if self.redundancy not in (0, 1):
            raise ValueError("redundancy must be 0 or 1")
        for client, rps in self.demand_rps.items():
            if not 0 <= rps < math.inf:
                raise ValueError(f"the demand of {client} must be finite and not negative")
        for client, kb in self.kb_per_request.items():
            if not 0 <= kb < math.inf:
                raise ValueError(f"the kb_per_request of {client} must be finite and not negative")
        if any(0 < rps < _LEAST_RPS for rps in self.demand_rps.values()):
            object.__setattr__(self, "demand_rps", {c: rps * (rps >= _LEAST_RPS) for c, rps in self.demand_rps.items()})

    @cached_property
    def pools(self) -> dict[str, Pool]:
        """By DC/POOL."""
        return {pool_key(name, each): pool for name, dc in self.datacenters.items() for each, pool in dc.pools.items()}

    @cached_property
    def sizes(self) -> dict[str, dict[str, float]]:
        """For each datacenter that has pools, the size of each by its key. Its own servers come first."""
        return {
            name: {name: 1.0} | {pool_key(name, each): pool.size for each, pool in dc.pools.items()}
            for name, dc in self.datacenters.items()
            if dc.pools
        }

    @cached_property
    def all_pools(self) -> Mapping[str, Datacenter]:
        """Everything that has a count, a price and limits: each datacenter's own servers, and each of its pools."""
        found = {}
        for name, dc in self.datacenters.items():
            found[name] = replace(dc, pools={}) if dc.pools else dc
            for each, pool in dc.pools.items():
                limits = pool.min_servers, pool.max_servers
                found[pool_key(name, each)] = Datacenter(pool.cost_per_hour, dc.capacity, *limits)
        return found

    def with_all_pools(
        self, changed: Mapping[str, Datacenter], sizes: Mapping[str, Mapping[str, float]] | None = None
    ) -> "Problem":
        """The reverse of `all_pools`: the same problem with these prices and limits, and perhaps other `sizes`."""
        datacenters = {name: changed[name] for name in self.datacenters}
        for name, size in (sizes or self.sizes).items():
            pools = {}
            for each, pool in self.datacenters[name].pools.items():
                own = changed[key := pool_key(name, each)]
                pools[each] = Pool(own.cost_per_hour, size[key], own.min_servers, own.max_servers, pool.spot)
            datacenters[name] = replace(changed[name], pools=pools)
        return replace(self, datacenters=datacenters)

    def units(self, dc: str, counts: Mapping[str, int]) -> int:
        """How many of a datacenter's own servers these counts by pool are worth.

        For a capacity model that is `divisible`, this may be a fraction.
        """
        if dc not in self.sizes:
            return int(counts.get(dc, 0))
        total = sum(size * counts.get(key, 0) for key, size in self.sizes[dc].items())
        return cast(int, total) if is_divisible(self.datacenters[dc].capacity) else math.floor(total + UNIT_TOLERANCE)

    @cached_property
    def allowed(self) -> dict[str, dict[str, float]]:
        """For each client, the RTTs of the datacenters that may take its traffic, nearest first."""
        return {client: self._allowed_for(client) for client in self.demand_rps}

    def _allowed_for(self, client: str) -> dict[str, float]:
        only, pairs = self.only.get(client, self.datacenters), self.rtt_ms.get(client, {}).items()
        permitted = [pair for pair in pairs if pair[0] in only and pair[0] in self.datacenters]
        return dict(sorted(permitted, key=itemgetter(1)))

    @cached_property
    def usable(self) -> dict[str, dict[str, float]]:
        """The part of `allowed` that could meet the SLA, given enough servers and little load."""
        return {client: self._usable_of(rtts) for client, rtts in self.allowed.items()}

    def _usable_of(self, allowed: Mapping[str, float]) -> dict[str, float]:
        farthest_ms = self._farthest_ms
        return {dc: rtt for dc, rtt in allowed.items() if rtt <= farthest_ms[dc]}

    @cached_property
    def _farthest_ms(self) -> dict[str, float]:
        datacenters = dict(self.datacenters)
        for name, sizes in self.sizes.items():
            most = min(sum(size * self.all_pools[key].limit for key, size in sizes.items()), MOST_SERVERS)
            datacenters[name] = Datacenter(0.0, datacenters[name].capacity, 0, math.ceil(most))
        return {name: self.sla_ms - dc.least_budget_ms if dc.limit else -1.0 for name, dc in datacenters.items()}

    def traffic_cost(self, client: str, dc: str) -> float:
        """What one req/s on this route costs an hour."""
        if not (kb := self.kb_per_request.get(client)):
            return 0.0
        added = self.cost_per_gb[client].get(dc, 0.0) if client in self.cost_per_gb else 0.0
        return kb * _GB_AN_HOUR_PER_KB_A_SECOND * (self.datacenters[dc].cost_per_gb + added)

    def with_demand(self, demand_rps: Mapping[str, float]) -> "Problem":
        """The same problem under other demand, without sorting the RTTs again."""
        changed = replace(self, demand_rps=demand_rps)
        if demand_rps.keys() == self.demand_rps.keys():
            changed.__dict__.update({k: v for k, v in self.__dict__.items() if k in ("allowed", "usable")})
        return changed

    def without(self, lost: str) -> "Problem":
        """What is left to solve once a datacenter is gone."""
        left = {name: dc for name, dc in self.datacenters.items() if name != lost}
        changed = replace(self, datacenters=left, redundancy=0)
        changed.__dict__["usable"] = {
            client: {dc: rtt for dc, rtt in rtts.items() if dc != lost} if lost in rtts else rtts
            for client, rtts in self.usable.items()
        }
        return changed

    def with_at_least(self, servers: Mapping[str, int]) -> "Problem":
        """The same problem with these servers already paid for."""
        raised = {name: replace(dc, min_servers=servers[name]) for name, dc in self.datacenters.items()}
        changed = replace(self, datacenters=raised)
        changed.__dict__["usable"] = self.usable
        return changed

    def with_fleet(self, servers: Mapping[str, int]) -> "Problem":
        """Only the routing is left to decide: the counts are fixed, and nothing has a cost."""
        fleet = {
            name: Datacenter(0.0, dc.capacity, servers.get(name, 0), servers.get(name, 0))
            for name, dc in self.datacenters.items()
        }
        return reusing(replace(self, datacenters=fleet, redundancy=0, kb_per_request={}), self)

    def capacity_rps(self, dc: str, servers: int, reach_ms: float) -> float:
        """The load that a datacenter carries within the SLA when its farthest client is `reach_ms` away."""
        if servers <= 0:
            return 0.0
        budget_ms = self.sla_ms - reach_ms + _BUDGET_TOLERANCE_MS
        return self.datacenters[dc].capacity.capacity_rps(servers, budget_ms)

    def response_ms(self, dc: str, servers: int, load_rps: float, reach_ms: float) -> float:
        if servers <= 0:
            return math.inf
        load_rps *= 1 - 10 * LOAD_TOLERANCE
        return reach_ms + self.datacenters[dc].capacity.delay_ms(servers, load_rps)

    def servers_for(self, dc: str, load_rps: float, reach_ms: float, guess: int = 1) -> int:
        """The fewest servers that carry a load, whatever the datacenter's limits.

        More than `MOST_SERVERS` means that no count does.
        """
        if load_rps <= 0:
            return 0
        load_rps *= 1 - LOAD_TOLERANCE
        capacity_rps = self.datacenters[dc].capacity.capacity_rps
        budget_ms = self.sla_ms - reach_ms + _BUDGET_TOLERANCE_MS
        too_few, enough = 0, MOST_SERVERS + 1
        count, last_count, last_rps, probes = min(max(guess, 1), MOST_SERVERS), 0, 0.0, 0
        while True:
            rps = capacity_rps(count, budget_ms)
            if rps >= load_rps:
                enough = count
            else:
                too_few = count
            if enough - too_few == 1:
                return enough
            # Capacity is close to linear, so secants land in a few probes; halving is the safety net.
            probes += 1
            slope = (rps - last_rps) / (count - last_count)
            last_count, last_rps = count, rps
            if slope > 0 and probes < 8:
                count = math.ceil(min(count + (load_rps - rps) / slope, MOST_SERVERS))
            else:
                count = min(4 * max(too_few, 1), (too_few + enough) // 2)
            count = min(max(count, too_few + 1), enough - 1)


def reusing(problem: Problem, like: Problem) -> Problem:
    """The problem, sharing each row of `allowed` and `usable` that cannot differ from that of `like`."""
    if problem.datacenters.keys() != like.datacenters.keys() or problem.only != like.only:
        return problem
    moved = {dc for dc, ms in problem._farthest_ms.items() if ms != like._farthest_ms[dc]}
    allowed, usable = {}, {}
    for client in problem.demand_rps:
        same = client in like.allowed and problem.rtt_ms.get(client) is like.rtt_ms.get(client)
        allowed[client] = rtts = like.allowed[client] if same else problem._allowed_for(client)
        usable[client] = like.usable[client] if same and moved.isdisjoint(rtts) else problem._usable_of(rtts)
    problem.__dict__.update(allowed=allowed, usable=usable)
    return problem
