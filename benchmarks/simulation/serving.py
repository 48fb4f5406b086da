"""What servers really do with their requests: answer them, late or in time, fail them or refuse them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from simulation.capacity import SLA_MS, Curve

_ERROR_MS, _SHORT_QUEUE_MS = 1.0, 12.0
_PEAK_UTILIZATION = 0.9


@dataclass(frozen=True)
class Served:
    load_rps: float
    # By client. The rest failed or was refused.
    answered_rps: Mapping[str, float]
    # Of an answer from a warm server.
    answer_ms: float
    cold_share: float
    # Over all requests, as a meter that ignores status codes has it.
    mean_ms: float
    utilization: float

    @property
    def error_rps(self) -> float:
        return max(0.0, self.load_rps - sum(self.answered_rps.values()))


@dataclass(frozen=True)
class Servers:
    """Those of one datacenter, at one moment."""

    curve: Curve
    # They refuse the load beyond this share of their peak rate. With no limit, it times out.
    limit: float = math.inf
    # Factors on the time that a request holds a server: by computing, and by waiting, which takes no CPU.
    work: float = 1.0
    wait: float = 1.0
    # Added at any load; and added by a server that is still cold.
    delay_ms: float = 0.0
    cold_ms: float = 0.0
    # The share of requests that fail at once, at any load.
    failing: float = 0.0

    @classmethod
    def shedding(cls, stated: Curve) -> "Servers":
        """Their queue is so short that latency gives no warning of the peak rate. They refuse what is beyond it."""
        return cls(Curve(stated.peak_rps, _SHORT_QUEUE_MS), limit=1.0)

    @property
    def _slowdown(self) -> float:
        return self.work * self.wait

    def rps_each(self, rtt_ms: float) -> float:
        """The most that one warm server answers within the SLA. It is 0 where no load is light enough."""
        budget_ms = (SLA_MS - rtt_ms - self.delay_ms) / self._slowdown
        return min(self.curve.capacity_rps(1, SLA_MS - budget_ms), self.limit * self.curve.peak_rps) / self._slowdown

    def serve(self, ready: float, cold: float, flows: Mapping[str, float], faulty: Mapping[str, float]) -> Served:
        """`faulty` is the share of each client's requests that fail wherever they go."""
        load = sum(flows.values())
        sound = {client: rps * (1 - self.failing) * (1 - faulty.get(client, 0.0)) for client, rps in flows.items()}
        if not ready or not (offered := sum(sound.values())):
            return Served(load, {}, 0.0, 0.0, _ERROR_MS, 0.0)
        peak = ready * self.curve.peak_rps / self._slowdown
        taken = min(offered, self.limit * peak)
        ms = self.curve.latency_ms(taken / ready * self._slowdown) * self._slowdown + self.delay_ms
        cold_share = cold / ready if self.cold_ms else 0.0
        return Served(
            load,
            {client: rps * taken / offered for client, rps in sound.items()},
            ms,
            cold_share,
            (taken * (ms + cold_share * self.cold_ms) + (load - taken) * _ERROR_MS) / load,
            min(1.0, _PEAK_UTILIZATION * taken / peak) / self.wait,
        )
