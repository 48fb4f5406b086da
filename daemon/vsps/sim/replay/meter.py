"""What a simulated datacenter measures of itself."""

import random
from dataclasses import replace

from vsps.control.observe.observation import FleetState
from vsps.model.capacity import peak_rps_each
from vsps.model.problem import Problem

# Relative standard deviations.
_LATENCY_NOISE, _UTILIZATION_NOISE, _LOAD_NOISE = 0.05, 0.02, 0.02
# An overloaded queue has no steady latency. Its requests time out after this many SLAs.
_TIMEOUT_SLAS = 5


class Meter:
    def __init__(self, seed: int) -> None:
        self._dice = random.Random(seed)

    def added_to(
        self, state: FleetState, truth: Problem, dc: str, ready: int, load_rps: float, answered_rps: float
    ) -> FleetState:
        """`ready` servers carried the load. Where no request was answered, there is no latency."""
        # Errors and load come from the same counters, so they share their noise.
        noise = self._noisy(1.0, _LOAD_NOISE)
        state = replace(state, load_rps=load_rps * noise, error_rps=(load_rps - answered_rps) * noise)
        if not answered_rps:
            return state
        model = truth.datacenters[dc].capacity
        latency_ms = min(model.delay_ms(ready, answered_rps), _TIMEOUT_SLAS * truth.sla_ms)
        busy = self._noisy(answered_rps / (ready * peak_rps_each(model)), _UTILIZATION_NOISE)
        return replace(state, latency_ms=self._noisy(latency_ms, _LATENCY_NOISE), utilization=min(busy, 1.0))

    def _noisy(self, value: float, noise: float) -> float:
        return value * self._dice.lognormvariate(0.0, noise)
