"""Demand at two horizons, each with its margin: when a new route takes effect, and when new servers are ready."""

from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from vsps.control.estimate.demand.announced import Announced
from vsps.control.estimate.demand.headroom import LEAST_HEADROOM, Headroom
from vsps.control.estimate.demand.predictors import Predictors
from vsps.control.estimate.demand.screening import LEAP
from vsps.control.estimate.demand.seasonal import Peaks, Seasonal
from vsps.model.arrays import Floats, Ints

# Cycles by which demand runs ahead of a route change, on average: its report is late, and so is the change.
_ROUTE_CYCLES = 1.5
# Share of demand. A faster rise within that time is a step, and will not go on.
_MOST_ROUTE_RISE = 0.25
# Factor on the recent mean, beyond which demand is a spike.
_SPIKE = 1.15
# Predictions that are scored in one horizon. More would add work and say nothing new.
_SCORES = 12


class Forecast(NamedTuple):
    """By client."""

    # At its present pace, with a little for noise. Routes change at once if ready servers cannot carry this.
    soon_rps: dict[str, float]
    # Present demand, or what is announced and due, with the headroom. A planned move fills servers up to this.
    padded_rps: dict[str, float]
    # When servers that are ordered now are ready, and that with the headroom. The last sizes the fleet.
    expected_rps: dict[str, float]
    planned_rps: dict[str, float]
    rise_per_second: dict[str, float]
    # Of all demand together, as a share of it.
    headroom: float
    announced: Announced


class Groups(NamedTuple):
    """A number for each client. Noise partly cancels among those with the same one."""

    datacenter: Ints
    # Datacenters that can take each other's traffic within a cycle.
    team: Ints


class Horizons(NamedTuple):
    # For each client, until servers that are ordered now take its traffic.
    boot_seconds: Floats
    route_seconds: float
    # The unit of all history.
    span_seconds: float


class _Prediction(NamedTuple):
    at: float
    # A row for each predictor, and whether each client's column may be scored.
    rps: Floats
    counts: Floats


class Forecaster:
    def __init__(self, zones: Mapping[str, str]) -> None:
        """`zones` has each client's time zone."""
        self.zones, self.clients, count = dict(zones), list(zones), len(zones)
        self.seasonal, self.headroom = Seasonal(list(zones.values())), Headroom(count)
        self._predictors = Predictors(count)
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
        leaps: Mapping[str, float] | None = None,
        announced: Announced | None = None,
    ) -> Forecast:
        """Nothing is learned from `untrusted` clients. `leaps` is demand to order servers for, believed or not."""
        announced = announced or Announced({}, {})
        demand = np.array([demand_rps[client] for client in self.clients], dtype=float)
        fresh = np.array([client not in untrusted for client in self.clients], dtype=bool)
        # After a gap, a leap or a cliff, the change is no trend, and no earlier prediction could have foreseen it.
        restart = ~(fresh & self._was_fresh)
        for earlier in self._predictions:
            earlier.counts[restart] = 0.0
        # An announced event is followed like any demand, but leaves no trace in the patterns or the headroom.
        typical = fresh & (self._by_client(announced.planned_rps) == 0)
        # Nor is a step, beyond the usual noise.
        most = LEAP * np.maximum(self.headroom.factor, 1.0) ** 2
        restart |= (demand > self._demand * most) | (demand * most < self._demand)
        rise = np.where(restart, 0.0, np.maximum(demand - self._demand, 0.0))
        self._demand, self._was_fresh = demand, fresh
        self.seasonal.record(now, np.where(typical, demand, np.nan))
        predicted = np.maximum(
            self._predictors.follow(now, demand, restart, horizons.boot_seconds, horizons.span_seconds),
            self.seasonal.expected(now, float(horizons.boot_seconds.max())),
        )
        if fixed_headroom is None:
            self._score(_Prediction(now, predicted, typical.astype(float)), horizons, groups, goal)
            factor, least = self.headroom.factor, 1 + LEAST_HEADROOM
            expected = predicted[self.headroom.predictor, np.arange(len(demand))]
        else:
            factor, least, expected = np.full(len(demand), 1 + fixed_headroom), 1 + fixed_headroom, predicted[1]
        # A trend only ever nears zero, which must not keep the last server.
        expected = np.where((expected < 1e-3) & (demand == 0), 0.0, expected)
        # A spike is the surprise that headroom was kept for, and gets none of its own.
        spike = np.maximum(expected - _SPIKE * self._predictors.usual, 0.0)
        planned = np.maximum(expected * factor - np.maximum(factor - least, 0.0) * spike, demand * least)
        padded = np.minimum(planned, demand * np.maximum(factor, least))
        floor = np.maximum(self._by_client(leaps or {}), self._by_client(announced.planned_rps))
        expected, planned = np.maximum(expected, floor), np.maximum(planned, floor * least)
        noise = np.minimum((padded - demand * least) / 3, LEAST_HEADROOM * demand)
        soon = demand + np.minimum(_ROUTE_CYCLES * rise, _MOST_ROUTE_RISE * demand) + noise
        headroom = (float(padded.sum() / demand.sum()) if demand.any() else least) - 1
        padded = np.maximum(padded, self._by_client(announced.due_rps) * least)
        soon_rps, padded_rps, expected_rps, planned_rps, steady_rise = (
            dict(zip(self.clients, table.tolist(), strict=True))
            for table in (soon, padded, expected, planned, self._predictors.steady_rise)
        )
        return Forecast(soon_rps, padded_rps, expected_rps, planned_rps, steady_rise, headroom, announced)

    def _by_client(self, rps: Mapping[str, float]) -> Floats:
        return np.array([rps.get(client, 0.0) for client in self.clients]) if rps else np.zeros(len(self.clients))

    def _score(self, new: _Prediction, horizons: Horizons, groups: Groups, goal: float) -> None:
        """A team must have seen this demand coming a boot ago, and each datacenter a route change ago."""
        now, boots, span, predictions = new.at, horizons.boot_seconds, horizons.span_seconds, self._predictions
        if predictions and now < predictions[-1].at + boots.min() / _SCORES:
            return
        predictions.append(new)
        while predictions[0].at <= now - 2 * boots.max():
            predictions.popleft()
        old = self._made_by(now - boots)
        counts = old.counts * new.counts
        if counts.any():
            demand = self._demand * counts
            shared = _sums(demand, old.rps * counts, groups.team)
            ratios = _ratios(shared)
            if groups.team is not groups.datacenter:
                recent = self._made_by(np.full(len(boots), now - horizons.route_seconds))
                ratios = np.maximum(ratios, _ratios(_sums(demand, recent.rps * counts, groups.datacenter)))
            seconds = counts * (shared[0] > 0) * np.minimum(now - self._scored_at, boots)
            self.headroom.score(ratios, shared[1:], shared[0], seconds, span)
        self._scored_at = now
        if now >= self._chosen_at + span:
            self.headroom.choose(goal, min(now - self._chosen_at, 2 * span), span)
            self._chosen_at = now

    def _made_by(self, times: Floats) -> _Prediction:
        """For each client, the last prediction up to its time."""
        places = np.searchsorted([each.at for each in self._predictions], times, "right") - 1
        found = _Prediction(0.0, np.zeros_like(self._predictions[0].rps), np.zeros(len(times)))
        for place in np.unique(places[places >= 0]).tolist():
            these, (_, rps, counts) = places == place, self._predictions[place]
            found.rps[:, these], found.counts[these] = rps[:, these], counts[these]
        return found


def _sums(demand: Floats, predicted: Floats, groups: Ints) -> Floats:
    """For each client, the sums over its group: a row for demand, and then one for each predictor."""
    return np.array([np.bincount(groups, row)[groups] for row in (demand, *predicted)])


def _ratios(sums: Floats) -> Floats:
    ratios: Floats = sums[0] / (sums[1:] + 1e-9)
    return ratios
