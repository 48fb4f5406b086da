"""When what was learned goes into the state file. It changes a little in every cycle, which is not worth a write."""

import math
from collections.abc import Mapping
from typing import Any

import structlog

from vsps.control.controller import Controller
from vsps.control.estimate import snapshot

log = structlog.get_logger()

_EVERY_SECONDS = 300.0


class Lessons:
    def __init__(self) -> None:
        self._state: dict[str, Any] = {}
        self._taken_at = -math.inf
        self._notable_values: object = None

    def recall(self, controller: Controller, state: Mapping[str, Any], now: float) -> None:
        for part, cause in snapshot.restore(controller.estimator, controller.policy, state, now).items():
            log.warning("learned_value_dropped", part=part, error=cause)

    def to_keep(self, controller: Controller, now: float) -> dict[str, Any]:
        """The same values as last time, unless they are old or something notable has changed."""
        notable_values = snapshot.notable_values(controller.estimator, controller.policy)
        if now >= self._taken_at + _EVERY_SECONDS:
            self._state, self._taken_at = everything(controller), now
        elif notable_values != self._notable_values:
            self._state = self._state | snapshot.of_measurements(controller.estimator, controller.policy)
        self._notable_values = notable_values
        return self._state


def everything(controller: Controller) -> dict[str, Any]:
    estimator = controller.estimator
    return snapshot.of_measurements(estimator, controller.policy) | snapshot.of_headroom(estimator)
