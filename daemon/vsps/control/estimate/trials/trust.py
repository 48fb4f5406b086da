"""How much of what is believed about one datacenter's capacity is acted on."""

from vsps.control import tuning
from vsps.control.estimate.capacity.fleet import Belief
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.readings import Times
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes
from vsps.control.estimate.trials.proof import STEP
from vsps.model.capacity import Profile

# Share of the SLA. While requests take less than this, latency alone orders no servers.
_AMPLE = 0.75
# Periods for which that holds. The headroom is not real meanwhile, so in the end the belief is tried after all.
_MOST_HELD_PERIODS = 90


class Trust:
    """Capacities are compared for a client `rtt_ms` away."""

    def __init__(self, kind: ServerType, outcomes: Outcomes) -> None:
        self._kind, self._outcomes = kind, outcomes
        # The last belief that needed no trial or passed one, and the one that is acted on.
        self.trusted = self.in_force = Belief(kind.stated_profile)
        # The capacity in force is kept above what is believed, which is no reason to shrink.
        self.held, self._held_since = False, 0.0

    def resume(self, belief: Belief, trusted_rps: float) -> None:
        """After a restart. A belief that was still on trial then has to pass one again."""
        self.trusted = self.in_force = belief
        if belief.each.capacity_rps(1, self._kind.budget_ms) * STEP < trusted_rps:
            self.trusted = Belief(self._kind.stated_profile)
            self.lower_to(trusted_rps)

    def lower_to(self, rps: float) -> None:
        self.trusted = self._carrying(rps, self._kind.sla_ms - self._kind.budget_ms)

    def checked(self, belief: Belief, rtt_ms: float) -> Belief:
        """Measurement outranks the model: servers carry at least the load that they are carrying well."""
        self.trusted = self.trusted._replace(delay_ms=min(belief.delay_ms, self.trusted.delay_ms))
        last = self._outcomes.last
        if not (last and self._outcomes.latencies_ms) or self._outcomes.good < ENOUGH_READINGS:
            return belief
        before = self.in_force._replace(delay_ms=min(belief.delay_ms, self.in_force.delay_ms))
        return next((b for b in (belief, before) if self._sized_rps(b, rtt_ms) * STEP >= last.low_rps), self.trusted)

    def asks_for_servers(self, belief: Belief, rtt_ms: float) -> bool:
        return self._sized_rps(belief, rtt_ms) * STEP < self._sized_rps(self.trusted, rtt_ms)

    def accept(self, belief: Belief) -> None:
        self.trusted = self.in_force = belief
        self.held = False

    def follow(self, belief: Belief, rtt_ms: float, calm: bool) -> None:
        """A belief that differs little, or for the better."""
        self.in_force, self.held = belief, False
        # Trust does not follow small steps down, or many of them would add up to a leap.
        if calm and self._sized_rps(belief, rtt_ms) >= self._sized_rps(self.trusted, rtt_ms):
            self.trusted = belief

    def hold_if_ample(self, belief: Belief, rtt_ms: float, times: Times) -> bool:
        """If no request could get better, no trial could succeed. The present fleet then stays, with its headroom."""
        last, latencies_ms = self._outcomes.last, self._outcomes.latencies_ms
        self._held_since = self._held_since if self.held else times.now
        overdue = times.now > self._held_since + _MOST_HELD_PERIODS * times.period
        if not (last and latencies_ms) or self._outcomes.unusual or overdue:
            return False
        present_rps = last.rps * (1 + tuning.EXPLORATION)
        if min(latencies_ms) + rtt_ms >= _AMPLE * self._kind.sla_ms or present_rps <= self._sized_rps(belief, rtt_ms):
            return False
        self.held = last.rps > self._kind.least_rps
        self.trusted = self.in_force = self._carrying(present_rps, rtt_ms) if self.held else self.trusted
        return True

    def refuse(self, belief: Belief, rtt_ms: float) -> None:
        """Its growth has been tried in vain. A delay that is too long to size for still moves traffic."""
        moves = self._sized_rps(belief, rtt_ms) == self._sized_rps(belief._replace(delay_ms=0.0), rtt_ms)
        self.in_force, self.held = self.trusted._replace(delay_ms=belief.delay_ms) if moves else self.trusted, False

    def try_out(self, belief: Belief, rtt_ms: float) -> None:
        """Up to one step of growth."""
        least_rps = self._sized_rps(self.trusted, rtt_ms) / tuning.GROWTH_STEP
        if self._sized_rps(belief._replace(delay_ms=0.0), rtt_ms) < least_rps:
            belief = belief._replace(each=self._carrying(least_rps, rtt_ms).each)
        self.in_force, self.held = belief, False

    def _carrying(self, rps: float, rtt_ms: float) -> Belief:
        """The trusted belief, for servers that carry no more than this."""
        if rps >= (1 - tuning.CAPACITY_STEP) * (carries := self._sized_rps(self.trusted, rtt_ms)):
            return self.trusted
        points = tuple((each * rps / carries, ms) for each, ms in self.trusted.each.points)
        return self.trusted._replace(each=Profile(points))

    def _sized_rps(self, belief: Belief, rtt_ms: float) -> float:
        """The load that one server is given. A delay that would cost more than one step of growth is not sized for."""
        budget_ms = self._kind.sla_ms - rtt_ms
        plain, delayed = (belief.each.capacity_rps(1, ms) for ms in (budget_ms, budget_ms - belief.delay_ms))
        return delayed if delayed * tuning.GROWTH_STEP >= plain else plain
