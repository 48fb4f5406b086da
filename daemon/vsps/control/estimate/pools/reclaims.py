"""How often each spot pool is lost, and which pools are lost together. Only a pool that has servers can show either."""

import math
from collections.abc import Sequence

import numpy as np

from vsps.control.track.fleet import Fleet
from vsps.model.arrays import Floats
from vsps.model.problem import datacenter_of

# Losses come in bursts: a pool that has just come back is often lost again within minutes, and one that has lasted half
# a day seldom is. So the rate has two parts, which fade over so many hours with servers.
_BURST_HOURS, _USUAL_HOURS = 0.8, 16.0
# Losses an hour that one loss adds to the first part. The share of losses that start a burst, and count in the second.
_BURST_RATE, _STARTING_BURSTS = 0.6, 0.4
# Every pool counts as having had so many such losses in so many hours, so none is ever taken to be safe.
_PRESUMED_LOSSES, _PRESUMED_HOURS = 0.5, 1.0
# The chance that one loss takes another pool along, within a datacenter and elsewhere, until so many have been seen.
_TOGETHER_HERE, _TOGETHER_ELSEWHERE, _FIRST_LOSSES = 0.25, 0.03, 4.0
# Losses of a pool over which its companions fade.
_MEMORY_LOSSES = 30.0
# A pool that is lost with another at least this often is its companion.
_LIKELY = 0.3


class Reclaims:
    # The fading sums, with a row for each pool.
    TABLES = ("burst", "losses", "hours")
    PAIR_TABLES = ("chances", "shared")

    def __init__(self, keys: Sequence[str]) -> None:
        self.keys, count = list(keys), len(keys)
        self.burst, self.losses, self.hours = np.zeros(count), np.zeros(count), np.zeros(count)
        # The losses of the row's pool that the column's pool could have shared, and those that it did share.
        self.chances, self.shared = np.zeros((count, count)), np.zeros((count, count))
        homes = np.unique([datacenter_of(key) for key in keys], return_inverse=True)[1]
        self._first_guess = np.where(homes[:, None] == homes, _TOGETHER_HERE, _TOGETHER_ELSEWHERE)
        # Rises with each loss.
        self.count = 0
        self._now: float | None = None
        self._held_at, self._lost_at = np.full(count, -math.inf), np.full(count, -math.inf)
        # By place: the share that the last report showed as lost, and the servers that it left ready.
        self._unconfirmed: dict[int, tuple[float, int]] = {}
        # One reclaim can take several reports. So losses are shares of what the pool had when it last gained a server.
        # These are the share of that which is left, and the launched and ready servers of the last report.
        self._left, self._counts = np.ones(count), np.zeros((count, 2))

    def take_over(self, old: "Reclaims") -> None:
        """What it had learned of the pools that both have."""
        places = {key: place for place, key in enumerate(old.keys)}
        mine = [place for place, key in enumerate(self.keys) if key in places]
        theirs = [places[self.keys[place]] for place in mine]
        for table in self.TABLES:
            getattr(self, table)[mine] = getattr(old, table)[theirs]
        for table in self.PAIR_TABLES:
            getattr(self, table)[np.ix_(mine, mine)] = getattr(old, table)[np.ix_(theirs, theirs)]

    @property
    def per_hour(self) -> Floats:
        """For each pool, the losses of all its servers. That of a tenth of them counts as a tenth of one."""
        usual = (_STARTING_BURSTS * self.losses + _PRESUMED_LOSSES) / (self.hours + _PRESUMED_HOURS)
        rates: Floats = _BURST_RATE * self.burst + usual
        return rates

    @property
    def together(self) -> Floats:
        """The chance that the column's pool is lost too, before the loss of the row's pool is made good."""
        chance: Floats = np.minimum(
            (self.shared + _FIRST_LOSSES * self._first_guess) / (self.chances + _FIRST_LOSSES), 1
        )
        np.fill_diagonal(chance, 1.0)
        return chance

    def companions(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {key: [] for key in self.keys}
        for lost, other in np.argwhere(self.together >= _LIKELY).tolist():
            found[self.keys[lost]] += [self.keys[other]] if lost != other else []
        return found

    def update(self, now: float, fleet: Fleet, longest_seconds: float, recovery_seconds: float) -> None:
        """A gap of more than `longest_seconds` was not watched. Losses within `recovery_seconds` count as together."""
        hours, self._now = min(now - (now if self._now is None else self._now), longest_seconds) / 3600, now
        supplies = [fleet.datacenters[key].supply for key in self.keys]
        held = np.array([bool(supply.servers and supply.launched) for supply in supplies], dtype=bool)
        idle = ~held & np.array([not supply.lacking for supply in supplies], dtype=bool)
        for place, (share, ready) in self._unconfirmed.items():
            # Servers that are back in the next report were never gone.
            if supplies[place].ready <= ready:
                self._take_loss(place, share * self._left[place], now, recovery_seconds)
                self._left[place] *= 1 - share
        counts = np.array([(supply.launched, supply.ready) for supply in supplies]).reshape(-1, 2)
        self._left[(counts > self._counts).any(axis=1)] = 1.0
        self._counts = counts
        lost = ((place, fleet.lost_shares.get(key)) for place, key in enumerate(self.keys))
        self._unconfirmed = {place: (share, supplies[place].ready) for place, share in lost if share}
        self._held_at[held] = now

        # The clock stands while a pool has no stock. While it is unused, what is known of it only fades.
        passed = hours * (held | idle)
        self.burst *= np.exp(-passed / _BURST_HOURS)
        self.losses *= np.exp(-passed / _USUAL_HOURS)
        self.hours = self.hours * np.exp(-passed / _USUAL_HOURS) + hours * held

    def _take_loss(self, place: int, share: float, now: float, recovery_seconds: float) -> None:
        self.count += 1
        self.burst[place] += share
        self.losses[place] += share
        recent, kept = self._lost_at > now - recovery_seconds, 1 - share / _MEMORY_LOSSES
        self.chances[place] = self.chances[place] * kept + share * (self._held_at > now - recovery_seconds)
        self.shared[place] = self.shared[place] * kept + share * recent
        # Those that went first counted this pool among their chances then.
        self.shared[recent, place] += share
        # A trickle of single servers must not make a pool the companion of every other.
        if share >= 0.5:
            self._lost_at[place] = now
