"""The demand to provision for: what is expected once new servers are ready, plus headroom."""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsps.control import tuning
from vsps.control.estimate.headroom import Headroom
from vsps.control.estimate.predictors import Predictors
from vsps.control.estimate.seasonal import Peaks, Seasonal
from vsps.model.arrays import Floats, Ints


@dataclass(frozen=True)
class Forecast:
    """By client. `planned_rps` sizes the fleet; `routing_rps` is present demand with headroom, for routing."""

    planned_rps: dict[str, float]
    routing_rps: dict[str, float]
    # Demand by the time that a change of routes takes effect.
    near_rps: dict[str, float]
    rise_per_second: dict[str, float]
    headroom: float


class Groups(NamedTuple):
    """A number for each client. Noise partly cancels among those with the same one."""

    datacenter: Ints
    # Datacenters that can take each other's traffic within a cycle.
    pool: Ints


class Horizons(NamedTuple):
    # Until servers that are ordered now take traffic, and until a change of routes does.
    boot_seconds: float
    route_seconds: float
    # The unit of all history. It is the first, unless boots are slow: demand does not vary more slowly for that.
    span_seconds: float


class _Prediction(NamedTuple):
    at: float
    rps: Floats
    counts: Floats


class Forecaster:
    def __init__(self, zones: Mapping[str, str]) -> None:
        """`zones` has each client's time zone."""
        self.zones, self.clients, count = dict(zones), list(zones), len(zones)
        self.seasonal, self.headroom, self._predictors = (
            Seasonal(list(zones.values())),
            Headroom(count),
            Predictors(count),
        )
        self._demand, self._was_fresh = np.zeros(count), np.zeros(count, dtype=bool)
        self._predictions: deque[_Prediction] = deque()
        self._scored_at = self._chosen_at = -np.inf

    def restore(self, clients: list[str], peaks: Peaks) -> None:
        """Take over history that was recorded for another list of clients."""
        order = self._places_in(clients)
        self.seasonal.peaks |= {slot: np.append(peak, np.float32("nan"))[order] for slot, peak in peaks.items()}

    def restore_headroom(self, clients: list[str], old: Headroom) -> None:
        order = self._places_in(clients)
        for table in Headroom.TABLES:
            getattr(self.headroom, table)[order >= 0] = getattr(old, table)[order[order >= 0]]

    def _places_in(self, clients: list[str]) -> Ints:
        """-1 for a client that is not among them."""
        places = {client: place for place, client in enumerate(clients)}
        return np.array([places.get(client, -1) for client in self.clients], dtype=np.int64)

    def update(
        self,
        now: float,
        demand_rps: Mapping[str, float],
        untrusted: Collection[str],
        horizons: Horizons,
        groups: Groups,
        goal: float,
        fixed_headroom: float | None,
        at_least_rps: Mapping[str, float] | None = None,
    ) -> Forecast:
        """Nothing is learned from the demand of `untrusted` clients, or from `at_least_rps`."""
        demand, horizon = np.array([demand_rps[c] for c in self.clients], dtype=float), horizons.boot_seconds
        fresh = np.array([client not in untrusted for client in self.clients], dtype=bool)
        # A stand-in, the first report after a gap, or a jump beyond the usual noise is a new start and not a trend.
        usual = tuning.JUMP * np.maximum(self.headroom.factor, 1.0) ** 2
        jumped = (demand > self._demand * usual) | (demand * usual < self._demand)
        restart = jumped | ~(fresh & self._was_fresh)
        predicted = self._predictors.follow(now, demand, restart, horizon, horizons.span_seconds)
        rise = np.where(restart, 0.0, np.maximum(demand - self._demand, 0.0))
        self._demand, self._was_fresh = demand, fresh
        self.seasonal.record(now, np.where(fresh, demand, np.nan))
        predicted = np.maximum(predicted, self.seasonal.expected(now, horizon))

        if fixed_headroom is None:
            self._score(_Prediction(now, predicted, fresh.astype(float)), demand, horizons, groups, goal)
            factor, least = self.headroom.factor, 1 + tuning.LEAST_HEADROOM
            expected = predicted[self.headroom.predictor, np.arange(len(demand))]
        else:
            factor, least, expected = np.full(len(demand), 1 + fixed_headroom), 1 + fixed_headroom, predicted[1]
        planned = expected * factor
        if fixed_headroom is None:
            # A spike is the surprise that headroom was held for, and gets none of its own.
            planned -= np.maximum(factor - least, 0.0) * np.maximum(
                expected - tuning.SPIKE * self._predictors.usual, 0.0
            )
        planned = np.maximum(planned, demand * least)
        planned[(planned < 1e-3) & (demand == 0)] = 0.0
        routing = np.minimum(planned, demand * np.maximum(factor, least))
        for client, rps in (at_least_rps or {}).items():
            place = self.clients.index(client)
            planned[place] = max(planned[place], rps * least)
        noise = np.minimum((routing - demand * least) / 3, tuning.MOST_NEAR_NOISE * demand)
        near = np.minimum(demand + tuning.NEAR_CYCLES * rise, tuning.MOST_NEAR_RISE * demand) + noise
        tables = planned, routing, near, self._predictors.steady_rise
        planned_rps, routing_rps, near_rps, steady_rise = (
            dict(zip(self.clients, t.tolist(), strict=True)) for t in tables
        )
        total = float(demand.sum())
        return Forecast(
            planned_rps, routing_rps, near_rps, steady_rise, float(routing.sum()) / total - 1 if total else least - 1
        )

    def _score(self, new: _Prediction, demand: Floats, horizons: Horizons, groups: Groups, goal: float) -> None:
        """A pool must have seen this demand coming a boot ago, and each datacenter a route change ago."""
        now, horizon, span, predictions = new.at, horizons.boot_seconds, horizons.span_seconds, self._predictions
        if predictions and now < predictions[-1].at + horizon / tuning.SCORES_A_HORIZON:
            return
        predictions.append(new)
        while len(predictions) > 1 and predictions[1].at <= now - horizon:
            predictions.popleft()
        old = predictions[0]
        if now - 2 * horizon < old.at <= now - horizon:
            counts = old.counts * new.counts
            ratios = _ratios(demand * counts, old.rps * counts, groups.pool)
            if groups.pool is not groups.datacenter:
                recent = next((p for p in reversed(predictions) if p.at <= now - horizons.route_seconds), old)
                ratios = np.maximum(ratios, _ratios(demand * counts, recent.rps * counts, groups.datacenter))
            pooled = _sums(np.vstack([demand * counts, old.rps * counts]), groups.pool)
            counts = counts * (pooled[0] > 0) * (pooled[0] < tuning.BEYOND_HEADROOM * pooled[1:].max(axis=0))
            self.headroom.score(ratios, pooled[1:], pooled[0], counts * min(now - self._scored_at, horizon), span)
        self._scored_at = now
        if now >= self._chosen_at + span:
            self.headroom.choose(goal, min(now - self._chosen_at, 2 * span), span)
            self._chosen_at = now


def _sums(rows: Floats, groups: Ints) -> Floats:
    """For each row and client, the sum over the client's group."""
    return np.array([np.bincount(groups, row)[groups] for row in rows])


def _ratios(demand: Floats, predicted: Floats, groups: Ints) -> Floats:
    sums = _sums(np.vstack([demand, predicted]), groups)
    ratios: Floats = sums[0] / (sums[1:] + 1e-9)
    return ratios
