"""Gives an operator's overrides to the daemon, through the broker."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.errors import OutsideError
from vsps.control.observe.overrides import Override
from vsps.inputs import payloads
from vsps.inputs.config.schema import Config
from vsps.service.runtime.broker_address import running_broker

_ECHO_SECONDS, _RETAINED_SECONDS = 3.0, 0.5


async def _comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
    return condition()


class Given(NamedTuple):
    # If the leader has not confirmed them, the broker still holds them for it.
    confirmed: bool
    # The keys of the overrides that were in force before.
    before: set[str]


async def give(config: Config, overrides: Sequence[Override], wait_seconds: float) -> Given:
    in_force: set[str] = set()
    on_broker: dict[str, float] = {}
    confirmed: dict[str, float] = {}

    def hear(topic: str, raw: bytes, retained: bool) -> None:
        with suppress(payloads.Rejected, TypeError, ValueError):
            payload, key = payloads.decode(raw), topic.removeprefix("override/")
            if key == topic:
                confirmed.update(payload.get("overrides_seen", {}))
                return
            on_broker[key] = payloads.unix_time(payload) or 0.0
            kind, _, subject = key.partition("/")
            if retained and payloads.override(kind, subject or None, payload, time.time()).holds_at(time.time()):
                in_force.add(key)

    # An embedded broker has only its own daemon, so there a dry-run may confirm too.
    topics = "override/#", "status", *([] if config.mqtt.url else ["preview"])
    link = Link(await running_broker(config), config.mqtt, config.service, topics, hear)
    async with link.connected():
        if not all(override.active for override in overrides):
            # Some brokers send retained messages a moment late.
            await _comes_true(lambda: any(override.key in on_broker for override in overrides), _RETAINED_SECONDS)
        # The newest order wins, so this one must be newer even if the last operator's clock ran ahead.
        issued = max([time.time(), *(at + 0.001 for at in (*on_broker.values(), *confirmed.values()))])
        stamped = [replace(override, issued=issued) for override in overrides]
        await link.publish([(f"override/{o.key}", payloads.override_payload(o)) for o in stamped], retain=True)

        def all_in(times: dict[str, float]) -> bool:
            return all(times.get(override.key, 0.0) >= issued for override in stamped)

        if not await _comes_true(lambda: all_in(on_broker), _ECHO_SECONDS):
            raise OutsideError("the broker did not pass the order on; its ACL must let you read and write override/#")
        return Given(await _comes_true(lambda: all_in(confirmed), wait_seconds), in_force)
