"""When one datacenter tries more servers, and what follows from the result.

`proof` looks after the other direction, and `trust` after the capacity that plans use meanwhile.
"""

import math

from vsps.control import tuning
from vsps.control.estimate.capacity.datacenter import DatacenterLearner
from vsps.control.estimate.capacity.fleet import Belief
from vsps.control.estimate.findings import Bounds
from vsps.control.estimate.readings import NOTICEABLE, Reading, Times
from vsps.control.estimate.trials.book import FIRST_WAIT_PERIODS, Book, Step, Why
from vsps.control.estimate.trials.growth import Growth, Verdict
from vsps.control.estimate.trials.limit import Limit
from vsps.control.estimate.trials.outcomes import ENOUGH_READINGS, Outcomes, excess_share
from vsps.control.estimate.trials.proof import STEP, Proof
from vsps.control.estimate.trials.trust import Trust
from vsps.model.learned import effective_servers


class Sizing:
    def __init__(
        self, name: str, learner: DatacenterLearner, limit: Limit, book: Book, percentile: float | None
    ) -> None:
        self.name, self.learner, self.kind, self._book = name, learner, learner.kind, book
        self.outcomes, self.proof = Outcomes(percentile), Proof(name, learner.kind, limit, book)
        self.trust = Trust(learner.kind, self.outcomes)
        # Requests are late, and more servers did not help.
        self.beyond_cure = False
        self._growth: Growth | None = None
        # What was trusted before the first step of that growth, and the load on a server then.
        self._trusted_before, self._rps_before = self.trust.trusted, 0.0
        # Whether it takes back a shrink that was on trial.
        self._undoing = False
        # At the last reading, and when errors began.
        self._servers = self._servers_before_errors = 0.0
        self._good_since = math.inf
        # The capacity that a shrink on trial relied on. The belief may have fallen since, but the shrink was its fault.
        self._safe_rps = 0.0

    @property
    def in_force(self) -> Belief:
        return self.trust.in_force

    @property
    def is_puzzling(self) -> bool:
        """Whether requests are late, and it is not yet known that more servers would not help."""
        return self.outcomes.late > 0 and not (self.in_force.delay_ms or self.beyond_cure)

    def judge(self, reading: Reading, capacity_rps: float, excused: bool, times: Times) -> None:
        """`capacity_rps` is what one server is planned to carry.

        It is `excused` if its errors are known not to be for lack of servers: it has only a probe, or hosts a canary.
        """
        outcomes, servers = self.outcomes, reading.load_rps / reading.rps
        fewer, self._servers = servers * (1 + 1e-9) < self._servers, servers
        if self._growth and (verdict := self._growth.verdict(reading, outcomes, self.kind.starts_cold, times)):
            self._conclude(self._growth, verdict, reading, times)
        if excused:
            outcomes.erring = 0
            self._book.end(self.name, Step.SHRINK)
            return
        other_trouble = self._growth or self.beyond_cure or self.in_force.delay_ms or outcomes.fails_at_any_load
        if reading.high_rps < capacity_rps < reading.low_rps / reading.warmth and not other_trouble:
            self.kind.note_warm_up(bad=not outcomes.good)
        if outcomes.good or not self._book.get(self.name, Step.SHRINK):
            self._safe_rps = capacity_rps
        if fewer:
            self.proof.take_shrink(reading, times)
        if outcomes.good:
            self._good_since = min(self._good_since, times.now)
            self.beyond_cure &= outcomes.good < ENOUGH_READINGS
            if not outcomes.in_incident(times):
                self._servers_before_errors = 0.0
                believed_rps = self.in_force.each.capacity_rps(1, self.kind.sla_ms)
                self.proof.take_good(reading, outcomes, believed_rps, times)
        elif self._explained(reading, max(capacity_rps, self._safe_rps)):
            outcomes.erring = 0
        elif outcomes.bad:
            self.proof.take_bad(reading, self._good_since < math.inf)
            self._good_since = math.inf
            # Growth that began before there was trouble, or that overlooks a shrink as the cause, gives way.
            shrunk = self._book.get(self.name, Step.SHRINK)
            if not self._growth or shrunk or not (self._growth.before.late or self._growth.errors):
                self._react(reading, times)
        elif reading.timed_out and reading.late and not self._growth and self._book.get(self.name, Step.SHRINK):
            # To undo a shrink does no harm, so it need not wait for a second report.
            self._react(reading, times)
        if outcomes.fails_at_any_load and reading.failed is not None and not self._book.is_spent(Step.GROW, times.now):
            # The last trial may have been misled, and then only another would ever bring the servers.
            self._try_for_errors(reading, 0.0, math.inf, times)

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
        """To bad requests at a load that was thought safe."""
        outcomes, erring = self.outcomes, self.outcomes.erring >= ENOUGH_READINGS
        if reading.failed is None if erring else not reading.late:
            return
        undo_rps = self.proof.undo_rps(reading)
        self._undoing = undo_rps is not None
        if erring:
            self._servers_before_errors = self._servers_before_errors or self._servers
            self._try_for_errors(reading, outcomes.usual, undo_rps or math.inf, times)
        elif self._may_grow(times) and reading.rps > self.kind.least_rps:
            if reading.timed_out or (undo_rps and self.is_puzzling):
                self._grow(reading, None, undo_rps or math.inf, times)
            elif outcomes.late >= 2 * ENOUGH_READINGS and self.is_puzzling:
                # Lateness that has lasted is not left to wait for a belief that explains it.
                self._grow(reading, None, reading.rps / STEP**2, times)

    def _try_for_errors(self, reading: Reading, usual: float, most_rps: float, times: Times) -> None:
        if reading.rps * (1 - excess_share(reading.failed or 0.0, usual)) >= self.kind.least_rps:
            self._grow(reading, usual, most_rps, times)
        else:
            self.outcomes.accept_errors(times.now)
            self._book.fail(self.name, Step.GROW, times)

    def _may_grow(self, times: Times) -> bool:
        if self.beyond_cure:
            return not self._book.is_spent(Step.GROW, times.now)
        return self._book.allows(self.name, Step.GROW, times.now)

    def _grow(self, reading: Reading, usual: float | None, most_rps: float, times: Times) -> None:
        if not self._growth:
            self._trusted_before, self._rps_before = self.trust.trusted, reading.rps
        self._growth = Growth(reading, usual, most_rps, times)
        self._book.begin(self.name, Step.GROW, Why.LATENCY if usual is None else Why.ERRORS, times.now)

    def _end_growth(self) -> None:
        self._growth, self._undoing = None, False
        self._book.end(self.name, Step.GROW)

    def _conclude(self, growth: Growth, verdict: Verdict, reading: Reading, times: Times) -> None:
        delayed = self.in_force.delay_ms and not (growth.errors or reading.timed_out)
        if verdict is Verdict.HELPED and not delayed and reading.rps > self.kind.least_rps * STEP:
            self.trust.trusted = self.in_force
            blind = growth.most_rps < math.inf and not (growth.errors or reading.timed_out)
            self._undoing = False
            self._grow(reading, growth.usual, reading.rps / STEP**2 if blind else math.inf, times)
            return
        undoing = self._undoing
        self._end_growth()
        if verdict is Verdict.CURED:
            self._keep(growth, reading, undoing, times)
            return
        # The load was not the cause, so the servers may go again without further proof.
        trusted = self.trust.trusted = self._trusted_before
        self.proof.follow_speed(trusted.speed, corroborated=False)
        self.proof.proven_rps = max(self.proof.proven_rps, min(self._rps_before, self.kind.stated_rps))
        if verdict is Verdict.PASSED:
            self.learner.trouble_passed(trusted.speed)
            return
        self._book.fail(self.name, Step.GROW, times)
        if growth.errors:
            self.outcomes.accept_errors(times.now)
        else:
            self.beyond_cure = True
            self.learner.servers_failed(
                trusted.speed, (reading.latency_ms or 0) - trusted.each.delay_ms(1, reading.rps)
            )

    def _keep(self, growth: Growth, reading: Reading, undoing: bool, times: Times) -> None:
        """More servers have cured it. If they were those of a shrink, that shrink has failed."""
        proof, before = self.proof, growth.before
        if undoing:
            proof.be_wary(times)
            if not growth.errors:
                proof.fall_back(max(reading.rps, growth.most_rps), times, self._trusted_before.speed)
        if growth.errors and not before.timed_out:
            # The limit lies between a load that is good and the one that servers completed when they were full.
            proof.proven_rps = max(reading.low_rps, growth.most_rps)
            proof.fall_back(max(reading.rps, math.sqrt(proof.proven_rps * growth.completed_rps)), times)
            return
        self.trust.trusted = self.in_force
        # Lateness also ends when a far client leaves, which says nothing about the servers.
        faster = (reading.latency_ms or math.inf) * STEP**2 < (before.latency_ms or 0)
        if before.timed_out or (before.late and faster):
            proof.proven_rps = max(reading.low_rps, before.rps / tuning.GROWTH_STEP)
            proof.be_wary(times)
            most_rps = math.sqrt(proof.proven_rps * before.rps)
            self.learner.servers_helped(before, reading, most_rps)
            self.trust.lower_to(most_rps)

    def resume(self, belief: Belief, trusted_rps: float) -> None:
        self.trust.resume(belief, trusted_rps)
        self.proof.speed = belief.speed

    def rest(self, others_beyond_cure: bool) -> None:
        """While it has no traffic to measure, no trial of its size can be judged, and it is not known to be better."""
        self.beyond_cure, self._servers_before_errors = others_beyond_cure, 0.0
        self.outcomes.forget()
        self._end_growth()
        self._book.end(self.name, Step.SHRINK)

    def govern(self, belief: Belief, rtt_ms: float, tested: bool, times: Times) -> None:
        """Sets `in_force`. `rtt_ms` is that of its nearest client. A belief `tested` elsewhere needs no trial."""
        trust, outcomes = self.trust, self.outcomes
        belief = trust.checked(belief, rtt_ms)
        self.proof.follow_speed(belief.speed, self.learner.corroborated)
        if tested or (self.learner.corroborated and (belief.speed < trust.trusted.speed or not self.kind.curve)):
            trust.accept(belief)
        elif not trust.asks_for_servers(belief, rtt_ms):
            trust.follow(belief, rtt_ms, calm=outcomes.good >= ENOUGH_READINGS and not self._growth)
        else:
            self._on_latency_alone(belief, rtt_ms, times)
            return
        if self._growth and self._growth.most_rps == math.inf and self._growth.overdue(times):
            self._end_growth()
        if times.now > self._good_since + FIRST_WAIT_PERIODS * times.period and not outcomes.fails_at_any_load:
            self._book.forgive(self.name, Step.GROW)

    def _on_latency_alone(self, belief: Belief, rtt_ms: float, times: Times) -> None:
        """The belief asks for more servers, and has nothing else to show for it."""
        if not self._growth:
            if self.trust.hold_if_ample(belief, rtt_ms, times):
                return
            if not self._may_grow(times):
                self.trust.refuse(belief, rtt_ms)
                return
            if (last := self.outcomes.last) and last.latency_ms is not None and last.rps > self.kind.least_rps:
                self._grow(last, None, math.inf, times)
        self.trust.try_out(belief, rtt_ms)

    def most_rps(self, times: Times) -> float:
        """The load that a server may be given, lest routes fill the servers that a trial has ordered.

        Errors may be everywhere, and must then move nothing. They count only where the servers cannot be had.
        """
        growth, tried_rps = self._growth, math.inf
        if growth and (not growth.errors or growth.overdue(times)):
            tried_rps = growth.most_rps * (1 if growth.errors else STEP)
        return min(self.proof.limit_rps, tried_rps)

    def bounds(self, load_rps: float, capacity_rps: float, like_rps: float, excused: bool, times: Times) -> Bounds:
        """`like_rps` is the most that like servers elsewhere are carrying well, at normal speed."""
        vouched_rps = like_rps * self.in_force.speed if self.outcomes.good else 0.0
        wanted, keep = 0.0, self.proof.fewest_servers(load_rps, capacity_rps, vouched_rps, times)
        if self.trust.held:
            keep = max(keep, min(self._servers, load_rps * STEP / max(self.proof.proven_rps, self.kind.least_rps)))
        if growth := self._growth:
            # Retries multiply the load, and the step must not multiply it again.
            wanted = min(load_rps, growth.before.load_rps * STEP) / growth.most_rps
        if not excused and self.outcomes.in_incident(times):
            # Users who meet errors give up, so demand during an incident says little about the demand after it.
            keep = max(keep, self._servers_before_errors)
        elif not excused and self.outcomes.unusual:
            keep = max(keep, self._servers)
        elif self.is_puzzling and self.outcomes.last:
            keep = max(keep, min(self._servers, load_rps / self.outcomes.last.rps))
        return Bounds(self._count(wanted), self._count(max(wanted, keep)))

    def _count(self, effective: float) -> int:
        kind, servers = self.kind, math.ceil(effective - 1e-6)
        while servers and effective_servers(kind.stated, servers, kind.budget_ms) < effective - 1e-6:
            servers += 1 + servers // 100
        return servers
