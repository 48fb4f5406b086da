"""What the estimators have learned, as JSON values and back.

Restoring takes nothing on trust. A part that is unreadable or out of bounds is left out, and the others still count.
"""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.capacity.condition import DELAYS, SPEEDS, Verdict
from vsps.control.estimate.capacity.curve import Bin, fit
from vsps.control.estimate.capacity.datacenter import DatacenterLearner
from vsps.control.estimate.capacity.refusals import Level
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.estimator import Estimator
from vsps.control.estimate.forecast import Forecaster
from vsps.control.estimate.headroom import LEVELS, Headroom
from vsps.control.estimate.learning import Learning
from vsps.control.estimate.predictors import COUNT
from vsps.control.estimate.restoring import HUGE, Json, number, part, past
from vsps.control.estimate.trials import stored
from vsps.control.settings import Policy
from vsps.model.arrays import Floats
from vsps.model.capacity import Profile

PREFIX = "learned_"
_TYPES, _DATACENTERS, _TRIALS, _BOOTS, _LAG, _HEADROOM = (
    PREFIX + key for key in ("server_types", "datacenters", "trials", "boot_seconds", "route_lag", "headroom")
)
# Factor. A peak rate this far from the stated one was not measured on these servers.
_MOST_RATE_CHANGE = 1000.0
# Senders may report a utilisation of up to 2.
_MOST_BUSY = 2.01
_HEADROOM_BOUNDS = {"predictor": (0, COUNT - 1), "factor": (0.99 * math.exp(LEVELS[0]), 1.01 * math.exp(LEVELS[-1]))}


def of_measurements(estimator: Estimator, policy: Policy) -> Json:
    """Capacity, boot times and route lag."""
    learning = estimator.learning
    learners = learning.learner.datacenters
    kinds = {id(dc.kind): dc.kind for dc in learners.values() if _has_samples(dc.kind) or dc.measured_at > -math.inf}
    places = {key: place for place, key in enumerate(kinds)}
    return {
        _TYPES: [_type_record(kind) for kind in kinds.values()],
        _DATACENTERS: {
            name: _datacenter_record(dc, places[id(dc.kind)], learning.capacities.since.get(name))
            for name, dc in learners.items()
            if id(dc.kind) in places
        },
        _TRIALS: {
            name: stored.record_of(sizing, learning.returns)
            for name, sizing in learning.sizing.items()
            if id(sizing.kind) in places
        },
        _BOOTS: {name: list(samples) for name, samples in estimator.boot_times.samples.items()},
        _LAG: {"cycle_seconds": policy.cycle_seconds, "errors": estimator.route_lag.errors.tolist()},
    }


def of_headroom(estimator: Estimator) -> Json:
    forecaster = estimator.forecaster
    tables = {table: _packed(getattr(forecaster.headroom, table)) for table in Headroom.TABLES}
    return {_HEADROOM: {"clients": list(forecaster.clients), **tables}}


def notable_values(estimator: Estimator, policy: Policy) -> object:
    """Cheap to take, and different after each change that a restart should not lose."""
    learning = estimator.learning
    delays = [dc.delay for dc in learning.learner.datacenters.values()]
    lessons = dict(learning.capacities.since), dict(learning.book.setbacks), set(learning.returns.failing)
    return lessons, delays, estimator.route_lag.seconds(policy.cycle_seconds)


def restore(estimator: Estimator, policy: Policy, state: Mapping[str, Any], now: float) -> dict[str, str]:
    """Into an estimator that has learned nothing yet. Returns the parts that were dropped, each with the cause."""
    dropped: dict[str, str] = {}
    # Headroom follows demand, not measurement, so `learn` has no say in it.
    if _HEADROOM in state:
        with part(dropped, "headroom"):
            _restore_headroom(estimator.forecaster, state[_HEADROOM])
    if not policy.settings.learn:
        return dropped
    _restore_capacity(estimator.learning, state, now, dropped)
    with part(dropped, "boot times"):
        for name, samples in state.get(_BOOTS, {}).items():
            if name in estimator.learning.sizing:
                with part(dropped, f"boot times of {name}"):
                    estimator.boot_times.samples[name] = [number(s, 0, 1e8) for s in samples[-tuning.BOOT_SAMPLES :]]
    with part(dropped, "route lag"):
        # Its lags are counted in cycles.
        if _LAG in state and state[_LAG]["cycle_seconds"] == policy.cycle_seconds:
            errors = [number(error, 0, tuning.LAG_SAMPLES) for error in state[_LAG]["errors"]]
            estimator.route_lag.restore(np.reshape(errors, estimator.route_lag.errors.shape))
    return dropped


def _has_samples(kind: ServerType) -> bool:
    return bool(kind.samples.bins or kind.line.sums[0] or kind.profile or kind.refusals.levels)


def _type_record(kind: ServerType) -> Json:
    return {
        "stated": repr(kind.stated),
        "sla_ms": kind.sla_ms,
        "bins": [list(each) for each in kind.samples.bins.values()],
        "utilization_sums": list(kind.line.sums),
        "highest_utilization": kind.line.highest,
        "noise": kind.noise,
        "starts_cold": kind.starts_cold,
        "refusals": [list(level) for level in kind.refusals.levels.values()],
        "profile": kind.profile and [list(point) for point in kind.profile.points],
    }


def _datacenter_record(dc: DatacenterLearner, kind: int, since: tuple[float, float] | None) -> Json:
    """Speed and delay go by value, so that they outlive a change of their grids."""
    return {
        "type": kind,
        "speed": float(SPEEDS[dc.speed]),
        "delay_slas": float(DELAYS[dc.delay]),
        "utilization_follows": dc.verdict.utilization_follows,
        "delay_is_lent": dc.delay_is_lent,
        "misleads": dc.utilization_misleads,
        "since": since and list(since),
        "measured_at": dc.measured_at if math.isfinite(dc.measured_at) else None,
    }


def _restore_capacity(learning: Learning, state: Mapping[str, Any], now: float, dropped: dict[str, str]) -> None:
    learners = learning.learner.datacenters
    kinds = {(repr(dc.kind.stated), dc.kind.sla_ms): dc.kind for dc in learners.values()}
    restored: dict[int, ServerType] = {}
    with part(dropped, "server types"):
        for place, record in enumerate(state.get(_TYPES, [])):
            with part(dropped, f"server type {place}"):
                if kind := kinds.get((record["stated"], record["sla_ms"])):
                    _restore_type(kind, record, learning.tolerated)
                    restored[place] = kind
    trusted_rps = {}
    with part(dropped, "datacenters"):
        for name, record in state.get(_DATACENTERS, {}).items():
            with part(dropped, f"datacenter {name}"):
                # A speed means something only against the curve that it was judged by.
                if name in learners and restored.get(record["type"]) is learners[name].kind:
                    _restore_datacenter(learning, name, record, now)
                    with part(dropped, f"trials of {name}"):
                        trusted_rps[name] = _restore_trials(learning, name, state, now)
    for name, belief in learning.learner.beliefs().items():
        sizing = learning.sizing[name]
        sizing.resume(belief, trusted_rps.get(name, 0.0))
        if belief.each is not sizing.kind.stated_profile or sizing.proof.limit_rps < math.inf:
            # An entry here puts the learned model in force before any new measurement.
            learning.capacities.since.setdefault(name, (now, 0.0))


def _restore_trials(learning: Learning, name: str, state: Mapping[str, Any], now: float) -> float:
    sizing = learning.sizing[name]
    kind = sizing.kind
    if _TRIALS in state:
        most_rps = _MOST_RATE_CHANGE * kind.stated_profile.points[-1][0]
        return stored.restore(sizing, learning.returns, state[_TRIALS][name], most_rps, now)
    # The file is from before there were trials. Its loads count as served where utilisation rose with them.
    if kind.curve and kind.line.load_at(1.0) < math.inf:
        sizing.proof.served_rps = kind.curve.proven_rps
    return 0.0


def _restore_type(kind: ServerType, record: Json, tolerated: float) -> None:
    peak = kind.stated_profile.points[-1][0]
    most_rps, timeout_ms = _MOST_RATE_CHANGE * peak, tuning.TIMEOUT_SLAS * kind.sla_ms
    # Filled apart, so that a bad value leaves nothing half restored.
    new = ServerType(kind.stated, kind.sla_ms)
    for weight, log_rps, log_ms in record["bins"]:
        new.samples.bins[math.floor(log_rps / tuning.BIN_WIDTH)] = Bin(
            number(weight, 1e-12, tuning.MOST_BIN_WEIGHT),
            number(log_rps, -50, math.log(most_rps)),
            number(log_ms, -50, math.log(timeout_ms) + 1e-6),
        )
    n, x, xx, u, xu = new.line.sums = [number(total, 0, HUGE) for total in record["utilization_sums"]]
    if n > 1.01 * tuning.UTILIZATION_SAMPLES or x * x > 1.000001 * n * xx or u > _MOST_BUSY * n or xu > _MOST_BUSY * x:
        raise ValueError("no samples of utilisation have these sums")
    new.line.highest, noise = number(record["highest_utilization"], 0, _MOST_BUSY), number(record["noise"], 1e-3, 100)
    if record["profile"] is not None:
        new.profile = Profile(tuple((number(r, 0, most_rps), number(ms, 0, HUGE)) for r, ms in record["profile"]))
        number(new.profile.points[-1][0], peak / _MOST_RATE_CHANGE, most_rps)
    for requests, log_rps, failed in record.get("refusals", []):
        new.refusals.levels[math.floor(log_rps / tuning.BIN_WIDTH)] = Level(
            number(requests, 0, HUGE), number(log_rps, -50, math.log(most_rps)), number(failed, 0, 1)
        )
    new.refusals.refit(tolerated)
    if new.samples.bins:
        new.curve = fit(new.samples, noise, kind.sla_ms, kind.stated_profile.points[0][1], new.line.load_at(1.0))
    kind.samples, kind.line, kind.noise, kind.profile, kind.curve = new.samples, new.line, noise, new.profile, new.curve
    kind.refusals, kind.starts_cold = new.refusals, record.get("starts_cold") is True


def _restore_datacenter(learning: Learning, name: str, record: Json, now: float) -> None:
    def nearest(grid: Floats, value: Any) -> int:
        return int(np.abs(grid - number(value, 0.999 * grid[0], 1.001 * grid[-1])).argmin())

    speed, delay = nearest(SPEEDS, record["speed"]), nearest(DELAYS, record["delay_slas"])
    verdict = Verdict(speed, delay, bool(record["utilization_follows"]))
    measured_at = -math.inf if record["measured_at"] is None else past(record["measured_at"], now)
    if record["since"] is not None:
        at, carries = record["since"]
        learning.capacities.since[name] = past(number(at, 0, HUGE), now), number(carries, 0, HUGE)
    dc = learning.learner.datacenters[name]
    dc.resume(verdict)
    dc.measured_at, dc.own_speed = measured_at, speed
    dc.delay_is_lent, dc.utilization_misleads = (record.get(key) is True for key in ("delay_is_lent", "misleads"))


def _packed(table: Floats) -> str:
    """The upper half of each 32-bit float, which is within 0.4%. Most of the largest table is zero."""
    halves = ((table.astype("<f4").view("<u4") + 0x8000) >> 16).astype("<u2")
    return base64.b64encode(zlib.compress(halves.tobytes(), 1)).decode()


def _restore_headroom(forecaster: Forecaster, record: Json) -> None:
    clients = list(record["clients"])
    old = Headroom(len(clients))
    for name in Headroom.TABLES:
        table, (low, high) = getattr(old, name), _HEADROOM_BOUNDS.get(name, (0, HUGE))
        raw = zlib.decompressobj().decompress(base64.b64decode(record[name]), 2 * table.size + 2)
        values = (np.frombuffer(raw, "<u2").astype("<u4") << 16).view("<f4").reshape(table.shape)
        if not np.all((values >= low) & (values <= high)):
            raise ValueError(f"{name} is not between {low:g} and {high:g}")
        table[...] = values
    forecaster.restore_headroom(clients, old)
