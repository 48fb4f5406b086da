"""Two services whose bill makes the cheaper-looking datacenter the dearer choice. Each needs 10 servers."""

from tests.support.daemon import two_sites


def mostly_reserved(broker_url=None, **changes):
    """Nearest-DC costs 7 x 1.2 + 3 x 2 = 14.4, emptying `near` 18.4, and the best plan 11.4."""
    config = _at_1000_rps(two_sites(broker_url, **changes))
    config["datacenters"][0]["reserved"] = {"servers": 7, "cost_per_hour": 1.2}
    return config


def behind_a_proxy(broker_url=None, **changes):
    """`cheap` saves 0.09 of 1.00 an hour on servers, but the traffic to it costs 0.144."""
    config = _at_1000_rps(two_sites(broker_url, **changes))
    config["datacenters"][0]["cost_per_hour"], config["datacenters"][1]["cost_per_hour"] = 0.1, 0.091
    config["clients"][0] |= {"kb_per_request": 2, "cost_per_gb": {"cheap": 0.02}}
    return config


def with_every_part(broker_url=None, **changes):
    """As `mostly_reserved`, with traffic at 0.36 an hour in `near` and 0.72 in `cheap`."""
    config = mostly_reserved(broker_url, **changes)
    config["clients"][0] |= {"kb_per_request": 10, "cost_per_gb": {"cheap": 0.02}}
    config["datacenters"][0]["cost_per_gb"] = 0.01
    return config


def _at_1000_rps(config):
    config["clients"][0]["demand"] = 1000
    return config
