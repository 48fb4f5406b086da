"""Gives an operator's orders to the daemon, through the broker."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.errors import OutsideError
from vsps.control.observe.overrides import Override
from vsps.inputs import payloads
from vsps.inputs.config.schema import Config
from vsps.service.runtime.broker_address import running_broker

_ECHO_SECONDS = 3.0


async def _comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
    return condition()


async def give(config: Config, orders: Sequence[Override], wait_seconds: float) -> bool:
    """True once the leader confirms them. If it does not, the broker still holds them for it."""
    on_broker: dict[str, float] = {}
    confirmed: dict[str, float] = {}

    def hear(topic: str, raw: bytes, retained: bool) -> None:
        with suppress(payloads.Rejected, TypeError, ValueError):
            if topic == "status":
                confirmed.update(payloads.decode(raw).get("overrides_seen", {}))
            else:
                on_broker[topic.removeprefix("override/")] = payloads.unix_time(payloads.decode(raw)) or 0.0

    link = Link(running_broker(config), config.mqtt, config.service, ("override/#", "status"), hear)
    async with link.connected():
        # The newest order wins, so this one must be newer even if the last operator's clock ran ahead.
        issued = max([time.time(), *(at + 0.001 for at in (*on_broker.values(), *confirmed.values()))])
        stamped = [replace(order, issued=issued) for order in orders]
        await link.publish([(f"override/{o.key}", payloads.override_payload(o)) for o in stamped], retain=True)

        def all_in(times: dict[str, float]) -> bool:
            return all(times.get(order.key, 0.0) >= issued for order in stamped)

        if not await _comes_true(lambda: all_in(on_broker), _ECHO_SECONDS):
            raise OutsideError("the broker did not pass the order on; its ACL must let you read and write override/#")
        return await _comes_true(lambda: all_in(confirmed), wait_seconds)
