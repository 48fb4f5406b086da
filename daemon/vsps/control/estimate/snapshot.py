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

from vsps.control import tuning
from vsps.control.estimate.capacity.condition import DELAYS, NORMAL, SPEEDS, Verdict
from vsps.control.estimate.capacity.curve import Bin, fit
from vsps.control.estimate.capacity.datacenter import DatacenterLearner
from vsps.control.estimate.capacity.fleet import CapacityLearner
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.estimator import Estimator
from vsps.control.estimate.forecast import Forecaster
from vsps.control.estimate.headroom import LEVELS, Headroom
from vsps.control.estimate.predictors import COUNT
from vsps.control.settings import Policy
from vsps.model.arrays import Floats
from vsps.model.capacity import Profile

Json = dict[str, Any]

PREFIX = "learned_"
_TYPES, _DATACENTERS, _BOOTS, _LAG, _HEADROOM = (
    PREFIX + part for part in ("server_types", "datacenters", "boot_seconds", "route_lag", "headroom")
)
_HUGE = 1e30
# Factor. A peak rate this far from the stated one was not measured on these servers.
_MOST_RATE_CHANGE = 1000.0
# Senders may report a utilisation of up to 2.
_MOST_BUSY = 2.01
_HEADROOM_BOUNDS = {"predictor": (0, COUNT - 1), "factor": (0.99 * math.exp(LEVELS[0]), 1.01 * math.exp(LEVELS[-1]))}


def of_measurements(estimator: Estimator, policy: Policy) -> Json:
    """Capacity, boot times and route lag."""
    capacity = estimator.capacity
    kinds = {id(dc.kind): dc.kind for dc in capacity.datacenters.values() if _has_samples(dc.kind)}
    places = {key: place for place, key in enumerate(kinds)}
    return {
        _TYPES: [_type_record(kind) for kind in kinds.values()],
        _DATACENTERS: {
            name: _datacenter_record(dc, places[id(dc.kind)], capacity.since.get(name))
            for name, dc in capacity.datacenters.items()
            if id(dc.kind) in places
        },
        _BOOTS: {name: list(samples) for name, samples in estimator.boot_times.samples.items()},
        _LAG: {"cycle_seconds": policy.cycle_seconds, "errors": estimator.route_lag.errors.tolist()},
    }


def of_headroom(estimator: Estimator) -> Json:
    forecaster = estimator.forecaster
    tables = {table: _packed(getattr(forecaster.headroom, table)) for table in Headroom.TABLES}
    return {_HEADROOM: {"clients": list(forecaster.clients), **tables}}


def landmarks(estimator: Estimator, policy: Policy) -> object:
    """Cheap to take, and different after each change that a restart should not lose."""
    capacity = estimator.capacity
    delays = [dc.delay for dc in capacity.datacenters.values()]
    return dict(capacity.since), delays, estimator.route_lag.seconds(policy.cycle_seconds)


def restore(estimator: Estimator, policy: Policy, state: Mapping[str, Any], now: float) -> dict[str, str]:
    """Into an estimator that has learned nothing yet. Returns the parts that were dropped, each with the cause."""
    dropped: dict[str, str] = {}
    # Headroom follows demand, not measurement, so `learn` has no say in it.
    if _HEADROOM in state:
        with _part(dropped, "headroom"):
            _restore_headroom(estimator.forecaster, state[_HEADROOM])
    if not policy.settings.learn:
        return dropped
    _restore_capacity(estimator.capacity, state, now, dropped)
    with _part(dropped, "boot times"):
        for name, samples in state.get(_BOOTS, {}).items():
            if name in estimator.capacity.datacenters:
                with _part(dropped, f"boot times of {name}"):
                    estimator.boot_times.samples[name] = [_number(s, 0, 1e8) for s in samples[-tuning.BOOT_SAMPLES :]]
    with _part(dropped, "route lag"):
        # Its lags are counted in cycles.
        if _LAG in state and state[_LAG]["cycle_seconds"] == policy.cycle_seconds:
            errors = [_number(error, 0, tuning.LAG_SAMPLES) for error in state[_LAG]["errors"]]
            estimator.route_lag.restore(np.reshape(errors, estimator.route_lag.errors.shape))
    return dropped


@contextmanager
def _part(dropped: dict[str, str], name: str) -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, zlib.error) as error:
        dropped[name] = repr(error)[:200]


def _number(value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not low <= value <= high:
        raise ValueError(f"{value} is not between {low:g} and {high:g}")
    return float(value)


def _has_samples(kind: ServerType) -> bool:
    return bool(kind.samples.bins or kind.line.sums[0] or kind.profile)


def _type_record(kind: ServerType) -> Json:
    return {
        "stated": repr(kind.stated),
        "sla_ms": kind.sla_ms,
        "bins": [list(each) for each in kind.samples.bins.values()],
        "utilization_sums": list(kind.line.sums),
        "highest_utilization": kind.line.highest,
        "noise": kind.noise,
        "profile": kind.profile and [list(point) for point in kind.profile.points],
    }


def _datacenter_record(dc: DatacenterLearner, kind: int, since: tuple[float, float] | None) -> Json:
    """Speed and delay go by value, so that they outlive a change of their grids."""
    return {
        "type": kind,
        "speed": float(SPEEDS[dc.speed]),
        "delay_slas": float(DELAYS[dc.delay]),
        "utilization_follows": dc.verdict.utilization_follows,
        "since": since and list(since),
        "measured_at": dc.measured_at if math.isfinite(dc.measured_at) else None,
    }


def _restore_capacity(capacity: CapacityLearner, state: Mapping[str, Any], now: float, dropped: dict[str, str]) -> None:
    kinds = {(repr(dc.kind.stated), dc.kind.sla_ms): dc.kind for dc in capacity.datacenters.values()}
    restored: dict[int, ServerType] = {}
    with _part(dropped, "server types"):
        for place, record in enumerate(state.get(_TYPES, [])):
            with _part(dropped, f"server type {place}"):
                if kind := kinds.get((record["stated"], record["sla_ms"])):
                    _restore_type(kind, record)
                    restored[place] = kind
    with _part(dropped, "datacenters"):
        for name, record in state.get(_DATACENTERS, {}).items():
            with _part(dropped, f"datacenter {name}"):
                # A speed means something only against the curve that it was judged by.
                if name in capacity.datacenters and restored.get(record["type"]) is capacity.datacenters[name].kind:
                    _restore_datacenter(capacity, name, record, now)
    for name, dc in capacity.datacenters.items():
        if dc.kind.profile or dc.speed != NORMAL:
            # An entry here puts the learned model in force before any new measurement.
            capacity.since.setdefault(name, (now, 0.0))


def _restore_type(kind: ServerType, record: Json) -> None:
    peak = kind.stated_profile.points[-1][0]
    most_rps, timeout_ms = _MOST_RATE_CHANGE * peak, tuning.TIMEOUT_SLAS * kind.sla_ms
    # Filled apart, so that a bad value leaves nothing half restored.
    new = ServerType(kind.stated, kind.sla_ms)
    for weight, log_rps, log_ms in record["bins"]:
        new.samples.bins[math.floor(log_rps / tuning.BIN_WIDTH)] = Bin(
            _number(weight, 1e-12, tuning.MOST_BIN_WEIGHT),
            _number(log_rps, -50, math.log(most_rps)),
            _number(log_ms, -50, math.log(timeout_ms) + 1e-6),
        )
    n, x, xx, u, xu = new.line.sums = [_number(total, 0, _HUGE) for total in record["utilization_sums"]]
    if n > 1.01 * tuning.UTILIZATION_SAMPLES or x * x > 1.000001 * n * xx or u > _MOST_BUSY * n or xu > _MOST_BUSY * x:
        raise ValueError("no samples of utilisation have these sums")
    new.line.highest, noise = _number(record["highest_utilization"], 0, _MOST_BUSY), _number(record["noise"], 1e-3, 100)
    if record["profile"] is not None:
        new.profile = Profile(tuple((_number(r, 0, most_rps), _number(ms, 0, _HUGE)) for r, ms in record["profile"]))
        _number(new.profile.points[-1][0], peak / _MOST_RATE_CHANGE, most_rps)
    if new.samples.bins:
        new.curve = fit(new.samples, noise, kind.sla_ms, kind.stated_profile.points[0][1], new.line.load_at(1.0))
    kind.samples, kind.line, kind.noise, kind.profile, kind.curve = new.samples, new.line, noise, new.profile, new.curve


def _restore_datacenter(capacity: CapacityLearner, name: str, record: Json, now: float) -> None:
    def past(at: Any) -> float:
        """The clock may have been set back."""
        return min(_number(at, -_HUGE, _HUGE), now)

    def nearest(grid: Floats, value: Any) -> int:
        return int(np.abs(grid - _number(value, 0.999 * grid[0], 1.001 * grid[-1])).argmin())

    speed, delay = nearest(SPEEDS, record["speed"]), nearest(DELAYS, record["delay_slas"])
    dc = DatacenterLearner(capacity.datacenters[name].kind, Verdict(speed, delay, bool(record["utilization_follows"])))
    if record["measured_at"] is not None:
        dc.measured_at = past(record["measured_at"])
    if record["since"] is not None:
        at, carries = record["since"]
        capacity.since[name] = past(_number(at, 0, _HUGE)), _number(carries, 0, _HUGE)
    capacity.datacenters[name] = dc


def _packed(table: Floats) -> str:
    """The upper half of each 32-bit float, which is within 0.4%. Most of the largest table is zero."""
    halves = ((table.astype("<f4").view("<u4") + 0x8000) >> 16).astype("<u2")
    return base64.b64encode(zlib.compress(halves.tobytes(), 1)).decode()


def _restore_headroom(forecaster: Forecaster, record: Json) -> None:
    clients = list(record["clients"])
    old = Headroom(len(clients))
    for name in Headroom.TABLES:
        table, (low, high) = getattr(old, name), _HEADROOM_BOUNDS.get(name, (0, _HUGE))
        raw = zlib.decompressobj().decompress(base64.b64decode(record[name]), 2 * table.size + 2)
        values = (np.frombuffer(raw, "<u2").astype("<u4") << 16).view("<f4").reshape(table.shape)
        if not np.all((values >= low) & (values <= high)):
            raise ValueError(f"{name} is not between {low:g} and {high:g}")
        table[...] = values
    forecaster.restore_headroom(clients, old)
