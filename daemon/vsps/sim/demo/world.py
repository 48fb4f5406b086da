"""The demo's world. Places are real; prices, demand and RTTs are made up."""

from pathlib import Path

from vsps.inputs.config.schema import Config
from vsps.sim.errors import Errors, Failure
from vsps.sim.geography import distance_km
from vsps.sim.stock import Stock

# Name: latitude, longitude, cost of a server for an hour, mean req/s of its users.
REGIONS = {
    "oregon": (45.8, -119.7, 0.080, 1500),
    "california": (37.4, -121.9, 0.118, 3600),
    "virginia": (39.0, -77.5, 0.096, 5200),
    "sao-paulo": (-23.5, -46.6, 0.155, 1800),
    "dublin": (53.3, -6.3, 0.104, 1400),
    "frankfurt": (50.1, 8.7, 0.122, 5600),
    "stockholm": (59.3, 18.1, 0.078, 900),
    "mumbai": (19.1, 72.9, 0.084, 3000),
    "singapore": (1.3, 103.8, 0.126, 2400),
    "seoul": (37.6, 127.0, 0.098, 1700),
    "tokyo": (35.7, 139.7, 0.132, 3400),
    "sydney": (-33.9, 151.2, 0.124, 1200),
}
POOLS = {
    "virginia": [{"name": "spot", "cost_per_hour": 0.034, "spot": True, "max_servers": 45}],
    "mumbai": [{"name": "large", "cost_per_hour": 0.170, "size": 2.5, "max_servers": 6}],
    "seoul": [{"name": "spot", "cost_per_hour": 0.036, "spot": True, "max_servers": 15}],
}
DAY_SECONDS = 240.0
# A region's evening comes earlier the farther east it lies.
PEAK_SHARES = {name: ((20 - longitude / 15) / 24) % 1 for name, (_, longitude, _, _) in REGIONS.items()}
# The cheapest region draws the traffic of its neighbours, and then breaks, early enough to be seen in a short visit.
ERRORS = Errors(shed_above=0.95, failure=Failure(0.6, 4 * 3600, 8 * 3600, frozenset({"stockholm"})))
# Once its traffic is back, the largest spot pool is taken away for a while.
STOCK = Stock({"virginia/spot": (11 * 3600, 13 * 3600)})


def demo_config(listen: str, state_dir: Path) -> Config:
    """Every wait is cut to seconds, to match a day of four minutes."""
    capacity = {"model": "workers", "workers": 4, "service_ms": 20}
    clients = [
        {
            "name": name,
            "demand": demand,
            "rtt_ms": {dc: round(4 + 0.015 * distance_km((lat, lon), at[:2]), 1) for dc, at in REGIONS.items()},
        }
        for name, (lat, lon, _, demand) in REGIONS.items()
    ]
    return Config.model_validate(
        {
            "service": "demo",
            "sla": {"response_ms": 110},
            "datacenters": [
                {"name": name, "cost_per_hour": at[2], "capacity": capacity, "pools": POOLS.get(name, [])}
                for name, at in REGIONS.items()
            ],
            "clients": clients,
            "mqtt": {"embedded_port": 0},
            "http": {"listen": listen},
            "state_dir": state_dir,
            "schedule": {"fast_seconds": 0.5, "thorough_seconds": 5},
            "control": {
                "boot_seconds": 2,
                "drain_seconds": 1,
                "scale_down_after_seconds": 2,
                "stale_seconds": 5,
            },
        }
    )
