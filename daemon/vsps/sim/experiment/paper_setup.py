"""The set-up of Xu et al.'s simulations.

They name neither their sites nor a service rate. These are twelve US cities with Amazon edge sites,
priced at their state's 2013 industrial electricity rate (US EIA) for one kilowatt a server.
"""

import random

from vsps.model.capacity import CapacityModel, Pooled, Profile
from vsps.model.problem import Datacenter, Problem
from vsps.sim.geography import distance_km

SLA_MS = 110.0
# Name: latitude, longitude, USD an hour.
SITES = {
    "ashburn": (39.04, -77.49, 0.0663),
    "dallas": (32.78, -96.80, 0.0581),
    "jacksonville": (30.33, -81.66, 0.0761),
    "los-angeles": (34.05, -118.24, 0.1144),
    "miami": (25.76, -80.19, 0.0761),
    "new-york": (40.71, -74.01, 0.0658),
    "newark": (40.74, -74.17, 0.1080),
    "palo-alto": (37.44, -122.14, 0.1144),
    "san-jose": (37.34, -121.89, 0.1144),
    "seattle": (47.61, -122.33, 0.0423),
    "south-bend": (41.68, -86.25, 0.0670),
    "st-louis": (38.63, -90.20, 0.0629),
}
SIZES = {"small": (("ashburn", "dallas", "san-jose"), 8), "large": (tuple(SITES), 60)}
# Their measured profile is not published. This one is synthetic: an M/M/1 server of 500 req/s.
MODELS: dict[str, CapacityModel] = {
    "queueing": Pooled(500),
    "profile": Profile(tuple((rps, 1000 / (500 - rps)) for rps in (100, 200, 300, 360, 410, 445, 465, 480))),
}
_DEMAND_DEVIATION_RPS = 500


def paper_problem(size: str, model: str, mean_demand_rps: float, seed: int) -> Problem:
    """Clients lie evenly in the rectangle around the sites, and RTT is 62 ms + 0.02 ms for each km."""
    names, client_count = SIZES[size]
    generator = random.Random(seed)
    latitudes, longitudes = ([SITES[name][axis] for name in names] for axis in (0, 1))
    rtts: dict[str, dict[str, float]] = {}
    while len(rtts) < client_count:
        place = generator.uniform(min(latitudes), max(latitudes)), generator.uniform(min(longitudes), max(longitudes))
        table = {name: round(62 + 0.02 * distance_km(place, SITES[name][:2]), 2) for name in names}
        rtts[f"c{len(rtts):02}"] = {name: ms for name, ms in table.items() if ms < SLA_MS}
    demand = {c: max(1.0, round(generator.gauss(mean_demand_rps, _DEMAND_DEVIATION_RPS), 1)) for c in rtts}
    return Problem(SLA_MS, {name: Datacenter(SITES[name][2], MODELS[model]) for name in names}, demand, rtts)
