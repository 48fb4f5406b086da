"""The metrics of what is measured and learned. A value that is not known has no sample."""

import math
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from vsps.inputs.payloads import Payload

# Name, the part of a datacenter's report and the key in it, factor, help.
_BY_DATACENTER = (
    ("measured_response_seconds", "measured", "latency_ms", 1e-3, "Measured time in the datacenter, without RTT."),
    ("measured_sla_margin_seconds", "measured", "margin_ms", 1e-3, "The SLA minus that and the farthest RTT."),
    ("measured_utilization_ratio", "measured", "utilization", 1, "Measured busy share of the ready servers."),
    ("measured_load_requests_per_second", "measured", "load_rps", 1, "Measured load."),
    ("measured_errors_per_second", "measured", "error_rps", 1, "Requests that fail or are refused."),
    ("measured_error_ratio", "measured", "error_share", 1, "The share of requests that fail or are refused."),
    ("model_latency_error_ratio", "model", "latency_error", 1, "Measured over predicted latency, minus 1."),
    ("learned_capacity_ratio", "model", "capacity_ratio", 1, "A server's learned capacity over the stated one."),
    ("learned_delay_seconds", "model", "delay_ms", 1e-3, "Delay that more servers do not cure."),
    ("learned_borrowed", "model", "borrowed", 1, "1 if it has no measured traffic of its own to learn from."),
    ("boot_seconds", "model", "boot_seconds", 1, "The boot time in use: learned, or else stated."),
)


def measured_metrics(report: Payload) -> Iterator[Metric]:
    for name, part, key, factor, text in _BY_DATACENTER:
        family = GaugeMetricFamily(f"vsps_{name}", text, labels=["datacenter"])
        for dc in report["datacenters"]:
            if dc[part][key] is not None:
                family.add_metric([dc["name"]], dc[part][key] * factor)
        yield family
    yield _predictions(report)
    yield _coarse_buckets(report)
    attainment, lag = report["attainment"], report["learning"]["route_lag_seconds"]
    for name, value, text in (
        ("sla_verified", attainment["verified"], "1 while any latency is measured."),
        ("attainment_ratio", attainment["within_sla"], "Share within the SLA in the last hour. A failure is not."),
        ("attainment_goal_ratio", attainment["goal"], "What that share should be."),
        ("success_goal_ratio", attainment["success_goal"], "The share of requests that should not fail."),
        ("measured_traffic_ratio", attainment["measured_share"], "Requests that were timed or failed, in that hour."),
        ("errors_reported_traffic_ratio", attainment["errors_reported_share"], "Requests whose failure would be seen."),
        ("route_lag_seconds", lag, "How long traffic takes to follow a route; 0 if no lag is seen."),
    ):
        yield GaugeMetricFamily(f"vsps_{name}", text, value)
    requests = CounterMetricFamily("vsps_sla_requests", "Requests, by how they fared.", labels=["result"])
    for result, count in attainment["requests"].items():
        requests.add_metric([result], count)
    yield requests
    for key, text in (
        ("requests", "Requests to datacenters that report latency or errors."),
        ("spent", "Of how many requests the error budget was used up. Over those requests, it is the burn rate."),
    ):
        yield CounterMetricFamily(f"vsps_error_budget_{key}", text, attainment["error_budget"][key])
    basis = GaugeMetricFamily("vsps_attainment_basis", "1 for what the attainment rests on.", labels=["basis"])
    if attainment["basis"]:
        basis.add_metric([attainment["basis"]], 1)
    yield basis


def _coarse_buckets(report: Payload) -> Metric:
    text = "1 if its latency buckets are too coarse around the SLA."
    family = GaugeMetricFamily("vsps_latency_buckets_coarse", text, labels=["datacenter"])
    for dc in report["datacenters"]:
        if dc["measured"]["has_buckets"]:
            family.add_metric([dc["name"]], dc["measured"]["coarse_buckets"] is not None)
    return family


def _predictions(report: Payload) -> Metric:
    text = "Predicted time in the datacenter, for the traffic that really flows."
    family = GaugeMetricFamily("vsps_model_latency_seconds", text, labels=["datacenter", "model"])
    for dc in report["datacenters"]:
        for model, prefix in (("learned", ""), ("stated", "stated_")):
            ms = math.inf if dc["model"][f"{prefix}overloaded"] else dc["model"][f"{prefix}latency_ms"]
            if ms is not None:
                family.add_metric([dc["name"], model], ms / 1000)
    return family
