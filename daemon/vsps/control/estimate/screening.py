"""One sample proves nothing: a leap in demand waits for the next report, and a cliff is not believed for long after."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from vsps.control import tuning
from vsps.control.observe.observation import Observation
from vsps.model.arrays import Floats


class Screened(NamedTuple):
    # What is believed. For a leap that is the value before it, and after a cliff the level that is held.
    demand_rps: Mapping[str, float]
    # For each unconfirmed leap, the bounded demand that servers are ordered for.
    leaps: dict[str, float]
    # When the held level of each starts to fade.
    cliffs: dict[str, float]


class DemandScreen:
    def __init__(self, clients: Sequence[str]) -> None:
        self._clients, self._last = list(clients), -math.inf
        # NaN until a client has reported: the last value believed, its fading peak, and its short and long means.
        self._trusted, self._peak, self._short, self._long = np.full((4, len(clients)), np.nan)
        # The value and time of the report that leapt, and the level and start of a cliff.
        self._leap, self._leap_at, self._held, self._held_from = np.full((4, len(clients)), np.nan)

    def carry_over(self, old: "DemandScreen") -> None:
        places = {client: place for place, client in enumerate(old._clients)}
        order = np.array([places.get(client, -1) for client in self._clients], dtype=np.int64)
        for name in ("_trusted", "_peak", "_short", "_long", "_leap", "_leap_at", "_held", "_held_from"):
            setattr(self, name, np.append(getattr(old, name), np.nan)[order])
        self._last = old._last

    def recall(self, recent_rps: Floats) -> None:
        """After a restart, from the history on file. Otherwise a false zero that began meanwhile would be believed."""
        for table in (self._peak, self._short, self._long):
            table[:] = np.where(np.isnan(table), recent_rps, table)

    def update(
        self, seen: Observation, first_rps: Floats, server_rps: float, span: float, hold_seconds: float
    ) -> Screened:
        """A client's first report is compared with `first_rps`. `server_rps` is what one server carries."""
        now, clients = seen.now, self._clients
        reported = np.array([seen.demand_rps[client] for client in clients], dtype=float)
        oldest, newest = np.array([seen.demand_times.get(client, (now, now)) for client in clients]).T
        heard = newest > -math.inf
        elapsed, self._last = min(now - self._last, span), now

        # A second report from the same source confirms as much of a leap as both show.
        answered = oldest > self._leap_at
        peak = np.where(np.isnan(self._peak), first_rps, self._peak * math.exp(-elapsed / (tuning.LEAP_SPANS * span)))
        repeated = reported - np.array([seen.unproven_rps.get(client, 0.0) for client in clients])
        repeated = np.minimum(repeated, tuning.MOST_CONFIRMED * (peak + tuning.LEAP_SERVERS * server_rps))
        confirmed = np.where(answered, np.minimum(self._leap, repeated), np.nan)
        self._trusted, peak = np.fmax(self._trusted, confirmed), np.fmax(peak, confirmed)
        leaping = heard & (reported > tuning.LEAP * peak + tuning.LEAP_SERVERS * server_rps)
        fresh_leap = leaping & (answered | np.isnan(self._leap))
        self._leap = np.where(fresh_leap, reported, np.where(leaping, self._leap, np.nan))
        self._leap_at = np.where(fresh_leap, newest, np.where(leaping, self._leap_at, np.nan))
        demand = np.where(leaping, np.where(np.isnan(self._trusted), peak, self._trusted), reported)
        self._trusted = np.where(heard, demand, np.nan)
        self._peak = np.where(heard, np.maximum(peak, demand), self._peak)
        step = np.minimum(reported, tuning.LEAP_STEP * (peak + tuning.LEAP_SERVERS * server_rps))

        held = self._hold(now, np.where(heard, demand, np.nan), elapsed / span, hold_seconds, server_rps)
        cliffs = held > demand
        if not (leaping.any() or cliffs.any()):
            return Screened(seen.demand_rps, {}, {})
        return Screened(
            dict(zip(clients, np.fmax(demand, held).tolist(), strict=True)),
            {clients[n]: float(step[n]) for n in np.flatnonzero(leaping).tolist()},
            {clients[n]: float(self._held_from[n]) + hold_seconds for n in np.flatnonzero(cliffs).tolist()},
        )

    def _hold(self, now: float, demand: Floats, spans: float, hold_seconds: float, server_rps: float) -> Floats:
        """The level to keep for each client that fell off a cliff; NaN for the others."""
        # The end of a crowd is a fall from the short mean, but not from the long one.
        fallen = (demand < tuning.CLIFF * self._short) & (demand < tuning.CLIFF_OF_USUAL * self._long)
        new = fallen & np.isnan(self._held) & (hold_seconds > 0)
        self._held, self._held_from = np.where(new, self._short, self._held), np.where(new, now, self._held_from)
        overdue = np.maximum(now - self._held_from - hold_seconds, 0.0)
        held: Floats = self._held * 0.5 ** (overdue / (tuning.CLIFF_HALF_LIFE * hold_seconds + 1e-9))
        # Where requests are single events, each one ends the cliff, and the silence after it begins a new one.
        trickle = (held < 0.01 * server_rps) & ((overdue > 0) | (demand > 0))
        over = (demand > tuning.CLIFF_RECOVERED * held) | trickle
        self._held[over] = held[over] = np.nan
        for mean, memory in ((self._short, tuning.CLIFF_SHORT_SPANS), (self._long, tuning.CLIFF_LONG_SPANS)):
            moved = mean + (demand - mean) * -math.expm1(-spans / memory)
            mean[:] = np.where(np.isnan(mean), demand, np.where(np.isnan(demand), mean, moved))
        self._short[over] = demand[over]
        return held
