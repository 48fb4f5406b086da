"""Takes the broker's place under `mqtt: false`."""

import asyncio
from collections.abc import Callable, Iterable, Sequence

from vsps.adapters.contracts import Message


class NoBroker:
    """Nothing ever waits for it, and it sends nothing."""

    def __init__(self) -> None:
        self.synced, self.epoch = asyncio.Event(), 0
        self.fault: str | None = None
        self.on_synced: Callable[[], None] = lambda: None
        self.synced.set()

    async def run(self) -> None:
        pass

    def set_will(self, will: Message | None) -> None:
        pass

    def set_topics(self, topics: Sequence[str]) -> None:
        pass

    async def publish(self, messages: Iterable[Message], retain: bool = False, qos: int = 1) -> None:
        pass
