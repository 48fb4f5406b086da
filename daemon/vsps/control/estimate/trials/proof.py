"""The load that one datacenter's servers have carried with good requests. A shrink beyond it is a trial."""

import math

from vsps.control import tuning
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.trials.book import Book, Step, Why
from vsps.control.estimate.trials.evidence import UtilizationEvidence
from vsps.control.estimate.trials.limit import Limit
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes

# Factor on the load of a server: the least step beyond what is proven.
STEP = 1.1
# Periods for which a shrink is watched: the scale-down window and a report, with the default settings.
_WATCH_PERIODS = 5
# Periods after servers were too few for which shrinks take only the least step.
_WARY_PERIODS = 60


class Proof:
    """All loads are on one server."""

    def __init__(self, name: str, kind: ServerType, limit: Limit, book: Book) -> None:
        self._name, self._kind, self.limit, self._book = name, kind, limit, book
        self._evidence = UtilizationEvidence()
        # The highest with good requests since the last trouble.
        self.proven_rps = 0.0
        # The highest ever with evidence that none of it was refused.
        self.served_rps = 0.0
        # What a failed shrink goes back to, and the load of the last good reading.
        self._before_rps = self._last_rps = 0.0
        self._short_at, self.speed = -math.inf, 1.0

    @property
    def limit_rps(self) -> float:
        return self.limit.at(self._name, self.speed)

    def follow_speed(self, speed: float, corroborated: bool) -> None:
        """What faster servers proved does not hold for slower ones. The reverse takes more than latency to show."""
        if speed < self.speed or corroborated:
            most_rps = max(self.proven_rps, self.served_rps)
            least_rps = min(self.proven_rps, self._kind.least_rps)
            self.proven_rps = min(max(self.proven_rps * speed / self.speed, least_rps), most_rps)
        self.speed = speed

    def take_shrink(self, reading: Reading, times: Times) -> None:
        """Servers have gone since the last reading."""
        if reading.rps > self.proven_rps * NOTICEABLE > 0 and not self._book.get(self._name, Step.SHRINK):
            self._before_rps = self.proven_rps
            self._book.begin(self._name, Step.SHRINK, Why.UNPROVEN_LOAD, times.now)

    def take_good(self, reading: Reading, outcomes: Outcomes, believed_rps: float, times: Times) -> None:
        """`believed_rps` is a server's capacity, were it not for the limit."""
        book, name, stated_rps = self._book, self._name, self._kind.stated_rps
        rises = None if outcomes.failed is not None else self._evidence.rises(reading, times)
        rps, self._last_rps = min(self._last_rps, reading.low_rps), reading.low_rps
        if outcomes.good < ENOUGH_READINGS:
            return
        if outcomes.failed is not None or rises:
            self.served_rps = max(self.served_rps, rps * (1 - (outcomes.failed or 0.0)))
        self.proven_rps = max(self.proven_rps, min(rps, max(stated_rps, self.served_rps)))
        trial, unproven = book.get(name, Step.SHRINK), rps > self.proven_rps * NOTICEABLE
        watched = 0.0 if trial is None else (times.now - trial.began) / (_WATCH_PERIODS * times.period)
        if (rises is False and rps > stated_rps * NOTICEABLE) or (unproven and watched >= 1 and rises is None):
            # The servers do no more work than at a lower load, so they may refuse the rest without saying so.
            self.served_rps = self.proven_rps = min(self.proven_rps, rps / STEP)
            self.fall_back(max(stated_rps, self.proven_rps), times)
        elif trial:
            if watched >= 1:
                book.end(name, Step.SHRINK)
        elif self.limit_rps < math.inf and book.allows(self.limit.found_in, Step.SHRINK, times.now):
            self._lift_limit(believed_rps, times)

    def present_rps(self, outcomes: Outcomes) -> float:
        """The load that its servers are proving now."""
        return min(self._last_rps, self.proven_rps) if outcomes.good >= ENOUGH_READINGS else 0.0

    def refute_limit(self, outcomes: Outcomes) -> None:
        """A limit that was found in another datacenter does not hold where a higher load is served well."""
        if self.present_rps(outcomes) > self.limit_rps * NOTICEABLE:
            self.limit.exempt.add(self._name)

    def _lift_limit(self, believed_rps: float, times: Times) -> None:
        """What set a limit may be over, as when a release is rolled back. It may even have ended by chance."""
        if any(trial.why is Why.OLD_LIMIT for trial in self._book.running.values()):
            return
        if self.limit_rps >= believed_rps:
            self.limit.remove()
        elif self.limit_rps < self.proven_rps * tuning.GROWTH_STEP:
            self._before_rps = min(self.limit_rps, self.proven_rps)
            setback = self._book.setbacks.get((self.limit.found_in, Step.SHRINK))
            # A limit that was met twice lifts by the least step, until servers have carried clearly more.
            confirmed = setback and setback.failures > 1 and self.proven_rps < self.limit.found_rps * STEP**2
            halfway = math.sqrt(min(believed_rps, self._kind.stated_rps) / self.limit_rps)
            self.limit.rps *= STEP if confirmed else max(STEP, halfway)
            self._book.begin(self._name, Step.SHRINK, Why.OLD_LIMIT, times.now)

    def take_bad(self, reading: Reading, onset: bool) -> None:
        """Of a load that was thought safe."""
        if onset or not self.proven_rps:
            self.proven_rps = max(min(self.proven_rps or math.inf, reading.rps / STEP), self._kind.least_rps)

    def undo_rps(self, reading: Reading) -> float | None:
        """Ends a shrink that is on trial, and gives the load to go back to, which shows whether it was the cause."""
        trial = self._book.get(self._name, Step.SHRINK)
        self._book.end(self._name, Step.SHRINK)
        if trial is None or reading.high_rps <= self._before_rps:
            return None
        return min(max(self._before_rps, reading.rps / tuning.GROWTH_STEP), reading.rps / STEP)

    def be_wary(self, times: Times) -> None:
        self._short_at = times.now

    def fall_back(self, limit_rps: float, times: Times, speed: float = 0.0) -> None:
        """Servers do not carry more than this, until a later trial shows that they do.

        `speed` is what they were trusted with before the trouble, which may have misled the belief since.
        """
        self.limit.lower(self._name, max(limit_rps, self._kind.least_rps), max(speed, self.speed))
        if self._book.allows(self.limit.found_in, Step.SHRINK, times.now):
            self._book.fail(self.limit.found_in, Step.SHRINK, times)
        self._book.end(self._name, Step.SHRINK)

    def fewest_servers(self, load_rps: float, capacity_rps: float, like_rps: float, times: Times) -> float:
        """`like_rps` is what like servers elsewhere prove now, which counts unless these were lately too few."""
        if not self.proven_rps:
            return 0.0
        most_rps = self.proven_rps * STEP
        if times.now >= self._short_at + _WARY_PERIODS * times.period:
            # Half of the way to what is believed, so that a nearly idle fleet does not take all day.
            most_rps = max(most_rps, like_rps * STEP, math.sqrt(self.proven_rps * capacity_rps / STEP))
        # One server may always go beyond the proof, or a small fleet could never try a higher load.
        return min(load_rps / most_rps, math.ceil(load_rps / self.proven_rps) - 1)
