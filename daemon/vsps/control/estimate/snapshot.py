"""What the estimators have learned, as JSON values and back.

Restoring takes nothing on trust. A part that is unreadable or out of bounds is left out, and the others still count.
"""

import base64
import math
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from vsps.control.confirmation import Signal
from vsps.control.estimate.boot import BOOT_SAMPLES
from vsps.control.estimate.capacity.condition import SPEEDS
from vsps.control.estimate.capacity.curve import MOST_BIN_WEIGHT, TIMEOUT_SLAS, Samples
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.capacity.utilization import MEMORY_SAMPLES
from vsps.control.estimate.demand.forecast import Forecaster
from vsps.control.estimate.demand.headroom import LEVELS, Headroom
from vsps.control.estimate.demand.predictors import COUNT
from vsps.control.estimate.estimator import Estimator
from vsps.control.estimate.in_force import Site
from vsps.control.estimate.learning import Learning
from vsps.control.estimate.pools.learner import PoolLearner
from vsps.control.estimate.pools.reclaims import Reclaims
from vsps.control.estimate.route_lag import LAG_SAMPLES
from vsps.control.estimate.trials.book import Setback, Step
from vsps.control.estimate.trials.tally import Tally
from vsps.control.settings import Policy
from vsps.model.arrays import Floats
from vsps.model.capacity import Profile
from vsps.model.problem import LEAST_SIZE, MOST_SERVERS, MOST_SIZE, datacenter_of

Json = dict[str, Any]

PREFIX = "learned_"
# Factor. A rate this far from the stated one was not measured on these servers.
_MOST_RATE_CHANGE = 1000.0


def of_measurements(estimator: Estimator, policy: Policy) -> Json:
    """Capacity, boot times, route lag and pools."""
    learning, sites = estimator.learning, estimator.learning.sites
    kinds = list(dict.fromkeys(s.kind for s in sites.values() if s.kind.latencies.bins or s.measured_at > -math.inf))
    return {
        "learned_server_types": [_type_record(kind) for kind in kinds],
        "learned_datacenters": {
            name: {"type": kinds.index(site.kind), **_site_record(site, learning)}
            for name, site in sites.items()
            if site.kind in kinds
        },
        "learned_boot_seconds": {name: list(samples) for name, samples in estimator.boot_times.samples.items()},
        "learned_route_lag": {"cycle_seconds": policy.cycle_seconds, "errors": estimator.route_lag.errors.tolist()},
        **_pool_records(estimator.pools),
    }


def of_headroom(estimator: Estimator) -> Json:
    forecaster = estimator.forecaster
    tables = {table: _packed(getattr(forecaster.headroom, table)) for table in Headroom.TABLES}
    return {"learned_headroom": {"clients": list(forecaster.clients), **tables}}


def notable_values(estimator: Estimator, policy: Policy) -> object:
    """Cheap to take, and different after each change that a restart should not lose."""
    learning = estimator.learning
    sites = [(site.since, site.condition.delay_ms) for site in learning.sites.values()]
    return (
        sites,
        dict(learning.book.setbacks),
        set(learning.returns.left),
        estimator.route_lag.seconds(policy.cycle_seconds),
        estimator.pools.sizes.believed,
        estimator.pools.reclaims.count,
    )


def restore(estimator: Estimator, policy: Policy, state: Mapping[str, Any], now: float) -> dict[str, str]:
    """Into an estimator that has learned nothing yet. Returns the parts that were dropped, each with the cause."""
    dropped: dict[str, str] = {}
    # Headroom follows demand, not measurement, so `learn` has no say in it.
    if "learned_headroom" in state:
        with _part(dropped, "headroom"):
            _restore_headroom(estimator.forecaster, state["learned_headroom"])
    if not policy.settings.learn:
        return dropped
    sites, restored = estimator.learning.sites, dict[int, ServerType]()
    kinds = {(repr(site.kind.stated), site.kind.sla_ms): site.kind for site in sites.values()}
    with _part(dropped, "server types"):
        for place, record in enumerate(state.get("learned_server_types", [])):
            with _part(dropped, f"server type {place}"):
                if kind := kinds.get((record["stated"], record["sla_ms"])):
                    _restore_type(kind, record)
                    restored[place] = kind
    with _part(dropped, "datacenters"):
        for name, record in state.get("learned_datacenters", {}).items():
            with _part(dropped, f"datacenter {name}"):
                # A speed means something only against the curve that it was judged by.
                if name in sites and restored.get(record["type"]) is sites[name].kind:
                    _restore_site(sites[name], estimator.learning, record, now)
    with _part(dropped, "boot times"):
        for name, samples in state.get("learned_boot_seconds", {}).items():
            with _part(dropped, f"boot times of {name}"):
                if datacenter_of(name) in sites:
                    estimator.boot_times.samples[name] = [_number(each, 0, 1e8) for each in samples[-BOOT_SAMPLES:]]
    with _part(dropped, "route lag"):
        # Its lags are counted in cycles.
        if "learned_route_lag" in state and state["learned_route_lag"]["cycle_seconds"] == policy.cycle_seconds:
            errors = [_number(error, 0, LAG_SAMPLES) for error in state["learned_route_lag"]["errors"]]
            estimator.route_lag.restore(np.reshape(errors, estimator.route_lag.errors.shape))
    with _part(dropped, "pool sizes"):
        for key, record in state.get("learned_pool_sizes", {}).items():
            with _part(dropped, f"size of {key}"):
                samples = [_number(size, LEAST_SIZE, MOST_SIZE) for size in record["samples"]]
                estimator.pools.sizes.restore(key, record["stated"], samples, _time(record["at"], now))
    if "learned_spot_losses" in state:
        with _part(dropped, "spot losses"):
            _restore_reclaims(estimator.pools.reclaims, state["learned_spot_losses"])
    return dropped


@contextmanager
def _part(dropped: dict[str, str], name: str) -> Iterator[None]:
    """What goes wrong within is noted in `dropped`, and costs only this part."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, zlib.error) as error:
        dropped[name] = repr(error)[:200]


def _number(value: Any, low: float = 0.0, high: float = 1e30) -> float:
    if isinstance(value, bool) or not low <= value <= high:
        raise ValueError(f"{value} is not between {low:g} and {high:g}")
    return float(value)


def _time(at: Any, latest: float) -> float:
    """The clock may have been set back."""
    return -math.inf if at is None else min(_number(at, -1e30), latest)


def _type_record(kind: ServerType) -> Json:
    return {
        "stated": repr(kind.stated),
        "sla_ms": kind.sla_ms,
        "bins": [list(each) for each in kind.latencies.bins.values()],
        "error_bins": [list(each) for each in kind.errors.bins.values()],
        "utilization_sums": list(kind.line.sums),
        "highest_utilization": kind.line.highest,
        "noise": kind.noise["latency"],
        "starts_cold": bool(kind.starts_cold.value),
        "served_rps": kind.served_rps,
        "profile": None if kind.profile is kind.stated_profile else [list(point) for point in kind.profile.points],
    }


def _restore_type(kind: ServerType, record: Json) -> None:
    """It is filled apart, so that a bad value leaves nothing half restored."""
    new, most_rps = ServerType(kind.stated, kind.sla_ms, kind.percentile), _MOST_RATE_CHANGE * kind.stated_rps

    def fill(samples: Samples, bins: Any, low: float, high: float) -> None:
        for weight, log_rps, value in bins:
            load = _number(log_rps, -50, math.log(most_rps))
            samples.add(load, _number(value, low, high), _number(weight, 1e-12, MOST_BIN_WEIGHT))

    fill(new.latencies, record["bins"], -50, math.log(TIMEOUT_SLAS * kind.sla_ms) + 1e-6)
    fill(new.errors, record.get("error_bins", []), 0, 1)
    n, x, xx, u, xu = new.line.sums = [_number(total) for total in record["utilization_sums"]]
    # Senders may report a utilisation of up to 2.
    if n > 1.01 * MEMORY_SAMPLES or x * x > 1.000001 * n * xx or u > 2.01 * n or xu > 2.01 * x:
        raise ValueError("no samples of utilisation have these sums")
    new.line.highest = _number(record["highest_utilization"], 0, 2.01)
    new.noise["latency"] = _number(record["noise"], 1e-3, 100)
    new.profile = new.stated_profile = kind.stated_profile
    if record["profile"] is not None:
        new.profile = Profile(tuple((_number(rps, 0, most_rps), _number(ms)) for rps, ms in record["profile"]))
        _number(new.profile.points[-1][0], kind.stated_rps / _MOST_RATE_CHANGE)
    new.starts_cold = Signal(record.get("starts_cold") is True)
    new.refit()
    # In a file without this key, loads count as served where utilisation rose with them.
    served_rps = new.curve.proven_rps if new.curve and new.line.known else 0.0
    new.served_rps = _number(record.get("served_rps", served_rps), 0, most_rps)
    vars(kind).update(vars(new))


def _site_record(site: Site, learning: Learning) -> Json:
    """A trial that is running is left out, and starts again."""
    name, proof, outcomes = site.name, site.proof, site.outcomes
    probe, setbacks = learning.returns.left.get(name), learning.book.setbacks
    return {
        "speed": site.condition.speed,
        "delay_slas": site.condition.delay_ms / site.kind.sla_ms,
        "utilization_follows": name not in site.kind.misled,
        "since": site.since and list(site.since),
        "measured_at": site.measured_at if math.isfinite(site.measured_at) else None,
        "loaded_at": site.loaded_at if math.isfinite(site.loaded_at) else None,
        "proven_rps": proof.proven_rps,
        "limit_rps": [proof.found_rps, proof.limit_rps] if proof.limit_rps < math.inf else None,
        "usual_errors": [outcomes.usual, outcomes.usual_since] if outcomes.usual else None,
        "servers_before_errors": site.servers_before_errors,
        "left": probe and [probe.share, probe.of_latency],
        "setbacks": {step.value: list(setbacks[name, step]) for step in Step if (name, step) in setbacks},
    }


def _restore_site(site: Site, learning: Learning, record: Json, now: float) -> None:
    """All is checked before any of it is set."""
    name, kind = site.name, site.kind
    speed = _number(record["speed"], 0.98 * SPEEDS[0], 1.02 * SPEEDS[-1])
    delay_ms = _number(record["delay_slas"], 0, 1.001 * TIMEOUT_SLAS) * kind.sla_ms
    since = None if record["since"] is None else (_time(_number(record["since"][0]), now), _number(record["since"][1]))
    times = _time(record["measured_at"], now), _time(record.get("loaded_at", record["measured_at"]), now)
    proven_rps, limits = _number(record.get("proven_rps", 0)), record.get("limit_rps")
    found_rps, limit_rps = map(_number, limits) if limits else (math.inf, math.inf)
    usual, usual_since = record.get("usual_errors") or (0, None)
    usual_errors = _number(usual, 0, 1), _time(usual_since, now)
    servers_before_errors = _number(record.get("servers_before_errors", 0), 0, MOST_SERVERS)
    probe = Tally(now, _number(left[0], 0, 1), left[1] is True) if (left := record.get("left")) else None
    setbacks = {
        (name, Step(step)): Setback(int(_number(failures, 1)), _time(_number(until, -1e30), now + 86_400))
        for step, (failures, until) in record.get("setbacks", {}).items()
    }
    site.condition.assume(speed, delay_ms)
    site.since, (site.measured_at, site.loaded_at) = since, times
    site.proof.proven_rps, site.proof.found_rps, site.proof.limit_rps = proven_rps, found_rps, limit_rps
    site.outcomes.usual, site.outcomes.usual_since = usual_errors
    site.servers_before_errors = servers_before_errors
    kind.misled |= {name} if record["utilization_follows"] is False else set()
    learning.returns.left |= {name: probe} if probe else {}
    learning.book.setbacks |= setbacks


def _pool_records(pools: PoolLearner) -> Json:
    sizes, reclaims = pools.sizes, pools.reclaims
    records: Json = {}
    if sizes.stated:
        records["learned_pool_sizes"] = {
            key: {"stated": sizes.stated[key].size, "samples": samples, "at": at}
            for key, (samples, at) in sizes.samples.items()
        }
    if reclaims.keys:
        tables = {name: _packed(getattr(reclaims, name)) for name in (*Reclaims.TABLES, *Reclaims.PAIR_TABLES)}
        records["learned_spot_losses"] = {"pools": reclaims.keys, **tables}
    return records


def _restore_reclaims(reclaims: Reclaims, record: Json) -> None:
    old = Reclaims(record["pools"])
    for name in (*Reclaims.TABLES, *Reclaims.PAIR_TABLES):
        _unpack(record, name, getattr(old, name), 0, 1e6)
    reclaims.take_over(old)


def _packed(table: Floats) -> str:
    """The upper half of each 32-bit float, which is within 0.4%. Most of the largest table is zero."""
    halves = ((table.astype("<f4").view("<u4") + 0x8000) >> 16).astype("<u2")
    return base64.b64encode(zlib.compress(halves.tobytes(), 1)).decode()


def _unpack(record: Json, name: str, table: Floats, low: float, high: float) -> None:
    raw = zlib.decompressobj().decompress(base64.b64decode(record[name]), 2 * table.size + 2)
    values = (np.frombuffer(raw, "<u2").astype("<u4") << 16).view("<f4").reshape(table.shape)
    if not np.all((values >= low) & (values <= high)):
        raise ValueError(f"{name} is not between {low:g} and {high:g}")
    table[...] = values


def _restore_headroom(forecaster: Forecaster, record: Json) -> None:
    clients = list(record["clients"])
    old = Headroom(len(clients))
    bounds = {"predictor": (0, COUNT - 1), "factor": (0.99 * math.exp(LEVELS[0]), 1.01 * math.exp(LEVELS[-1]))}
    for name in Headroom.TABLES:
        _unpack(record, name, getattr(old, name), *bounds.get(name, (0, 1e30)))
    forecaster.restore_headroom(clients, old)
