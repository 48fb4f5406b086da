"""Whether a histogram has a bound near the time that the SLA leaves each client, and which bounds to add."""

import math
from collections.abc import Iterable, Sequence

from vsps.inputs.payloads import Payload
from vsps.model.histogram import LatencyBuckets
from vsps.model.wording import some
from vsps.service.status.traffic import Arrivals

# Within this factor of a bound, the exact count there leaves little to guess.
_NEAR = 1.15
# Share of a datacenter's requests. A wide bucket does no harm while it holds fewer.
_HARMLESS = 0.001
_MOST_NAMED = 4


def _is_near(ms: float, bounds: Iterable[float]) -> bool:
    return any(ms / _NEAR <= bound <= ms * _NEAR for bound in bounds)


def _covering(limits_ms: Iterable[float]) -> list[float]:
    """A few round bounds near these limits, of which the first matter most."""
    bounds: list[float] = []
    for ms in limits_ms:
        if len(bounds) < _MOST_NAMED and not _is_near(ms, bounds):
            bounds.append(float(f"{ms:.2g}"))
    return sorted(bounds)


def coarseness(buckets: LatencyBuckets, here: Arrivals, sla_ms: float) -> Payload | None:
    """None if they are fine. Else the bucket with the most requests in doubt (None is +Inf), and the bounds to add."""
    below = dict(zip(buckets.bounds_ms, buckets.rps, strict=True))
    doubts = []
    for rtt, rps in here.clients:
        low, high = buckets.around(ms := sla_ms - rtt)
        if ms > 0 and not _is_near(ms, (low, high)) and (inside := below[high] - below.get(low, 0.0)):
            doubts.append((rps * inside / buckets.succeeded_rps, ms))
    if sum(rps for rps, _ in doubts) <= _HARMLESS * sum(rps for _, rps in here.clients):
        return None
    limits = [ms for _, ms in sorted(doubts, reverse=True)]
    low, high = buckets.around(limits[0])
    return {"from_ms": low, "to_ms": None if high == math.inf else high, "add_ms": _covering(limits)}


def warning(datacenters: Sequence[Payload]) -> str | None:
    """One for them all, since the datacenters of a service run the same code, with the same buckets."""
    busiest_first = sorted(datacenters, key=lambda dc: -(dc["measured"]["load_rps"] or dc["load_rps"]))
    coarse = {dc["name"]: found for dc in busiest_first if (found := dc["measured"]["coarse_buckets"])}
    if not coarse:
        return None
    gaps = dict.fromkeys(
        f"above {c['from_ms']:g} ms" if c["to_ms"] is None else f"between {c['from_ms']:g} and {c['to_ms']:g} ms"
        for c in coarse.values()
    )
    add = _covering(ms for found in coarse.values() for ms in found["add_ms"])
    return (
        f"The latency buckets of {some(list(coarse), 3)} are too coarse around the SLA less the RTT, so attainment is "
        f"partly a guess: there is no bound {' or '.join(list(gaps)[:_MOST_NAMED])}. "
        f"Add {'bounds' if len(add) > 1 else 'a bound'} at {', '.join(f'{ms:g}' for ms in add)} ms."
    )
