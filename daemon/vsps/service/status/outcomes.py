"""How one datacenter's requests fare, by what it reports: within the SLA, late or failed."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from vsps.control.observe.observation import Measurement, failed_share
from vsps.control.settings import Policy
from vsps.model.histogram import LatencyBuckets
from vsps.service.status.attainment import Tally
from vsps.service.status.traffic import Arrivals


@dataclass(frozen=True)
class Outcomes:
    """None is what the datacenter does not report."""

    error_share: float | None
    # The statistic that the SLA limits. `at_least` if it lies beyond the last bucket, whose bound then stands for it.
    latency_ms: float | None
    at_least: bool = False
    buckets: LatencyBuckets | None = None


def outcomes_of(signals: Mapping[str, Measurement], rps: float, percentile: float | None) -> Outcomes:
    errors = failed_share(signals, rps)
    if errors == 1:
        # How fast it fails is no latency.
        return Outcomes(errors, None)
    # A latency of zero is what many senders report for no requests.
    reported = (signals["latency_ms"].value or None) if "latency_ms" in signals else None
    buckets = signals["latency_buckets"].value if "latency_buckets" in signals else None
    if buckets is None or not buckets.succeeded_rps or not (last_ms := buckets.around(math.inf)[0]):
        return Outcomes(errors, reported)
    if percentile is None:
        # A histogram does not keep the mean, so a reported one is better.
        return Outcomes(errors, reported or buckets.mean_ms() or None, False, buckets)
    # A reported percentile usually comes from the same buckets, by a worse guess.
    if (ms := buckets.quantile_ms(percentile / 100)) < math.inf:
        return Outcomes(errors, ms, False, buckets)
    return Outcomes(errors, max(last_ms, reported or 0.0), (reported or 0.0) <= last_ms, buckets)


def tally_of(found: Outcomes, here: Arrivals, sla_ms: float, policy: Policy) -> Tally:
    """In requests a second. Errors are taken to strike all of the datacenter's clients alike."""
    tally: Tally = defaultdict(float)
    rps = here.rps
    if not rps or (found.error_share is None and found.latency_ms is None):
        tally["unmeasured"] = rps
        return tally
    failed = rps * (found.error_share or 0.0)
    succeeded, failure_spent = rps - failed, failed / (1 - policy.attainment)
    tally.update(failed=failed, judged=rps, with_errors=0.0 if found.error_share is None else rps, spent=failure_spent)
    if found.latency_ms is None:
        tally["unmeasured"] = succeeded
        return tally

    # Shares of the requests that succeeded. `excused` are late without being a miss of the SLA.
    within, excused, goal = here.share_within(sla_ms - found.latency_ms), 0.0, policy.attainment
    if buckets := found.buckets:
        routed = sum(part for _, part in here.clients)
        late = [(rtt, part / routed * (1 - buckets.share_within(sla_ms - rtt))) for rtt, part in here.clients]
        within, tally["bucketed"] = max(0.0, 1 - sum(share for _, share in late)), succeeded
        if policy.percentile is None:
            # A mean that is met leaves any number of single requests late.
            excused = sum(share for rtt, share in late if rtt + found.latency_ms <= sla_ms)
        else:
            goal = policy.percentile / 100
    tally.update(within=succeeded * within, late=succeeded * (1 - within), due=succeeded * goal * (1 - excused))
    # Failures keep their own, tighter goal, or an SLA on the median would let half of all requests fail.
    tally["spent"] = max(failure_spent, (failed + succeeded * (1 - within - excused)) / (1 - goal))
    return tally
