"""The demand to provision for: what is expected once new servers are ready, plus headroom."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vsps.control.daily import DailyPattern
from vsps.solvers.network import Floats, Ints

LEAST_HEADROOM = 0.03
_MOST_HEADROOM = 3.0
# Three trend followers run side by side, with these memories in horizons. Each client gets the one
# that has lately been closest: the quick one on clean data, a slow one under noise.
_MEMORIES = np.array([[0.2], [1.5], [8.0]])
_ERROR_MEMORY = 24.0
_DEVIATIONS = 3.9
_JUMP, _WILD = 1.5, 0.4
# A smaller step looks like a steep trend for a moment, so a trend may add only this much.
_MOST_RISE = 0.3


@dataclass(frozen=True)
class Forecast:
    """By client. `careful_rps` is present demand with headroom, for routing; `planned_rps` sizes the fleet."""

    planned_rps: dict[str, float]
    careful_rps: dict[str, float]
    rise_per_second: dict[str, float]
    headroom: float


class Forecaster:
    def __init__(self, clients: Sequence[str]) -> None:
        self.clients = list(clients)
        self.daily = DailyPattern()
        shape = len(_MEMORIES), len(self.clients)
        self._once, self._twice, self._misses = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        self._started = np.zeros(len(self.clients), dtype=bool)
        self._shortfall, self._evidence = np.zeros(len(self.clients)), 0.0
        self._due: deque[tuple[float, Floats, Floats, Floats]] = deque()
        self._last_demand, self._spare = np.zeros(len(self.clients)), np.full(len(self.clients), LEAST_HEADROOM)
        self._last: float | None = None
        self._each = np.arange(len(self.clients))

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
        demand = np.array([demand_rps[client] for client in self.clients], dtype=float)
        fresh = np.array([client not in stale for client in self.clients], dtype=bool)
        # A stand-in, the first report after a gap, or a sudden jump is a new start and not a trend.
        jumped = self._jumped(demand)
        slopes = self._follow(now, demand, jumped | ~(fresh & self._started), horizon)
        self._started = fresh
        if jumped.any():
            # All the pending forecasts missed it, but it is one surprise.
            for *_, counts in list(self._due)[2:]:
                counts[jumped] = 0.0
        levels = 2 * self._once - self._twice
        ahead = levels + slopes * horizon
        while self._due and self._due[0][0] <= now:
            self._score(demand, fresh, groups, *self._due.popleft()[1:])
        best = self._misses.argmin(axis=0), self._each
        level = np.clip(levels[best], 0.0, np.maximum(demand, self._once[best]))
        expected = np.clip(ahead[best], level, level * (1 + _MOST_RISE))
        if not self._due or self._due[-1][0] <= now + 0.92 * horizon:
            self._due.append((now + horizon, ahead, expected, fresh.astype(float)))

        spare = self._spare if headroom is None else headroom
        least = 1 + (LEAST_HEADROOM if headroom is None else headroom)
        planned = np.maximum(expected * (1 + spare), demand * least)
        self.daily.record(now, np.where(fresh, demand, np.nan))
        if (jump := self.daily.expected(now, horizon)) is not None:
            planned = np.maximum(planned, jump * least)
        planned[(planned < 1e-3) & (demand == 0)] = 0.0
        # Only a rise that the middle follower sees too counts as steady.
        tables = (
            planned,
            np.minimum(planned, demand * (1 + spare)),
            np.clip(slopes[1], 0.0, (expected - level) / horizon),
        )
        planned_rps, careful_rps, rise = (dict(zip(self.clients, t.tolist(), strict=True)) for t in tables)
        total = float(demand.sum())
        return Forecast(planned_rps, careful_rps, rise, float((demand * spare).sum()) / total if total else least - 1)

    def _jumped(self, demand: Floats) -> NDArray[np.bool_]:
        """Demand that is far outside its usual noise. Where noise is wild, nothing is."""
        usual = _JUMP + 3 * self._spare
        far = (demand > self._last_demand * usual) | (demand * usual < self._last_demand)
        jumped: NDArray[np.bool_] = far & (self._spare < _WILD)
        return jumped

    def _follow(self, now: float, demand: Floats, restart: NDArray[np.bool_], horizon: float) -> Floats:
        """Brown's double exponential smoothing. Returns each follower's slope."""
        elapsed = horizon if self._last is None else min(max(now - self._last, 1e-6 * horizon), horizon)
        self._last = now
        gain = -np.expm1(-elapsed / (_MEMORIES * horizon))
        self._once += gain * (demand - self._once)
        self._twice += gain * (self._once - self._twice)
        if restart.any():
            self._once[:, restart] = self._twice[:, restart] = demand[restart]
        self._last_demand = demand
        slopes: Floats = (self._once - self._twice) * (gain / ((1 - gain) * elapsed))
        return slopes

    def _score(
        self,
        demand: Floats,
        fresh: NDArray[np.bool_],
        groups: Ints,
        ahead: Floats,
        expected: Floats,
        known: Floats,
    ) -> None:
        counted = known * fresh
        # About ten forecasts fall due in each horizon. The first ones weigh more, to learn quickly.
        self._evidence = min(self._evidence + 1, 10 * _ERROR_MEMORY)
        weight = counted / self._evidence
        miss = (ahead - demand) / (np.abs(ahead) + demand + 1e-9)
        self._misses += weight * (miss * miss - self._misses)
        over = np.bincount(groups, (demand - expected) * counted) / (np.bincount(groups, expected * counted) + 1e-9)
        # One surprise says little about the next hour, so each can only double the headroom's pull.
        short = np.clip(over[groups], 0.0, 0.03 + 1.5 * self._spare)
        self._shortfall += weight * (short * short - self._shortfall)
        # Only shortfalls are averaged, and they are half of all errors.
        self._spare = np.clip(_DEVIATIONS * np.sqrt(2 * self._shortfall), LEAST_HEADROOM, _MOST_HEADROOM)
