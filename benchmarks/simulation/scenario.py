"""A small random service, and the config that describes it."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from simulation.capacity import SLA_MS, Curve
from vsps.inputs.config.schema import Config

LEASE_SECONDS = 30.0
# So high that it does not hide an absurd order.
MOST_SERVERS = 20_000
# Traffic to a datacenter beyond this RTT leaves its region, and costs more.
_FAR_MS, _FAR_COST_PER_GB = 30, 0.02
Rtts = dict[tuple[str, str], float]


@dataclass(frozen=True)
class Site:
    """A datacenter's own servers, or a pool."""

    curve: Curve
    cost: float
    has_scaler: bool
    least: int = 0
    most: int = MOST_SERVERS
    reserved: int = 0
    reserved_cost: float = 0.0
    cost_per_gb: float = 0.0
    # Only of a pool: its size as the config states it and as it is, and whether it tells how many were launched.
    size: float = 1
    true_size: float = 1
    spot: bool = False
    boot_seconds: float | None = None
    reports_launched: bool = False


@dataclass(frozen=True)
class Scenario:
    """One version of the config."""

    sites: dict[str, Site]
    clients: tuple[str, ...]
    rtt_ms: Rtts
    only: Mapping[str, tuple[str, ...]]
    routers: tuple[str, ...]
    replicas: int
    redundancy: int
    headroom: float | str
    cycle_seconds: float
    boot_seconds: float
    drain_seconds: float
    stale_seconds: float
    scale_down_seconds: float
    max_shift: float
    max_shrink: float
    reports_load: bool
    reports_latency: bool
    max_cost: float | None
    kb_per_request: Mapping[str, float] = field(default_factory=dict)
    # Servers refuse what is beyond their peak rate, and stay quick.
    sheds: bool = False
    reports_errors: bool = False
    reports_utilization: bool = False
    # By DC/POOL.
    pools: Mapping[str, Site] = field(default_factory=dict)

    @cached_property
    def all_sites(self) -> dict[str, Site]:
        """All that has a count: by DC for a datacenter's own servers, and by DC/POOL."""
        return self.sites | {key: site for key, site in self.pools.items() if home_of(key) in self.sites}

    def keys_in(self, dc: str) -> list[str]:
        """Its own servers come first."""
        return [dc, *(key for key in self.pools if home_of(key) == dc)]

    @property
    def has_spot(self) -> bool:
        return any(site.spot for site in self.pools.values())

    @property
    def measures(self) -> bool:
        return self.reports_latency or self.reports_errors

    @property
    def shows_overload(self) -> bool:
        return self.reports_errors if self.sheds else self.reports_latency

    def allows(self, client: str, dc: str) -> bool:
        return dc in self.sites and dc in self.only.get(client, self.sites)

    def config(self, state_dir: Path) -> Config:
        """The adapters that it names are never built: the process hands the replica fakes instead."""
        election = {"type": "kubernetes", "name": "fake", "lease_seconds": LEASE_SECONDS}
        return Config.model_validate(
            {
                "sla": {"response_ms": SLA_MS},
                "datacenters": [self._datacenter(name) for name in self.sites],
                "clients": [self._client(name) for name in self.clients],
                "redundancy": self.redundancy,
                "state_dir": state_dir,
                "schedule": {"fast_seconds": self.cycle_seconds, "thorough_seconds": 20 * self.cycle_seconds},
                "control": {
                    "headroom": self.headroom,
                    "stale_seconds": self.stale_seconds,
                    "boot_seconds": self.boot_seconds,
                    "drain_seconds": self.drain_seconds,
                    "scale_down_after_seconds": self.scale_down_seconds,
                    "max_shift": self.max_shift,
                    "max_shrink": self.max_shrink,
                    "avoid_seconds": 90,
                    # Until a renamed reporter is forgotten, its demand is unknown and no server may go.
                    "forget_source_seconds": 600,
                    "max_cost_per_hour": self.max_cost,
                },
                "routers": [{"type": "haproxy", "address": f"/{name}"} for name in self.routers],
                "leader": election if self.replicas > 1 else None,
            }
        )

    def _datacenter(self, name: str) -> dict[str, Any]:
        site, pools = self.sites[name], {key: self.pools[key] for key in self.keys_in(name)[1:]}
        return _servers(name, site) | {
            "capacity": {"model": "profile", "points": site.curve.points},
            "reserved": {"servers": site.reserved, "cost_per_hour": site.reserved_cost},
            "cost_per_gb": site.cost_per_gb,
            "pools": [
                _servers(key, pool) | {"size": pool.size, "spot": pool.spot, "boot_seconds": pool.boot_seconds}
                for key, pool in pools.items()
            ],
        }

    def _client(self, name: str) -> dict[str, Any]:
        only = [dc for dc in self.only[name] if dc in self.sites] if name in self.only else None
        return {
            "name": name,
            "rtt_ms": {dc: self.rtt_ms[name, dc] for dc in self.sites},
            "only": only,
            "kb_per_request": self.kb_per_request.get(name, 0.0),
            "cost_per_gb": {dc: _FAR_COST_PER_GB for dc in self.sites if self.rtt_ms[name, dc] > _FAR_MS},
        }


def home_of(key: str) -> str:
    return key.partition("/")[0]


def _servers(key: str, site: Site) -> dict[str, Any]:
    return {
        "name": key.rpartition("/")[2],
        "cost_per_hour": site.cost,
        "min_servers": site.least,
        "max_servers": site.most,
        "scaler": {"type": "kubernetes", "name": key.replace("/", "-")} if site.has_scaler else {"type": "mqtt"},
    }


def draw(dice: random.Random) -> Scenario:
    """Windows are a few cycles long, so that moves and shrinks get done between faults."""
    clients, scalers = tuple("wxyz"[-dice.randint(1, 4) :]), dice.choice([0, 0.5, 0.5, 1])
    sites = {
        name: Site(Curve(dice.choice([80, 100, 150]), dice.choice([30, 70])), price(dice), dice.random() < scalers)
        for name in "abcd"[: dice.randint(2, 4)]
    }
    rtts: Rtts = {}
    for client in clients:
        # Two datacenters are near, so that the SLA can be met even with redundancy.
        near = dice.sample(list(sites), 2)
        rtts |= {(client, dc): float(dice.randint(5, 50 if dc in near else 120)) for dc in sites}
    cycle = dice.choice([8.0, 10.0, 15.0])
    return Scenario(
        sites,
        clients,
        rtts,
        only={},
        routers=("router-1", "router-2")[: dice.choice([0, 0, 1, 1, 2])],
        replicas=dice.choice([1, 1, 2]),
        redundancy=int(dice.random() < 0.2),
        headroom="auto" if dice.random() < 0.25 else dice.choice([0.0, 0.05, 0.2]),
        cycle_seconds=cycle,
        boot_seconds=dice.choice([5, 10, 20]),
        drain_seconds=dice.choice([5, 12, 25]),
        stale_seconds=cycle * dice.choice([3, 4]),
        scale_down_seconds=dice.choice([0, 10, 25]),
        max_shift=dice.choice([0.25, 0.25, 0.5]),
        max_shrink=dice.choice([0.25, 0.5, 1.0]),
        reports_load=dice.random() < 0.4,
        reports_latency=dice.random() < 0.25,
        max_cost=len(clients) * dice.choice([12, 25, 50]) if dice.random() < 0.25 else None,
    )


def with_bill(scenario: Scenario, dice: random.Random) -> Scenario:
    """Some scenarios get reservations, and traffic that costs from far less than the servers to far more."""
    if dice.random() >= 0.4:
        return scenario
    sites = {
        name: replace(
            site,
            reserved=reservation(dice),
            reserved_cost=site.cost * dice.choice([0.0, 0.6]),
            cost_per_gb=dice.choice([0.0, 0.05, 0.09]),
        )
        for name, site in scenario.sites.items()
    }
    return replace(scenario, sites=sites, kb_per_request={c: dice.choice([0, 2, 30, 300]) for c in scenario.clients})


def with_servers(scenario: Scenario, dice: random.Random) -> Scenario:
    """What servers do in overload, and what they report, in any mix."""
    latency = scenario.reports_latency or dice.random() < 0.5
    return replace(
        scenario,
        sheds=dice.random() < 0.4,
        reports_latency=latency,
        reports_errors=dice.random() < (0.6 if latency else 0.3),
        reports_utilization=latency and dice.random() < 0.6,
    )


def with_pools(scenario: Scenario, dice: random.Random) -> Scenario:
    """Most datacenters get some. A size is overstated only where the reports can show that."""
    truths = [1, 1, 1.4, *([0.6, 0.6] if scenario.reports_load and scenario.shows_overload else [])]
    pools = {}
    for number, (dc, site) in enumerate(scenario.sites.items()):
        for name in dice.sample(["spot-1", "spot-2", "other"], dice.randint(0 if number else 1, 3)):
            size = dice.choice([1, 1, 1, 2] if (spot := name != "other") else [0.5, 1.6, 2.5])
            pools[f"{dc}/{name}"] = Site(
                site.curve,
                round(site.cost * size * (dice.uniform(0.25, 0.5) if spot else dice.uniform(0.7, 1.2)), 2),
                has_scaler=dice.random() < 0.5,
                most=dice.choice([4, 12, MOST_SERVERS]),
                size=size,
                true_size=size * dice.choice(truths),
                spot=spot,
                boot_seconds=dice.choice([None, None, scenario.boot_seconds / 2, scenario.boot_seconds * 2]),
                reports_launched=dice.random() < 0.8,
            )
    return replace(scenario, pools=pools)


def reservation(dice: random.Random) -> int:
    return dice.choice([0, 3, 10, 25])


def price(dice: random.Random) -> float:
    return round(dice.uniform(0.5, 2), 2)
