"""A synthetic planet: 100 datacenters among clients that cluster on five continents."""

import math
import random
from typing import Any

from vsps.inputs.config.schema import Config
from vsps.sim.geography import distance_km

_CONTINENTS = ((40, -95), (-15, -55), (48, 15), (22, 80), (32, 120))
_MODELS = {
    "erlang_c": {"model": "erlang_c", "service_rate": 200},
    "profile": {"model": "profile", "points": [[rps, 1000 / (200 - rps)] for rps in (40, 100, 140, 165, 180, 190)]},
}


def planet_settings(clients: int, model: str, demand_factor: float = 1.0) -> dict[str, Any]:
    """Total demand is about a million req/s times the factor, whatever the number of clients."""
    dice = random.Random(1)

    def place(number: int) -> tuple[float, float]:
        latitude, longitude = _CONTINENTS[number % len(_CONTINENTS)]
        return latitude + dice.uniform(-13, 13), longitude + dice.uniform(-24, 24)

    sites = {f"dc{n:03}": place(n) for n in range(100)}
    costs = {name: round(dice.uniform(0.08, 0.16), 4) for name in sites}
    regions, nearest_rps = [], dict.fromkeys(sites, 0.0)
    for number in range(clients):
        at = place(number)
        rtts = {name: round(62 + 0.02 * distance_km(at, site), 2) for name, site in sites.items()}
        demand = round(min(dice.paretovariate(1.3), 100) * 300_000 * demand_factor / clients, 1)
        nearest_rps[min(rtts, key=rtts.__getitem__)] += demand
        regions.append(
            {"name": f"c{number}", "demand": demand, "rtt_ms": {n: ms for n, ms in rtts.items() if ms < 110}}
        )
    datacenters = [
        {
            "name": name,
            "cost_per_hour": costs[name],
            "capacity": _MODELS[model],
            "max_servers": math.ceil(max(120 * demand_factor, nearest_rps[name] / 100)),
        }
        for name in sites
    ]
    return {"sla": {"response_ms": 110}, "datacenters": datacenters, "clients": regions}


def with_pools(settings: dict[str, Any]) -> dict[str, Any]:
    """Each datacenter gets two spot zones, which together could carry it, and a few servers of a larger type."""
    dice = random.Random(2)

    def pools(cost: float, most: int) -> list[dict[str, Any]]:
        spot = {"spot": True, "max_servers": math.ceil(0.6 * most)}
        zones = [{"name": name, "cost_per_hour": round(cost * dice.uniform(0.3, 0.45), 4), **spot} for name in "ab"]
        large = {"name": "large", "cost_per_hour": round(2.2 * cost, 4), "size": 2.5, "max_servers": most // 20}
        return [*zones, large]

    datacenters = [dc | {"pools": pools(dc["cost_per_hour"], dc["max_servers"])} for dc in settings["datacenters"]]
    return settings | {"datacenters": datacenters}


def planet(clients: int, model: str, demand_factor: float = 1.0) -> Config:
    return Config.model_validate(planet_settings(clients, model, demand_factor))
