"""The metrics of pools and of spot. A datacenter without pools has no sample in them."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric

from vsps.inputs.payloads import Payload
from vsps.service.status.pools import pool_rows

# Name, the key in a pool's row, help.
_BY_POOL = (
    ("servers_desired", "desired", "Servers that the pool is set to."),
    ("servers_ready", "ready", "Servers that are ready."),
    ("servers_launched", "launched", "Servers that exist, booting or ready."),
    ("servers_floor", "floor", "The floor that its own autoscaler has."),
    ("servers_planned", "planned", "Servers in the target plan."),
    ("servers_missing", "missing", "Servers that are lost, overdue or not to be had."),
    ("spot", "spot", "1 if its servers may be taken away."),
    ("no_stock", "no_stock", "1 while servers that are ordered cannot be had."),
    ("healthy", "healthy", "1 unless it or its datacenter is reported unhealthy."),
    ("contested", "contested", "1 while another writer keeps changing its count."),
    ("size", "size", "What one server is worth in units: learned, or else stated."),
    ("server_cost_per_hour", "cost_per_hour", "The price of one server."),
    ("load_requests_per_second", "load_rps", "Measured load."),
    ("boot_seconds", "boot_seconds", "The boot time in use: learned, or else stated."),
    ("losses_per_hour", "losses_per_hour", "How often all its spot servers are expected to be lost."),
)
# Name, the key in the largest likely loss, help.
_OF_LOSS = (
    ("unserved_ratio", "unserved_share", "Requests that would miss the SLA after the largest likely loss of spot."),
    ("displaced_ratio", "displaced_share", "Requests that would not fit where they are after that loss."),
    ("recovery_seconds", "seconds", "How long that loss would last."),
    ("per_hour", "per_hour", "How often that loss is expected."),
)


def pool_metrics(report: Payload) -> Iterator[Metric]:
    pools, spot = pool_rows(report), report["spot"] or {}
    for name, key, text in _BY_POOL:
        family = GaugeMetricFamily(f"vsps_pool_{name}", text, labels=["datacenter", "pool"])
        for pool in (pool for pool in pools if pool[key] is not None):
            family.add_metric(pool["name"].partition("/")[::2], pool[key])
        yield family
    for key in ("ready", "planned"):
        text = f"All {key} servers of a datacenter with pools, counted in its own."
        family = GaugeMetricFamily(f"vsps_units_{key}", text, labels=["datacenter"])
        for dc in (dc for dc in report["datacenters"] if "units" in dc and dc["units"][key] is not None):
            family.add_metric([dc["name"]], dc["units"][key])
        yield family
    for name, key, text in _OF_LOSS:
        yield GaugeMetricFamily(f"vsps_spot_loss_{name}", text, (spot.get("largest_loss") or {}).get(key))
    for name, key, text in (
        ("running_spot", "running_cost", "The part of the running cost that is for spot."),
        ("without_spot", "without_cost", "What the plan's routes would cost with no spot."),
    ):
        yield GaugeMetricFamily(f"vsps_{name}_cost_per_hour", text, spot.get(key))
