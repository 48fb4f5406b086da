"""What scalers and routers have in common: their contracts, and bounded retries."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from vsps.adapters.errors import OutsideError
from vsps.control.observe.telemetry import FleetState
from vsps.control.routing.rounding import WEIGHT_STEPS
from vsps.model.plan import Routes
from vsps.model.problem import Datacenter
from vsps.model.wording import some

Result = TypeVar("Result")
# Raises `OutsideError` unless a write is allowed at this very moment.
Permit = Callable[[], None]

_ATTEMPTS = 3
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 10.0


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

    async def sync(self, wanted: Routes, datacenters: Collection[str], permit: Permit) -> Synced:
        """Read the weights, and put right those that differ. A client that fails holds up no other."""
        ...

    async def check(self, pairs: Mapping[str, Collection[str]]) -> str:
        """Read-only. Raises unless there is an entry for each client's datacenters."""
        ...


async def with_retries(call: Callable[[], Awaitable[Result]]) -> Result:
    for attempt in range(_ATTEMPTS - 1):
        try:
            return await call()
        except OutsideError as error:
            if not error.retry:
                raise
            pause = max(error.retry_after, _FIRST_PAUSE_SECONDS * 2**attempt * random.uniform(1, 1.5))
            await asyncio.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
    return await call()


def whole_weights(weights: Mapping[str, float]) -> dict[str, int]:
    """The controller's weights are already whole steps. Never all zero, which each router reads its own way."""
    whole = {dc: round(weight * WEIGHT_STEPS) for dc, weight in weights.items()}
    return {dc: steps for dc, steps in whole.items() if steps} or dict.fromkeys(weights, 1)


def require_entries(system: str, missing: list[str]) -> None:
    if missing:
        raise OutsideError(f"{system}: has no {some(missing, 5)}", retry=False)
