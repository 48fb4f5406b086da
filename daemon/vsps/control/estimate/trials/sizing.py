"""How far one datacenter's size may follow what is believed of its capacity.

Growth on errors, or on latency alone, is a trial. So is a shrink beyond the proven load, which `proof` looks after.
"""

import math
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.estimate.capacity.datacenter import DatacenterLearner
from vsps.control.estimate.capacity.fleet import Belief
from vsps.control.estimate.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.trials.book import FIRST_WAIT_PERIODS, Book, Step, Why
from vsps.control.estimate.trials.growth import Growth, Verdict
from vsps.control.estimate.trials.limit import Limit
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes, excess_share
from vsps.control.estimate.trials.proof import STEP, Proof
from vsps.model.capacity import Profile
from vsps.model.learned import effective_servers

# Share of the SLA. While requests take less than this, latency alone orders no servers.
_AMPLE = 0.7


class Bounds(NamedTuple):
    """On the servers of a datacenter, whatever the plan says."""

    # It has to grow to this.
    wanted: int = 0
    # It may not shrink below this.
    keep: int = 0


class Sizing:
    def __init__(
        self, name: str, learner: DatacenterLearner, limit: Limit, book: Book, percentile: float | None
    ) -> None:
        self.name, self.learner, self.kind, self._book = name, learner, learner.kind, book
        self.outcomes, self.proof = Outcomes(percentile), Proof(name, learner.kind, limit, book)
        # The last belief that needed no trial or passed one, the one that a failed trial goes back to, and the one
        # that is acted on.
        self.trusted = self._trusted_before = self.in_force = Belief(learner.kind.stated_profile)
        # Requests are late, and more servers did not help.
        self.beyond_cure = False
        self._growth: Growth | None = None
        # The load on a server before the first step of that growth.
        self._rps_before = 0.0
        # At the last reading, and when errors began.
        self._servers = self._servers_before_errors = 0.0
        self._good_since = math.inf

    def judge(self, reading: Reading, capacity_rps: float, excused: bool, times: Times) -> None:
        """`capacity_rps` is what one server is planned to carry.

        It is `excused` if its errors are known not to be for lack of servers: it has only a probe, or hosts a canary.
        """
        outcomes, servers = self.outcomes, reading.load_rps / reading.rps
        fewer, self._servers = servers * (1 + 1e-9) < self._servers, servers
        if self._growth and (verdict := self._growth.verdict(reading, outcomes, times)):
            self._conclude(self._growth, verdict, reading, times)
        if excused:
            outcomes.erring = 0
            self._book.end(self.name, Step.SHRINK)
            return
        if fewer:
            self.proof.take_shrink(reading, times)
        if outcomes.good:
            self._good_since = min(self._good_since, times.now)
            self.beyond_cure &= outcomes.good < ENOUGH_READINGS
            if not outcomes.in_incident(times):
                self._servers_before_errors = 0.0
                believed_rps = self.in_force.each.capacity_rps(1, self.kind.sla_ms)
                self.proof.take_good(reading, outcomes, believed_rps, times)
        elif self._explained(reading, capacity_rps):
            outcomes.erring = 0
            # Servers that were enough once they were warm have shown that new ones are slow.
            if (outcomes.unusual or reading.late is not False) and reading.high_rps < capacity_rps:
                self.kind.starts_cold |= reading.warmth < 1 / STEP
        elif outcomes.bad:
            self.proof.take_bad(reading, outcomes, self._good_since < math.inf, times)
            self._good_since = math.inf
            if not self._growth:
                self._react(reading, times)
        if outcomes.fails_at_any_load and reading.failed is not None and not self._book.is_spent(Step.GROW, times.now):
            # The last trial may have been misled, and then only another would ever bring the servers.
            self._try_for_errors(reading, 0.0, times)

    def _explained(self, reading: Reading, capacity_rps: float) -> bool:
        """Trouble is no news while the load is beyond the capacity, or was so within the report's window."""
        outcomes, high_rps = self.outcomes, reading.high_rps / reading.warmth
        errors = excess_share(outcomes.failed or 0.0, outcomes.usual)
        if not outcomes.late and errors < 2 * self.learner.refused(reading, outcomes.tolerated):
            return True
        if reading.timed_out:
            # Queues that overflow waste work, so they may complete any share.
            return (reading.high_rps if reading.late else high_rps) > capacity_rps * NOTICEABLE
        return high_rps > capacity_rps * NOTICEABLE and high_rps * (1 - errors) * tuning.GROWTH_STEP > capacity_rps

    def _react(self, reading: Reading, times: Times) -> None:
        if self.outcomes.erring >= ENOUGH_READINGS:
            if reading.failed is not None:
                self._servers_before_errors = self._servers_before_errors or self._servers
                self._try_for_errors(reading, self.outcomes.usual, times)
        elif self._may_grow(times) and reading.rps > self.kind.least_rps and reading.late:
            # Lateness that has lasted, with no belief to explain it, is not left to wait for one.
            puzzling = self.outcomes.late >= 2 * ENOUGH_READINGS and not (self.in_force.delay_ms or self.beyond_cure)
            if reading.timed_out or puzzling:
                self._grow(reading, None, times, blind=True)

    def _try_for_errors(self, reading: Reading, usual: float, times: Times) -> None:
        if reading.rps * (1 - excess_share(reading.failed or 0.0, usual)) >= self.kind.least_rps:
            self._grow(reading, usual, times)
        else:
            self.outcomes.accept_errors(times.now)
            self._book.fail(self.name, Step.GROW, times)

    def _may_grow(self, times: Times) -> bool:
        return self._book.allows(self.name, Step.GROW, times.now)

    def _grow(self, reading: Reading, usual: float | None, times: Times, blind: bool = False) -> None:
        if not self._growth:
            self._trusted_before, self._rps_before = self.trusted, reading.rps
        self._growth = Growth(reading, usual, blind, times)
        self._book.begin(self.name, Step.GROW, Why.LATENCY if usual is None else Why.ERRORS, times.now)

    def _end_growth(self) -> None:
        self._growth = None
        self._book.end(self.name, Step.GROW)

    def _conclude(self, growth: Growth, verdict: Verdict, reading: Reading, times: Times) -> None:
        if verdict is Verdict.HELPED and reading.rps > self._lowest_to_try_rps(growth, reading, times):
            self.trusted = self.in_force
            self._grow(reading, growth.usual, times, blind=growth.most_rps < math.inf)
            return
        self._end_growth()
        if verdict is Verdict.CURED and growth.errors and not growth.before.timed_out:
            # The limit lies between a load that is good and the one that servers completed when they were full.
            self.proof.proven_rps = max(reading.low_rps, growth.most_rps)
            self.proof.fall_back(max(reading.rps, math.sqrt(self.proof.proven_rps * growth.completed_rps)), times)
        elif verdict is Verdict.CURED:
            self.trusted = self.in_force
            if growth.before.late or growth.before.timed_out:
                good_rps = self.proof.proven_rps = max(reading.low_rps, growth.before.rps / tuning.GROWTH_STEP)
                self.proof.be_wary(times)
                self.learner.servers_helped(math.sqrt(good_rps * growth.before.rps), growth.before)
        elif verdict is not Verdict.PASSED:
            # The load was not the cause, so the servers may go again without further proof.
            self.trusted = self._trusted_before
            self.proof.follow_speed(self.trusted.speed, corroborated=False)
            self.proof.proven_rps = max(self.proof.proven_rps, min(self._rps_before, self.kind.stated_rps))
            self._book.fail(self.name, Step.GROW, times)
            if growth.errors:
                self.outcomes.accept_errors(times.now)
            else:
                self.beyond_cure = True
                own_ms = self.trusted.each.delay_ms(1, reading.rps)
                self.learner.servers_failed(self.trusted.speed, (reading.latency_ms or 0.0) - own_ms)

    def _lowest_to_try_rps(self, growth: Growth, reading: Reading, times: Times) -> float:
        """Timeouts without utilisation show no progress. They get two steps, and more only once those have failed."""
        guessing = reading.timed_out and reading.utilization is None and not growth.errors
        if guessing and not self._book.failed_lately(self.name, Step.GROW, times):
            return max(self.kind.least_rps * STEP, self._rps_before / tuning.GROWTH_STEP**1.5)
        return self.kind.least_rps * STEP

    def resume(self, belief: Belief, trusted_rps: float) -> None:
        """After a restart. A belief that was still on trial then has to pass one again."""
        self.trusted = self.in_force = belief
        if belief.each.capacity_rps(1, self.kind.budget_ms) * STEP < trusted_rps:
            self.trusted = Belief(self.kind.stated_profile)
            self.trusted = self._carrying(trusted_rps, self.kind.sla_ms - self.kind.budget_ms)
        self.proof.speed = belief.speed

    def rest(self, others_beyond_cure: bool) -> None:
        """While it has no traffic to measure, no trial of its size can be judged, and it is not known to be better."""
        self.beyond_cure, self._servers_before_errors = others_beyond_cure, 0.0
        self.outcomes.forget()
        self._end_growth()
        self._book.end(self.name, Step.SHRINK)

    def govern(self, belief: Belief, rtt_ms: float, tested: bool, times: Times) -> None:
        """Sets `in_force`. `rtt_ms` is that of its nearest client. A belief `tested` elsewhere needs no trial."""
        belief = self._not_below_the_present(belief, rtt_ms)
        self.proof.follow_speed(belief.speed, self.learner.corroborated)
        believed_rps, trusted_rps = self._sized_rps(belief, rtt_ms), self._sized_rps(self.trusted, rtt_ms)
        corroborated = self.learner.corroborated and (belief.speed < self.trusted.speed or not self.kind.curve)
        if tested or corroborated:
            self.trusted = self.in_force = belief
        elif believed_rps * STEP < trusted_rps:
            self.in_force = self._on_latency_alone(belief, rtt_ms, times)
            return
        else:
            self.in_force = belief
            # Trust does not follow small steps down, or many of them would add up to a leap.
            if believed_rps >= trusted_rps and self.outcomes.good >= ENOUGH_READINGS and not self._growth:
                self.trusted = belief
        if self._growth and self._growth.most_rps == math.inf and self._growth.overdue(times):
            self._end_growth()
        if times.now > self._good_since + FIRST_WAIT_PERIODS * times.period and not self.outcomes.fails_at_any_load:
            self._book.forgive(self.name, Step.GROW)

    def _not_below_the_present(self, belief: Belief, rtt_ms: float) -> Belief:
        """Measurement outranks the model: servers carry at least the load that they are carrying well."""
        last, latencies_ms = self.outcomes.last, self.outcomes.latencies_ms
        if not (last and latencies_ms) or self.outcomes.good < ENOUGH_READINGS:
            return belief
        if self._sized_rps(belief, rtt_ms) * STEP >= last.low_rps:
            return belief
        return self.in_force if self._sized_rps(self.in_force, rtt_ms) * STEP >= last.low_rps else self.trusted

    def _on_latency_alone(self, belief: Belief, rtt_ms: float, times: Times) -> Belief:
        """How much is acted on of a belief that asks for more servers, and has nothing else to show for it."""
        last, latencies_ms = self.outcomes.last, self.outcomes.latencies_ms
        undelayed_rps = self._sized_rps(belief._replace(delay_ms=0.0), rtt_ms)
        if last and latencies_ms and not (self._growth or self.outcomes.unusual):
            # No request could get better, so no trial could succeed. The present fleet stays, with its headroom.
            present_rps = last.rps * (1 + tuning.EXPLORATION)
            ample = min(latencies_ms) + rtt_ms < _AMPLE * self.kind.sla_ms
            if ample and present_rps > self._sized_rps(belief, rtt_ms):
                if last.rps > self.kind.least_rps:
                    self.trusted = self._carrying(present_rps, rtt_ms)
                return self.trusted
        if not self._growth and not self._may_grow(times):
            # A delay that is too long to size for still moves traffic.
            moves = self._sized_rps(belief, rtt_ms) == undelayed_rps
            return self.trusted._replace(delay_ms=belief.delay_ms) if moves else self.trusted
        if not self._growth and last and last.latency_ms is not None and last.rps > self.kind.least_rps:
            self._grow(last, None, times)
        least_rps = self._sized_rps(self.trusted, rtt_ms) / tuning.GROWTH_STEP
        return belief if undelayed_rps >= least_rps else belief._replace(each=self._carrying(least_rps, rtt_ms).each)

    def _carrying(self, rps: float, rtt_ms: float) -> Belief:
        """The trusted belief, for servers that carry no more than this."""
        if rps >= (1 - tuning.CAPACITY_STEP) * (carries := self._sized_rps(self.trusted, rtt_ms)):
            return self.trusted
        points = tuple((each * rps / carries, ms) for each, ms in self.trusted.each.points)
        return self.trusted._replace(each=Profile(points))

    def _sized_rps(self, belief: Belief, rtt_ms: float) -> float:
        """The load that one server is given. A delay that would cost more than one step of growth is not sized for."""
        budget_ms = self.kind.sla_ms - rtt_ms
        plain, delayed = (belief.each.capacity_rps(1, ms) for ms in (budget_ms, budget_ms - belief.delay_ms))
        return delayed if delayed * tuning.GROWTH_STEP >= plain else plain

    def most_rps(self, times: Times) -> float:
        """Where servers for errors cannot be had, the load on each is lowered by routes instead."""
        growth = self._growth
        tried_rps = growth.most_rps if growth and growth.errors and growth.overdue(times) else math.inf
        return min(self.proof.limit_rps, tried_rps)

    def bounds(self, load_rps: float, capacity_rps: float, like_rps: float, excused: bool, times: Times) -> Bounds:
        """`like_rps` is the most that like servers elsewhere are carrying well, at normal speed."""
        vouched_rps = like_rps * self.in_force.speed if self.outcomes.good else 0.0
        wanted, keep = 0.0, self.proof.fewest_servers(load_rps, capacity_rps, vouched_rps, times)
        if growth := self._growth:
            # Retries multiply the load, and the step must not multiply it again.
            wanted = min(load_rps, growth.before.load_rps * STEP) / growth.most_rps
        if not excused and self.outcomes.in_incident(times):
            # Users who meet errors give up, so demand during an incident says little about the demand after it.
            keep = max(keep, self._servers_before_errors)
        elif not excused and self.outcomes.unusual:
            keep = max(keep, self._servers)
        return Bounds(self._count(wanted), self._count(max(wanted, keep)))

    def _count(self, effective: float) -> int:
        kind, servers = self.kind, math.ceil(effective - 1e-6)
        while servers and effective_servers(kind.stated, servers, kind.budget_ms) < effective - 1e-6:
            servers += 1 + servers // 100
        return servers
