"""How much of a reported rate to believe. A leap waits for the next report, and a cliff is doubted for much longer."""

import math
from typing import NamedTuple

from vsps.control.confirmation import Signal
from vsps.control.estimate.demand.headroom import RECENT_SPANS

# Factor on the recent peak above which a report is a leap.
LEAP = 1.5
# Factor on what is believed that one further report can confirm, so that a run of absurd samples is bounded too.
_MOST_CONFIRMED = 10.0
# Demand is off a cliff below this share of both its short mean and its long one.
_CLIFF = 0.55
# Spans that those means remember: ten minutes and six hours by default.
_MEAN_SPANS = (4, 144)


class Tick(NamedTuple):
    now: float
    # Since the last cycle.
    spans: float
    # What one server carries. Changes of a server or two are no surprise, however small the rate was.
    server_rps: float


class LeapScreen:
    """Of one client's demand, or of the load that one datacenter measures."""

    def __init__(self, peak_rps: float, first_rps: float) -> None:
        """A first report is believed up to about `first_rps`, and later ones up to about the recent peak."""
        self.believed_rps, self._peak_rps = first_rps, peak_rps
        # While a leap is not confirmed in full, the bounded rate that servers are ordered for. Otherwise zero.
        self.step_rps = 0.0
        self._signal, self._at = Signal(), -math.inf

    @property
    def confirmed_rps(self) -> float:
        return min(self._signal.value, self.believed_rps)

    def take(self, rps: float, at: float, tick: Tick, most_confirmed_rps: float = math.inf) -> None:
        self._peak_rps *= math.exp(-tick.spans / RECENT_SPANS)
        slack = 2 * tick.server_rps
        usual = max(self._peak_rps, self.believed_rps) + slack
        if at > self._at:
            self._signal, self._at = self._signal.after(rps, fall=1), at
            confirmed = min(self._signal.value, most_confirmed_rps, _MOST_CONFIRMED * usual)
            self.believed_rps = max(self.believed_rps, confirmed)
        if rps > LEAP * max(self._peak_rps, self.believed_rps) + slack:
            self.step_rps = min(rps, max(2 * (self._peak_rps + slack), self.believed_rps))
        else:
            self.believed_rps, self.step_rps, self._peak_rps = rps, 0.0, max(self._peak_rps, rps)


class CliffScreen:
    """A sudden fall is more often a broken metric or an outage than the end of demand."""

    def __init__(self, usual_rps: float) -> None:
        self._short_rps = self._long_rps = usual_rps
        # After a cliff, the level from before it, and when that starts to fade.
        self._level_rps, self.fades_at = 0.0, -math.inf

    def believed_rps(self, rps: float, tick: Tick, hold_seconds: float) -> float:
        # The end of a crowd is a fall from the short mean, but not from the long one.
        if not self._level_rps and hold_seconds and rps < _CLIFF * min(self._short_rps, self._long_rps):
            self._level_rps, self.fades_at = self._short_rps, tick.now + hold_seconds
        self._short_rps, self._long_rps = (
            rps + (mean - rps) * math.exp(-tick.spans / spans)
            for mean, spans in zip((self._short_rps, self._long_rps), _MEAN_SPANS, strict=True)
        )
        if not self._level_rps:
            return rps
        overdue = max(tick.now - self.fades_at, 0.0)
        # It halves three times in as long as it was kept.
        level_rps = self._level_rps * math.pow(0.5, 3 * overdue / (hold_seconds + 1e-9))
        # Where requests are single events, each one ends the cliff, and the silence after it begins a new one.
        trickle = level_rps < 0.01 * tick.server_rps and (overdue or rps)
        # It ends once demand is half of the way back.
        if rps > (1 + _CLIFF) / 2 * level_rps or trickle:
            self._level_rps, self._short_rps = 0.0, rps
            return rps
        return level_rps
