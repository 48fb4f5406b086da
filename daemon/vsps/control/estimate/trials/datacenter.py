"""Takes one datacenter's readings: it revises what is believed, and tries more servers for trouble that is not."""

import math

from vsps.control.confirmation import ENOUGH_REPORTS, Signal
from vsps.control.estimate.capacity.condition import Condition
from vsps.control.estimate.capacity.readings import NOTICEABLE, Reader, Reading, Times
from vsps.control.estimate.capacity.server_type import KEEPING_UP, LEAST_CHANGE, MEMORY_PERIODS, ServerType
from vsps.control.estimate.capacity.utilization import FULL
from vsps.control.estimate.trials.book import FIRST_WAIT_PERIODS, LARGEST_STEP, LEAST_STEP, WATCH, Book, Step, Why
from vsps.control.estimate.trials.growth import Growth, Verdict
from vsps.control.estimate.trials.outcomes import Outcomes, excess_share
from vsps.control.estimate.trials.proof import Proof
from vsps.model.learned import effective_servers

# Share of the time that the SLA leaves. While requests take less, latency alone orders no servers.
_AMPLE = 0.75
# SLAs. The longest that a request to a cold server is taken to last.
_COLD_SLAS = 10


class DatacenterLearner:
    def __init__(self, name: str, kind: ServerType, book: Book) -> None:
        self.name, self.kind, self._book = name, kind, book
        self.reader, self.condition, self.proof = Reader(kind), Condition(kind), Proof(name, book)
        # `in_force` is one server as plans take it to be.
        self.outcomes, self.in_force = Outcomes(kind.tolerated), kind.profile
        self.growth: Growth | None = None
        self.last: Reading | None = None
        # Latency that the model in force does not explain, and requests that seem to be refused without a report.
        self._strained = self._refusing = Signal()
        # When latency was last as expected, with how many servers; and the servers from before errors began.
        self._fine_at = self._calm_since = -math.inf
        self._fine_servers = self.servers_before_errors = 0.0
        # The delay that more servers were tried for in vain. Only a longer one is worth another trial.
        self._tried_ms = 0.0

    def take(self, reading: Reading, excused: bool, times: Times) -> None:
        """It is `excused` if its errors are known not to be for lack of servers, as when it hosts a canary."""
        outcomes, fewer = self.outcomes, self.last and reading.servers * (1 + 1e-9) < self.last.servers
        self.last = reading = self._without_warm_up(reading, times)
        outcomes.take(reading, times)
        if self.growth:
            if verdict := self.growth.verdict(reading, outcomes, self.kind.sla_ms, times):
                self._conclude(self.growth, verdict, reading, times)
        elif not excused:
            if fewer:
                self.proof.take_shrink(reading, times)
            self._try_for_errors(reading, times)
            self._try_for_latency(reading, times)
        if outcomes.in_incident(times) or (outcomes.failed or 0.0) > outcomes.usual + 1 - 1 / NOTICEABLE:
            # Fast failures make latency and utilisation look better than they are.
            return
        refusing = self._refuses_in_silence(reading, times)
        self.condition.revise(reading, may_teach=not (self.growth or refusing))
        if not outcomes.good or self.growth or self.condition.delay_ms:
            self._calm_since = times.now
        if outcomes.good and not refusing:
            self._take_good(reading, times)

    def rest(self) -> None:
        """With no traffic to measure, no trial of its size can be judged."""
        self.growth, self.last, self.servers_before_errors = None, None, 0.0
        self.outcomes.failed, self.outcomes.erring, self.outcomes.late = None, Signal(), Signal()
        self._book.end(self.name, Step.GROW)
        self._book.end(self.name, Step.SHRINK)

    def bounds(self, load_rps: float, excused: bool, times: Times) -> tuple[int, int]:
        """The servers that a trial asks for, and those that have to stay until good requests show otherwise."""
        if not (last := self.last):
            return 0, 0
        wanted = self.growth.servers(load_rps) if self.growth else 0.0
        keep = self.proof.fewest_servers(load_rps, self._capacity_rps(last))
        if not excused and self.outcomes.in_incident(times):
            # Users who meet errors give up, so demand during an incident says little about the demand after it.
            keep = self.servers_before_errors
        elif (self.outcomes.unusual and not excused) or (last.late and not self.condition.delay_ms):
            keep = last.servers * min(1.0, load_rps / last.load_rps * NOTICEABLE)
        return self._count(wanted), self._count(keep)

    def _without_warm_up(self, reading: Reading, times: Times) -> Reading:
        """Latency that new servers may explain is a passing state, and must not be answered with more of them."""
        if not reading.latency_ms or self.growth:
            return reading
        added_ms, percentile = self._surprise_ms(reading) - self.condition.delay_ms, self.kind.percentile
        if reading.high_rps < self._capacity_rps(reading) < reading.low_rps / reading.warm_share:
            # This load is too much only if new servers are slow. They count as new for longer than most are cold.
            self.kind.starts_cold = self.kind.starts_cold.after(added_ms > 0, WATCH - 1, WATCH**2)
        if added_ms <= 0:
            self._fine_at, self._fine_servers = times.now, reading.fewest_servers
            return reading
        new = min(reading.new_share, 1 - self._fine_servers / reading.servers)
        explains = new > 1 - percentile / 100 if percentile else added_ms < new * _COLD_SLAS * self.kind.sla_ms
        # Where servers never stop arriving, that is the normal state.
        passing = explains and times.now < self._fine_at + WATCH * times.turn
        return reading._replace(latency_ms=None, timed_out=False) if passing else reading

    def _surprise_ms(self, reading: Reading) -> float:
        """The latency beyond what the model in force allows for. A load that it calls overload explains any."""
        return (reading.latency_ms or 0.0) / (1 + 3 * reading.noise) - self.in_force.delay_ms(1, reading.high_rps)

    def _capacity_rps(self, reading: Reading) -> float:
        return self.in_force.capacity_rps(1, reading.budget_ms) or KEEPING_UP * self.in_force.points[-1][0]

    def _try_for_errors(self, reading: Reading, times: Times) -> None:
        outcomes, capacity_rps = self.outcomes, self._capacity_rps(reading)
        if reading.failed is None:
            return
        completed_rps = reading.worst_rps * (1 - excess_share(reading.failed, outcomes.usual))
        # The plan already answers a load beyond the capacity. Queues that overflow may complete any share of that.
        if reading.worst_rps > capacity_rps and (reading.timed_out or completed_rps * LARGEST_STEP > capacity_rps):
            outcomes.erring = Signal()
        elif outcomes.erring.value:
            self.servers_before_errors = self.servers_before_errors or reading.servers
            self._grow(reading, outcomes.usual, times)
        elif outcomes.fails_at_any_load and not self._book.is_spent(Step.GROW, times.now):
            # The last trial may have been misled, and then only another would ever bring the servers.
            self._grow(reading, 0.0, times)

    def _try_for_latency(self, reading: Reading, times: Times) -> None:
        if not reading.latency_ms or self.growth:
            return
        explained = self.condition.delay_ms or self.condition.sees_utilization(reading)
        self._tried_ms = self._tried_ms if self.condition.delay_ms else 0.0
        strained = self._surprise_ms(reading) > self._tried_ms and reading.latency_ms > reading.budget_ms * (
            1 if explained else _AMPLE
        )
        self._strained = self._strained.after(strained, fall=1)
        allowed = self._book.allows(self.name, Step.GROW, times.now)
        if self._strained.value and allowed and reading.rps > self.kind.least_rps:
            self._grow(reading, None, times)

    def _grow(self, reading: Reading, usual: float | None, times: Times) -> None:
        expected = self.growth.expected if self.growth else self.in_force
        self.growth, self._strained = Growth(reading, usual, expected, times), Signal()
        self.proof.take_trouble()
        self._book.begin(self.name, Step.GROW, Why.LATENCY if usual is None else Why.ERRORS, times.now)
        if self.growth.completed_rps < self.kind.least_rps:
            self._conclude(self.growth, Verdict.USELESS, reading, times)

    def _conclude(self, growth: Growth, verdict: Verdict, reading: Reading, times: Times) -> None:
        if verdict in (Verdict.HELPED, Verdict.WORSE) and reading.rps > self.kind.least_rps * LEAST_STEP:
            self._grow(reading, growth.usual, times)
            if verdict is Verdict.HELPED and reading.timed_out and reading.utilization and self.growth:
                # More work gets done, so this is no delay, and plans must not send such a load anywhere else either.
                self._believe_shortage(self.growth, reading, times)
            return
        self.growth = None
        self._book.end(self.name, Step.GROW)
        if verdict is Verdict.CURED:
            self._believe_shortage(growth, reading, times)
        elif verdict is not Verdict.PASSED:
            self._book.fail(self.name, Step.GROW, times)
            if growth.usual is None:
                self._tried_ms = self.condition.excess_ms(reading)
                self.condition.assume(self.condition.speed, self._tried_ms)
            else:
                self.outcomes.accept_errors(times.now)

    def _believe_shortage(self, growth: Growth, reading: Reading, times: Times) -> None:
        """Servers have cured it. So they are slower than was believed or, if that does not explain it, have a limit."""
        before, condition, kind = growth.before, self.condition, self.kind
        if growth.usual is None and before.timed_out and before.utilization and condition.sees_utilization(reading):
            full = kind.line.load_at(before.utilization) * LEAST_STEP > kind.profile.capacity_rps(1, kind.sla_ms)
            kind.misled |= set() if full else {self.name}
            condition.assume(condition.speed, 0.0)
        if reading.latency_ms and not condition.sees_utilization(reading) and not (reading.late and growth.errors):
            # Latency that is left may be a delay, so the belief takes no larger a step than the trial did.
            slowest = condition.speed / LARGEST_STEP if reading.late else 0.0
            condition.assume(min(condition.speed, max(condition.speed_by_latency(reading), slowest)), 0.0)
        capacity_rps = kind.profile_at(condition.speed).capacity_rps(1, before.budget_ms - condition.delay_ms)
        # The truth lies between a load that is good and the one that servers completed when they were full.
        good_rps = growth.target_rps if reading.late else max(reading.rps, growth.target_rps)
        between_rps = max(math.sqrt(good_rps * growth.completed_rps), good_rps)
        if capacity_rps > between_rps and (before.late or growth.errors):
            self.proof.limit(between_rps, times)

    def _refuses_in_silence(self, reading: Reading, times: Times) -> bool:
        """Without `error_rps`, only utilisation shows whether a load above the config's is served: it has to rise."""
        kind, busy, speed = self.kind, reading.utilization, self.condition.speed
        if "failed" in reading.signals or not busy or not self.condition.sees_utilization(reading):
            return False
        most_rps = kind.line.loads_that_fit(busy, kind.noise["utilization"])[1] if busy < FULL else 0.0
        # Refusals leave latency as it was. Quick requests show faster servers, and late ones have waited.
        if reading.latency_ms and (by_latency := self.condition.speed_by_latency(reading)) > LEAST_STEP:
            speed = max(speed, by_latency)
        refusing = reading.low_rps > max(most_rps * speed, kind.stated_rps * min(speed, 1.0)) and not reading.late
        self._refusing = self._refusing.after(refusing, ENOUGH_REPORTS + 1, fall=1)
        if self._refusing.value:
            kind.served_rps = min(kind.served_rps, kind.line.load_at(busy) * max(speed, 1.0) / NOTICEABLE)
            kind.explores_from = times.now + MEMORY_PERIODS * times.period
        return refusing

    def _take_good(self, reading: Reading, times: Times) -> None:
        kind, proof = self.kind, self.proof
        self.servers_before_errors = 0.0
        timed = "latency" in reading.signals
        proof.take_good(reading, times)
        if timed or not kind.curve:
            proof.retry_limit(kind.profile_at(self.condition.speed).capacity_rps(1, kind.sla_ms), times)
        else:
            # The latency that this service usually reports is missing, so a higher load could not be judged.
            proof.take_back_retry()
        served_rps = min(proof.proven_rps, reading.low_rps) * (1 - (self.outcomes.failed or 0.0))
        # It takes latency to show that requests were in time, and another signal to show that they were answered.
        answered = "failed" in reading.signals or self.condition.sees_utilization(reading)
        if timed and answered and times.now >= kind.explores_from and served_rps > kind.served_rps * (1 + LEAST_CHANGE):
            kind.served_rps = served_rps
        if times.now > self._calm_since + FIRST_WAIT_PERIODS * times.period and not self.outcomes.fails_at_any_load:
            # New trouble has nothing to do with the trials that failed, and must not wait for their sake.
            self._book.setbacks.pop((self.name, Step.GROW), None)

    def _count(self, effective: float) -> int:
        """The servers that are worth this many in a large fleet."""
        kind, servers = self.kind, math.ceil(effective - 1e-6)
        while servers and effective_servers(kind.stated, servers, kind.budget_ms) < effective - 1e-6:
            servers += 1 + servers // 100
        return servers
