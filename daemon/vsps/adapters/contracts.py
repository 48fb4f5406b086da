"""What the daemon expects of a scaler, a router, a leader lock and the broker."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from vsps.control.observe.observation import FleetState
from vsps.model.problem import Datacenter
from vsps.model.weights import Routing, Weights

# Call it just before a write, on the event loop. It raises if the write may not be made; let that pass through.
Permit = Callable[[], None]
# Call it just before writing a client's weights, with those that the router holds. False means: leave them.
RoutePermit = Callable[[str, Weights], bool]
# A topic under `vsps/SERVICE/`, and its payload.
Message = tuple[str, Mapping[str, Any]]


class Scaler(Protocol):
    async def read(self) -> FleetState: ...

    async def scale(self, servers: int, permit: Permit) -> None: ...

    async def check(self, limits: Datacenter) -> str:
        """Read-only. Describes what it found, or raises what is wrong."""
        ...


@dataclass
class Synced:
    # Clients whose traffic now follows the wanted weights.
    applied: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)
    faults: list[str] = field(default_factory=list)


class Router(Protocol):
    name: str
    poll_seconds: float

    async def sync(self, wanted: Routing, datacenters: Collection[str], permit: RoutePermit) -> Synced:
        """Read the weights, and put right those that differ. A client that fails holds up no other."""
        ...

    async def check(self, pairs: Mapping[str, Collection[str]]) -> str:
        """Read-only. Raises unless there is an entry for each client's datacenters."""
        ...


class Lock(Protocol):
    async def acquire(self, identity: str) -> bool:
        """Take or renew the lock for one lease. False if another replica holds it."""
        ...

    async def release(self, identity: str) -> None: ...

    async def check(self) -> str:
        """Read-only: the state of the lock, in words."""
        ...


class Broker(Protocol):
    """`epoch` counts connections. Each starts with the broker's retained messages, and then is `synced`."""

    synced: asyncio.Event
    epoch: int
    on_synced: Callable[[], None]

    async def run(self) -> None:
        """Stay connected until cancelled."""
        ...

    def set_will(self, will: Message | None) -> None: ...

    async def publish(self, messages: Iterable[Message], retain: bool = False, qos: int = 1) -> None:
        """In order. `messages` is consumed as it is sent, so a generator can stop it midway."""
        ...
