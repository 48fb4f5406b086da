"""Makes sure that a connection has the retained messages, on brokers that send them late or not for wildcards.

The retained `status` is the marker: every leader leaves one, and it is asked for last.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import aiomqtt

MARKER = "status"
# A wildcard that matches the marker alone.
MARKER_FILTER = "status/#"
# AWS IoT takes 8 filters in one request, and 50 on one connection.
_FILTERS_A_REQUEST, _FILTERS_AT_ONCE = 8, 39
_QUIET_SECONDS = 0.25


class Retained:
    """For one connection."""

    def __init__(self) -> None:
        self.marker, self.topics = asyncio.Event(), set[str]()

    def arrived(self, topic: str) -> None:
        self.topics.add(topic)
        if topic == MARKER:
            self.marker.set()

    async def fetch(self, client: aiomqtt.Client, prefix: str, topics: Iterable[str], seconds: float) -> None:
        """Asks for each by name. With no marker there was no earlier leader, so only overrides can be waiting."""
        waiting, marked = (topic for topic in topics if topic not in self.topics), True
        while group := [t for t in islice(waiting, _FILTERS_AT_ONCE) if marked or t.startswith("override")]:
            self.marker.clear()
            filters = [prefix + topic for topic in (*group, MARKER)]
            requests = [filters[at : at + _FILTERS_A_REQUEST] for at in range(0, len(filters), _FILTERS_A_REQUEST)]
            for request in requests:
                await client.subscribe([(name, 0) for name in request])
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds if marked else seconds / 3):
                    await self.marker.wait()
            marked = self.marker.is_set()
            # Subscriptions may be answered side by side, so the marker need not come last.
            before = None
            while before != (before := len(self.topics)):
                await asyncio.sleep(_QUIET_SECONDS)
            for request in requests:
                await client.unsubscribe(request)
