"""What is counted and shown of failed requests, and of single requests in a histogram."""

import math

import pytest
from rich.console import Console

from tests.service.status.test_measured import report_of
from tests.support.measured import Watcher, queueing
from vsps.cli.views import measured as view
from vsps.control.observe.observation import FleetState
from vsps.model.histogram import LatencyBuckets
from vsps.service.status.attainment import Attainment
from vsps.service.status.measured_metrics import measured_metrics
from vsps.service.status.report import present_state

PROMETHEUS_MS = (5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000)
FINE_MS = range(10, 1000, 10)


def buckets(rps, mean_ms, bounds=FINE_MS):
    """Of exponential latencies, of which exp(-ms / mean_ms) are above any ms."""
    return LatencyBuckets((*bounds, math.inf), (*(rps * (1 - math.exp(-ms / mean_ms)) for ms in bounds), rps))


def shown(percentile=None, sla_ms=100, rtts=(10,), **signals):
    """The report after two cycles. Each client sends 1,000 req/s, and is nearest to `near`."""
    clients = [{"name": f"c{ms}", "rtt_ms": {"near": ms, "cheap": ms + 1}} for ms in rtts]
    watcher = Watcher(queueing(sla={"response_ms": sla_ms, "percentile": percentile}, clients=clients))
    states, attainment = {name: FleetState(20, 20, **each) for name, each in signals.items()}, Attainment()
    return [report_of(watcher, watcher.cycle(**states), attainment) for _ in range(2)][-1]


def metric(report, name, **labels):
    samples = (sample for family in measured_metrics(report) for sample in family.samples)
    return next((s.value for s in samples if (s.name, s.labels) == (f"vsps_{name}", labels)), None)


def burn_rate(report):
    return metric(report, "error_budget_spent_total") / metric(report, "error_budget_requests_total")


def printed(report):
    console = Console(width=1000)
    with console.capture() as capture:
        console.print(*view.failures(report), *view.verdict(report), *view.comparison(report))
    return capture.get()


@pytest.mark.parametrize("percentile", [None, 50, 99])
@pytest.mark.parametrize("latency", [{"latency_ms": 2}, {"latency_buckets": buckets(720, 2)}, {}])
def test_when_28_percent_fail_fast_72_percent_are_within_the_sla(percentile, latency):
    report = shown(percentile, near={"load_rps": 1000, "error_rps": 280, **latency})
    for figures in (report["attainment"], report["service"]):
        assert (figures["within_sla"], figures["error_share"], figures["missed"]) == (0.72, 0.28, True)
    assert metric(report, "attainment_ratio") == 0.72
    assert metric(report, "sla_requests_total", result="failed") == pytest.approx(280 * 15)
    assert metric(report, "measured_errors_per_second", datacenter="near") == 280
    assert metric(report, "measured_error_ratio", datacenter="near") == report["clients"][0]["error_share"] == 0.28
    assert burn_rate(report) == pytest.approx(280)
    assert "28% of requests fail: 28% in near" in printed(report)
    assert ("at most 72%" in printed(report)) == (not latency)
    assert "28.00% failed" in " ".join(present_state(report, "near"))


def test_buckets_count_single_requests_by_each_clients_rtt_and_the_measured_load():
    near = {"load_rps": 500, "error_rps": 50, "latency_buckets": buckets(450, 20, PROMETHEUS_MS)}
    report = shown(99, rtts=(10, 60), near=near)
    figures, timely = report["attainment"], 1 - (math.exp(-90 / 20) + math.exp(-40 / 20)) / 2
    assert (figures["within_sla"], figures["basis"]) == (pytest.approx(0.9 * timely), "requests")
    assert sum(figures["requests"].values()) == pytest.approx(500 * 15)
    assert metric(report, "attainment_basis", basis="requests") == 1


@pytest.mark.parametrize(("late", "missed"), [(0.005, False), (0.01, False), (0.02, True)])
def test_a_percentile_leaves_its_share_of_single_requests_late(late, missed):
    report = shown(99, near={"error_rps": 0, "latency_buckets": buckets(1000, -90 / math.log(late))})
    figures = report["attainment"]
    assert (figures["within_sla"], figures["goal"], figures["missed"]) == (1 - late, 0.99, missed)
    assert burn_rate(report) == pytest.approx(late / 0.01)


@pytest.mark.parametrize(("mean_ms", "missed"), [(80, False), (100, True)])
def test_late_requests_miss_an_sla_on_the_mean_only_when_the_mean_does(mean_ms, missed):
    report = shown(near={"latency_ms": mean_ms, "latency_buckets": buckets(1000, mean_ms)})
    figures, late = report["attainment"], math.exp(-90 / mean_ms)
    assert (figures["within_sla"], figures["missed"]) == (pytest.approx(1 - late), missed)
    assert (metric(report, "attainment_ratio") < metric(report, "attainment_goal_ratio")) == missed
    assert burn_rate(report) == pytest.approx(late / 0.001 if missed else 0, abs=1e-6)


@pytest.mark.parametrize(("error_rps", "missed"), [(1, False), (2, True)])
def test_failures_may_reach_their_goal(error_rps, missed):
    report = shown(near={"load_rps": 1000, "error_rps": error_rps, "latency_ms": 20})
    assert (report["attainment"]["missed"], bool(view.failures(report))) == (missed, missed)


@pytest.mark.parametrize(
    ("cheap", "within"),
    [
        # Against the other's successes alone, these failures would make it 90.9%.
        ({"load_rps": 1000, "error_rps": 10}, 1090 / 1100),
        ({"load_rps": 100, "error_rps": 100, "latency_buckets": buckets(0, 1)}, 0.5),
        ({"load_rps": 100, "error_rps": 100, "latency_ms": 1}, 0.5),
        ({"load_rps": 0, "error_rps": 100}, 0.5),
        ({"error_rps": 100}, 0.5),
        ({"load_rps": 1000}, 1),
    ],
)
def test_a_datacenter_without_latency_weighs_what_its_load_does(cheap, within):
    report = shown(near={"load_rps": 100, "error_rps": 0, "latency_ms": 20}, cheap=cheap)
    assert report["attainment"]["within_sla"] == pytest.approx(within)
    assert report["datacenters"][1]["measured"]["latency_ms"] is None


def test_when_everything_fails_nothing_is_within_the_sla():
    report = shown(99, near={"load_rps": 1000, "error_rps": 1000, "latency_buckets": buckets(0, 1)})
    assert (metric(report, "attainment_ratio"), burn_rate(report)) == (0, pytest.approx(1000))
    assert "100% failed" in printed(report)


def test_the_text_says_what_the_figure_is_and_what_is_not_reported():
    reported = {"load_rps": 300, "latency_ms": 20}
    report = shown(99, near=reported)
    figures = report["attainment"]
    assert (figures["basis"], figures["goal"], figures["error_share"]) == ("reported_latency", 0.999, None)
    for words in ("100% of traffic was", "reported p99 latency", "Errors are not reported"):
        assert words in printed(report)
    assert metric(report, "measured_error_ratio", datacenter="near") is None

    report = shown(99, near=reported, cheap={"error_rps": 0, "latency_buckets": buckets(100, 5)})
    figures = report["attainment"]
    assert (figures["basis"], figures["goal"]) == ("mixed", pytest.approx(0.75 * 0.999 + 0.25 * 0.99))
    assert "Errors are reported for only 25% of the traffic" in printed(report)


@pytest.mark.parametrize("guess", [{}, {"latency_ms": 210}])
def test_a_percentile_is_read_from_the_buckets(guess):
    report = shown(99, 200, near={"latency_buckets": buckets(1000, 139 / math.log(100), PROMETHEUS_MS), **guess})
    assert metric(report, "measured_response_seconds", datacenter="near") == pytest.approx(0.139)
    assert (report["service"]["measured_ms"], report["attainment"]["verified"]) == (pytest.approx(149), True)


@pytest.mark.parametrize(("last_ms", "response_ms"), [(50, None), (250, 260)])
def test_a_percentile_beyond_the_last_bound_is_never_shown_as_within_the_sla(last_ms, response_ms):
    report = shown(99, near={"latency_buckets": buckets(1000, 200, (10, last_ms))})
    assert (report["service"]["measured_ms"], report["attainment"]["missed"]) == (response_ms, True)
    assert f"> {last_ms}.0" in printed(report)


@pytest.mark.parametrize(
    ("bounds", "mean_ms", "advice"),
    [
        (PROMETHEUS_MS, 30, "no bound between 100 and 250 ms. Add bounds at 140, 190 ms."),
        ((*PROMETHEUS_MS, 140, 190), 30, None),
        # Hardly a request is in the wide bucket.
        (PROMETHEUS_MS, 10, None),
        ((10, 50), 30, "no bound above 50 ms. Add bounds at 140, 190 ms."),
        ((), 30, "no bound above 0 ms."),
    ],
)
def test_coarse_buckets_are_named_with_the_bounds_to_add(bounds, mean_ms, advice):
    report = shown(99, 200, (10, 60), near={"latency_buckets": buckets(1000, mean_ms, sorted(bounds))})
    assert metric(report, "latency_buckets_coarse", datacenter="near") == bool(advice)
    assert metric(report, "latency_buckets_coarse", datacenter="cheap") is None
    for text in (printed(report), " ".join(present_state(report, "near"))):
        assert advice in text if advice else "coarse" not in text
