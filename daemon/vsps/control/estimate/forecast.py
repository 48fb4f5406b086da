"""The demand to provision for: what is expected once new servers are ready, plus headroom."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsps.control.estimate.daily import DailyPattern
from vsps.control.estimate.trend import Trend
from vsps.model.arrays import Floats, Ints

_LEAST_HEADROOM, _MOST_HEADROOM = 0.03, 3.0
_DEVIATIONS = 3.9
# About ten forecasts fall due in each horizon; errors are remembered for 24 horizons.
_ERRORS_REMEMBERED = 240
# A change by this factor, beyond the usual noise, is a jump. With more headroom than `_WILD`, nothing is.
_JUMP, _WILD = 1.5, 0.4


@dataclass(frozen=True)
class Forecast:
    """By client. `routing_rps` is present demand with headroom, for routing; `planned_rps` sizes the fleet."""

    planned_rps: dict[str, float]
    routing_rps: dict[str, float]
    rise_per_second: dict[str, float]
    headroom: float


class _Pending(NamedTuple):
    due: float
    by_follower: Floats
    chosen: Floats
    counts: Floats


class Forecaster:
    def __init__(self, clients: Sequence[str]) -> None:
        self.clients, self.daily, self._trend = list(clients), DailyPattern(), Trend(len(clients))
        self._was_fresh = np.zeros(len(clients), dtype=bool)
        # Mean squares of the errors where demand came out higher, and lower.
        self._errors, self._evidence = np.zeros((2, len(clients))), 0
        self._spare = np.full(len(clients), _LEAST_HEADROOM)
        self._pending: deque[_Pending] = deque()

    def restore(self, clients: Sequence[str], peaks: Mapping[int, Floats]) -> None:
        """Take over daily history that was recorded for another list of clients."""
        places = {client: place for place, client in enumerate(clients)}
        order = np.array([places.get(client, -1) for client in self.clients], dtype=np.int64)
        self.daily.peaks |= {slot: np.append(peak, np.nan)[order] for slot, peak in peaks.items()}

    def update(
        self,
        now: float,
        demand_rps: Mapping[str, float],
        stale: Collection[str],
        horizon: float,
        headroom: float | None,
        groups: Ints,
    ) -> Forecast:
        """`headroom` None follows the error, which is measured on the sum of each group of clients.

        Clients that share a datacenter form a group: their noise partly cancels there.
        """
        demand, trend = np.array([demand_rps[client] for client in self.clients], dtype=float), self._trend
        fresh = np.array([client not in stale for client in self.clients], dtype=bool)
        usual = _JUMP + 3 * self._spare
        jumped = ((demand > trend.demand * usual) | (demand * usual < trend.demand)) & (self._spare < _WILD)
        if jumped.any():
            # All the pending forecasts missed it, but it is one surprise.
            for pending in list(self._pending)[2:]:
                pending.counts[jumped] = 0.0
        while self._pending and self._pending[0].due <= now:
            self._score(self._pending.popleft(), demand, fresh.astype(float), groups)
        # A stand-in, the first report after a gap, or a jump is a new start and not a trend.
        trend.follow(now, demand, jumped | ~(fresh & self._was_fresh), horizon)
        self._was_fresh = fresh
        if not self._pending or self._pending[-1].due <= now + 0.92 * horizon:
            self._pending.append(_Pending(now + horizon, trend.ahead, trend.extrapolated, fresh.astype(float)))

        spare = self._spare if headroom is None else headroom
        least = 1 + (_LEAST_HEADROOM if headroom is None else headroom)
        planned = np.maximum(trend.expected * (1 + spare), demand * least)
        self.daily.record(now, np.where(fresh, demand, np.nan))
        if (jump := self.daily.expected(now, horizon)) is not None:
            planned = np.maximum(planned, jump * least)
        planned[(planned < 1e-3) & (demand == 0)] = 0.0
        tables = planned, np.minimum(planned, demand * (1 + spare)), trend.steady_rise
        planned_rps, routing_rps, rise = (dict(zip(self.clients, t.tolist(), strict=True)) for t in tables)
        total = float(demand.sum())
        return Forecast(planned_rps, routing_rps, rise, float((demand * spare).sum()) / total if total else least - 1)

    def _score(self, pending: _Pending, demand: Floats, fresh: Floats, groups: Ints) -> None:
        counted = pending.counts * fresh
        # The first errors weigh more, to learn quickly.
        self._evidence = min(self._evidence + 1, _ERRORS_REMEMBERED)
        weight = counted / self._evidence
        self._trend.score(pending.by_follower, demand, weight)
        foreseen = np.bincount(groups, pending.chosen * counted) + 1e-9
        error = (np.bincount(groups, (demand - pending.chosen) * counted) / foreseen)[groups]
        # One surprise says little about the next hour, so an error counts only a little beyond the headroom.
        sides = np.minimum(np.maximum([error, -error], 0.0), 0.03 + 1.5 * self._spare)
        self._errors += weight * (sides * sides - self._errors)
        # Noise errs both ways. Errors on one side alone are a crowd arriving, which headroom would only follow.
        shortfall = np.minimum(self._errors[0], 6 * self._errors[1])
        self._spare = np.clip(_DEVIATIONS * np.sqrt(2 * shortfall), _LEAST_HEADROOM, _MOST_HEADROOM)
