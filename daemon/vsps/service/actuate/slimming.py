"""Publishes a message that holds a plan, leaving out its largest parts if the broker refuses it whole.

MQTT 3.1.1 has no way to say "too large": the broker drops the connection. Trying for ever would stop all control.
"""

import math
from collections.abc import Callable

import structlog

from vsps.adapters.contracts import Broker
from vsps.adapters.errors import OutsideError
from vsps.inputs.payloads import Payload

log = structlog.get_logger()

# Left out in this order. The actions are those of a preview.
_PARTS = ("failover", "routes", "actions")
# One failure may be an outage that came at that moment.
_FAILURES_A_PART = 2
_RETRY_SECONDS = 3600.0


class Slimming:
    def __init__(self, broker: Broker, topic: str, now: Callable[[], float]) -> None:
        self._broker, self._topic, self._now = broker, topic, now
        self._failures, self._failed_at = 0, -math.inf

    async def publish(self, message: Payload, retain: bool) -> bool:
        """False if the connection failed."""
        if self._now() > self._failed_at + _RETRY_SECONDS:
            self._failures = 0
        parts = [part for part in _PARTS if part in message or part in message.get("plan", ())]
        if (count := self._failures // _FAILURES_A_PART) > len(parts):
            return True
        try:
            await self._broker.publish([(self._topic, _without(message, parts[:count]))], retain)
        except OutsideError:
            self._failures, self._failed_at = self._failures + 1, self._now()
            if self._failures % _FAILURES_A_PART == 0:
                omitted = parts[: count + 1] if count < len(parts) else "everything"
                log.warning(
                    "message_refused", topic=self._topic, omitting=omitted, hint="raise the broker's size limit"
                )
            return False
        self._failures = count * _FAILURES_A_PART
        return True


def _without(message: Payload, parts: list[str]) -> Payload:
    if not parts:
        return message
    kept = {key: value for key, value in message.items() if key not in parts}
    if "plan" in kept:
        kept["plan"] = {key: value for key, value in kept["plan"].items() if key not in parts}
    return kept | {"omitted": parts}
