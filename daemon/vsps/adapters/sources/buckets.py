"""Turns Prometheus's two kinds of histogram into `LatencyBuckets`. Each function raises ValueError with the cause."""

import math
from collections.abc import Iterable, Mapping

from vsps.adapters.sources.prometheus import NativeBuckets, Sample
from vsps.inputs.errors import quoted
from vsps.inputs.fields import MOST_RPS
from vsps.inputs.payloads import MOST_BUCKETS, buckets_of
from vsps.model.histogram import LatencyBuckets

MS_PER = {"seconds": 1000, "ms": 1}


def _ms(bound: float, unit: str) -> float:
    """Rounded, or 0.07 s would be just above 70 ms."""
    return max(0.0, float(f"{bound * MS_PER[unit]:.12g}"))


def by_bound(samples: Iterable[Sample], unit: str) -> dict[float, float]:
    """The values by their `le` in ms. Clients spell a bound as "1" or "1.0", and a sum keeps the two apart."""
    found: dict[float, float] = {}
    for sample in samples:
        try:
            bound = float(sample.labels.get("le", ""))
        except ValueError:
            bound = math.nan
        if math.isnan(bound):
            raise ValueError(
                f"the series {quoted(sample.series)} is no native histogram, and has no number in `le`; "
                "a sum must keep that label"
            )
        if bound >= 0:
            found[_ms(bound, unit)] = found.get(_ms(bound, unit), 0.0) + sample.value
    return found


def classic(rps: Mapping[float, float]) -> LatencyBuckets:
    if max(rps.values(), default=0.0) > MOST_RPS:
        raise ValueError(f"a bucket has more than {MOST_RPS:g} req/s")
    return buckets_of(rps.items())


def native(buckets: NativeBuckets, unit: str) -> LatencyBuckets:
    """A bucket's lower bound is kept too: the empty buckets below it are not listed."""
    rps, total = {}, 0.0
    for low, high, count in sorted(buckets):
        rps[_ms(low, unit)] = total
        rps[_ms(high, unit)] = total = total + count
    rps[math.inf] = total
    # The finest schemas have more bounds than a report may hold. The highest ones close the tail, so they stay.
    pairs = list(rps.items())
    return classic(dict(pairs[:: math.ceil(len(pairs) / (MOST_BUCKETS - 2))] + pairs[-2:]))


def added(coarse: LatencyBuckets, fine: LatencyBuckets) -> LatencyBuckets:
    """At the bounds of `coarse`, where `fine` can be read closely."""
    if not coarse.succeeded_rps:
        return fine
    within = (fine.share_within(ms) * fine.succeeded_rps for ms in coarse.bounds_ms)
    return classic({ms: own + more for ms, own, more in zip(coarse.bounds_ms, coarse.rps, within, strict=True)})
