"""How one datacenter differs from its type: in the speed of its servers, and by a delay that it adds at any load.

Slower servers and a slower dependency both raise latency, and only the first is cured by more servers. Utilisation
tells them apart at once. Without it, a trial has to, and until then neither is believed.
"""

import math
from collections import deque

import numpy as np

from vsps.control.confirmation import Signal
from vsps.control.estimate.capacity.curve import TIMEOUT_SLAS
from vsps.control.estimate.capacity.readings import NOTICEABLE, Reading
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.capacity.utilization import FULL

# The speeds that there can be, against the normal one of the type.
SPEEDS = np.geomspace(0.25, 4.0, 199)
# Readings in a row that change a speed or lower a delay. They are noisy, and each change resizes the fleet.
_READINGS = 3
# Share of the time that the SLA leaves. A smaller delay is taken for an error of the curve.
_LEAST_DELAY = 0.1
# Factor on the present load of a server that leaves room for the usual headroom.
ROOM = 1.3
# Relative error of any report, however smooth it looks.
_LEAST_NOISE = 0.02


class Condition:
    def __init__(self, kind: ServerType) -> None:
        self._kind, self._speed, self._delay = kind, Signal(1.0), Signal()
        self._lessons: deque[Reading] = deque(maxlen=_READINGS + 2)

    @property
    def speed(self) -> float:
        return self._speed.value

    @property
    def delay_ms(self) -> float:
        return self._delay.value

    def assume(self, speed: float, delay_ms: float) -> None:
        self._speed, self._delay = Signal(speed), Signal(delay_ms)
        self._lessons.clear()

    def sees_utilization(self, reading: Reading) -> bool:
        return "utilization" in reading.signals and self._kind.line.known and not self._kind.misled

    def is_loaded(self, reading: Reading) -> bool:
        """Nearly idle servers show nothing of their capacity."""
        return reading.rps > self._kind.least_rps * self.speed

    def revise(self, reading: Reading, may_teach: bool) -> None:
        """A reading that fits what is believed reports just that to the filter, and so changes nothing."""
        before, speed = (self.speed, self.delay_ms), self.speed
        by_utilization, loaded = self.sees_utilization(reading), self.is_loaded(reading)
        if by_utilization and loaded and reading.utilization:
            speed = self._speed_by_utilization(reading, reading.utilization)
            self._speed = self._speed.after(speed, _READINGS, _READINGS)
        if reading.latency_ms:
            least_ms, most_ms = self._delays_that_fit(reading, reading.latency_ms, min(speed, self.speed))
            # Where utilisation gives the speed, or servers are nearly idle, latency that is left over is a delay.
            if self.delay_ms or (self._kind.curve and (by_utilization if loaded else reading.late)):
                self._revise_delay(reading, least_ms, most_ms, slowing=speed < before[0])
            elif loaded and not by_utilization:
                self._revise_speed_by_latency(reading, fits=least_ms <= 0 <= most_ms)
                may_teach = may_teach and least_ms <= 0
        # A high speed is taken at its lowest estimate, so its readings would make the type look better than it is.
        if may_teach and before == (self.speed, 0.0) and not self.delay_ms and self.speed <= 1:
            self._teach(reading)
        else:
            self._lessons.clear()

    def _revise_delay(self, reading: Reading, least_ms: float, most_ms: float, slowing: bool) -> None:
        before_ms = self.delay_ms
        # No delay is the plainer belief where it fits and requests are in time, or servers are slowing down.
        if (least_ms <= 0 and not reading.late) or slowing:
            delay_ms = 0.0
        else:
            delay_ms = before_ms if least_ms <= before_ms <= most_ms else self.excess_ms(reading)
        self._delay = self._delay.after(delay_ms, fall=_READINGS)
        if self.delay_ms < before_ms:
            # The first reports of a fall still cover some of the time before it, so the newest one counts.
            self._delay = Signal(delay_ms)

    def _revise_speed_by_latency(self, reading: Reading, fits: bool) -> None:
        speed, found = self.speed, self.speed_by_latency(reading)
        if not fits or (found == 1 and not reading.late):
            # Latency alone may end a shrink, but it takes a trial to order servers for it.
            enough = reading.rps * ROOM / (self._kind.profile.capacity_rps(1, reading.budget_ms) + 1e-9)
            speed = max(found, min(_normal_if_near(enough), speed, 1.0))
        self._speed = self._speed.after(speed, _READINGS, _READINGS)

    def excess_ms(self, reading: Reading) -> float:
        """The delay that would explain a reading's latency."""
        kind, ms = self._kind, reading.latency_ms or 0.0
        rps = reading.rps / self.speed
        excess_ms = ms - (kind.curve.latency_ms(rps) if kind.curve else kind.profile.delay_ms(1, rps)) / self.speed
        return min(excess_ms, TIMEOUT_SLAS * kind.sla_ms) if excess_ms > _LEAST_DELAY * reading.budget_ms else 0.0

    def speed_by_latency(self, reading: Reading) -> float:
        """The highest speed that would explain it."""
        if (curve := self._kind.curve) is None:
            return self.speed
        latencies_ms = np.interp(reading.rps / SPEEDS, curve.rps, curve.quantile(0.5)) / SPEEDS
        return _normal_if_near(SPEEDS[latencies_ms >= (reading.latency_ms or 0.0)].max(initial=SPEEDS[0]))

    def _speed_by_utilization(self, reading: Reading, utilization: float) -> float:
        """A failed request may have taken all of the work, or none."""
        line, answered = self._kind.line, 1 - (reading.failed or 0.0)
        least_rps, most_rps = line.loads_that_fit(utilization, self._kind.noise["utilization"])
        # New servers that are cold are no slowdown. They would be warm before any others could be ready.
        if math.sqrt(reading.rps * reading.high_rps) / reading.warm_share / self.speed < least_rps:
            return _normal_if_near(reading.rps / reading.warm_share / line.load_at(utilization))
        if reading.timed_out or utilization >= FULL:
            # Full servers look the same under any overload, so a higher load is no sign of speed.
            return self.speed
        faster = _normal_if_near(reading.rps * answered / max(line.load_at(utilization), 1e-9))
        if faster > 1:
            # Servers also look idle while they refuse or wait, so more than normal speed has to show in latency too.
            faster = min(faster, max(self.speed_by_latency(reading) if reading.latency_ms else self.speed, 1.0))
        return faster if faster == 1 or reading.low_rps * answered / self.speed > most_rps else self.speed

    def _delays_that_fit(self, reading: Reading, ms: float, speed: float) -> tuple[float, float]:
        """With no curve to go by, a delay that a trial has found lasts for as long as requests are late."""
        if (curve := self._kind.curve) is None:
            return 0.0, math.inf
        # The speed is known no better than this.
        least_ms, most_ms = curve.range_ms(reading.low_rps / speed, reading.worst_rps / speed * NOTICEABLE)
        ms, spread = min(ms, TIMEOUT_SLAS * self._kind.sla_ms), 1 + 3 * reading.noise
        return ms / spread - most_ms / speed, math.inf if reading.timed_out else ms * spread - least_ms / speed

    def _teach(self, newest: Reading) -> None:
        """The type gets a reading only once the next ones show that it was not the start of a change."""
        lessons, kind, speed = self._lessons, self._kind, self.speed
        lessons.append(newest)
        if len(lessons) < (lessons.maxlen or 0):
            return
        before, reading, after = lessons[0], lessons[1], lessons[2]
        # A report may cover more time than it is taken to, so the loads of the one before count too.
        varied = math.log(max(before.worst_rps, reading.worst_rps) / min(before.low_rps, reading.low_rps))
        # It counts half if the load on a server varied by a tenth. Beyond that it soon counts for nothing, because
        # its latency is mostly that of its busiest moment.
        weight, rps = 1 / (1 + (10 * varied) ** 4), reading.rps / speed
        # Any other speed than the normal one is uncertain, and a wrong one would bend the curve for all.
        weight /= 1 if speed == 1 else 10
        answered_rps = rps * (1 - (reading.failed or 0.0))
        if reading.failed is not None:
            # A known bin has seen a hundred failures, if as many fail as are tolerated.
            kind.errors.add(math.log(rps), reading.failed, weight * min(reading.requests * kind.tolerated / 50, 1.0))
        if (busy := reading.utilization) and not (reading.timed_out or kind.misled):
            self._learn_noise("utilization", before.utilization, busy, after.utilization, weight)
            kind.line.add(answered_rps, busy, weight)
        # A latency that repeats exactly may be frozen, which takes far longer to prove than to bend the curve.
        if (ms := reading.latency_ms) and not (kind.curve and ms == after.latency_ms):
            self._learn_noise("latency", before.latency_ms, ms, after.latency_ms, weight)
            kind.add_latency(answered_rps, ms * speed, weight * (kind.noise["latency"] / reading.noise) ** 2)

    def _learn_noise(self, signal: str, before: float | None, value: float, after: float | None, weight: float) -> None:
        """From how far a value is from its neighbours."""
        noise, before, after = self._kind.noise[signal], before or value, after or value
        if before != value != after:
            miss = min(abs(math.log(value**2 / before / after)) / 2, 3 * noise)
            self._kind.noise[signal] = max(noise + (miss - noise) * weight / 60, _LEAST_NOISE)


def _normal_if_near(speed: float) -> float:
    return 1.0 if 1 / NOTICEABLE < speed < NOTICEABLE else float(np.clip(speed, SPEEDS[0], SPEEDS[-1]))
