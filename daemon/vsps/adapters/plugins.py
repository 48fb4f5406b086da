"""What a package subclasses to add a scaler or a router: two methods, and its own config keys.

The timeouts, the guard and the check that a write took effect are here, so that no plugin can leave them out.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Collection, Mapping
from typing import Any, ClassVar, Self, TypeVar

from vsps.adapters.contracts import Permit, RoutePermit, RouterContext, Synced
from vsps.adapters.errors import OutsideError
from vsps.adapters.routers.common import for_each_client, require_entries, shares, whole_weights
from vsps.control.observe.observation import FleetState
from vsps.inputs import payloads
from vsps.inputs.config.routers import PolledRouter
from vsps.inputs.config.scalers import ScalerSection
from vsps.model.problem import Datacenter
from vsps.model.weights import Routing, Weights

Result = TypeVar("Result")


async def _bounded(name: str, seconds: float, call: Awaitable[Result]) -> Result:
    try:
        async with asyncio.timeout(seconds):
            return await call
    except TimeoutError:
        raise OutsideError(f"{name}: did not finish within {seconds:g} s") from None
    except OutsideError:
        raise
    except Exception as error:
        raise OutsideError(f"{name}: {type(error).__name__}: {error}") from None


class Scaler(ABC):
    """Sets the number of servers in one datacenter, or in one of its pools."""

    Settings: ClassVar[type[ScalerSection]] = ScalerSection
    # Set after `__init__`: the pool's name, or "" for the datacenter's own servers. None in a config without pools.
    pool: str | None = None

    def __init__(self, settings: Any, datacenter: str) -> None:
        self.settings, self.datacenter = settings, datacenter
        self.name: str = settings.type

    @abstractmethod
    async def get(self) -> Mapping[str, Any]:
        """`{"desired": N, "ready": N}`, and any other key of a `state` message. Raise if you cannot tell."""

    @abstractmethod
    async def set(self, servers: int) -> None:
        """An absolute count. It may be called twice with the same one, and should not wait for the boot."""

    async def read(self) -> FleetState:
        reply = await _bounded(self.name, self.settings.timeout_seconds, self.get())
        try:
            return payloads.state(dict(reply) if isinstance(reply, Mapping) else {})
        except payloads.Rejected as fault:
            raise OutsideError(f'{self.name} must give {{"desired": N, "ready": N}}, but: {fault}') from None

    async def scale(self, servers: int, permit: Permit) -> None:
        permit()
        await _bounded(self.name, self.settings.timeout_seconds, self.set(servers))

    async def check(self, limits: Datacenter) -> str:
        state = await self.read()
        return f"{self.name}: {state.desired} desired, {state.ready} ready"


class Router(ABC):
    """Sets the weights by which each client's traffic is split. Its names are those after `aliases`."""

    Settings: ClassVar[type[PolledRouter]] = PolledRouter

    def __init__(self, settings: Any, context: RouterContext) -> None:
        self.settings, self._steps = settings, context.weight_steps
        self.name: str = settings.type
        self.poll_seconds: float = settings.poll_seconds
        self._last_wanted: Routing = {}
        self._compared_at = -float("inf")
        self._agreed: Routing = {}

    @classmethod
    def build(cls, settings: Any, context: RouterContext) -> list[Self]:
        return [cls(settings, context)]

    @abstractmethod
    async def get(self, client: str) -> Mapping[str, Any]:
        """`{"weights": {DATACENTER: N}}`, zeros included. Add `"applied": False` while traffic does not follow them."""

    @abstractmethod
    async def set(self, client: str, weights: Mapping[str, int]) -> None:
        """All of them in one change. They are never all zero."""

    async def _read(self, client: str, datacenters: Collection[str]) -> tuple[dict[str, float], bool]:
        """The weights of those datacenters that it has an entry for, and whether they are in force."""
        alias = self.settings.alias
        reply = await _bounded(f"{self.name}, {client}", self.settings.timeout_seconds, self.get(alias(client)))
        table = reply.get("weights") if isinstance(reply, Mapping) else None
        if not isinstance(table, Mapping) or not all(type(w) in (int, float) and w >= 0 for w in table.values()):
            raise OutsideError(f'{self.name} must give {{"weights": {{"DATACENTER": N}}}} for {client}')
        return {dc: table[alias(dc)] for dc in datacenters if alias(dc) in table}, reply.get("applied", True) is True

    async def sync(self, wanted: Routing, datacenters: Collection[str], permit: RoutePermit) -> Synced:
        result, last, self._last_wanted = Synced(), self._last_wanted, wanted
        now = asyncio.get_running_loop().time()
        # A call for each client is slow, so a new route does not make the others be compared again.
        if wanted == last or now - self._compared_at >= self.poll_seconds:
            self._compared_at, self._agreed = now, {}
        result.applied = {client for client, weights in wanted.items() if self._agreed.get(client) == weights}

        async def correct(client: str) -> None:
            await self._correct(client, wanted[client], datacenters, permit, result)

        due = sorted(wanted.keys() - result.applied, key=lambda client: wanted[client] == last.get(client))
        # Before any call, in case this sync is cancelled half-way.
        for client in due:
            self._agreed.pop(client, None)
        errors = await for_each_client(due, correct)
        self._agreed = {client: wanted[client] for client in result.applied}
        if errors and len(errors) == len(wanted):
            raise errors[0]
        result.faults += map(str, errors)
        return result

    async def _correct(
        self, client: str, weights: Weights, datacenters: Collection[str], permit: RoutePermit, result: Synced
    ) -> None:
        whole = whole_weights(weights, self._steps)
        found, in_force = await self._read(client, {*datacenters, *whole})
        require_entries(self.name, [f"entry of {client} for {dc}" for dc in whole if dc not in found])
        if (targets := {dc: whole.get(dc, 0) for dc in sorted(found)}) != found:
            if not permit(client, shares(found)):
                return
            alias = self.settings.alias
            setting = self.set(alias(client), {alias(dc): weight for dc, weight in targets.items()})
            await _bounded(f"{self.name}, {client}", self.settings.timeout_seconds, setting)
            result.changed.add(client)
            found, in_force = await self._read(client, targets)
            if found != targets:
                raise OutsideError(f"{self.name}: the weights of {client} did not change")
        if in_force:
            result.applied.add(client)

    async def check(self, pairs: Mapping[str, Collection[str]]) -> str:
        found = {client: (await self._read(client, dcs))[0] for client, dcs in pairs.items()}
        missing = [f"entry of {c} for {dc}" for c, dcs in pairs.items() for dc in dcs if dc not in found[c]]
        require_entries(self.name, missing)
        return f"{sum(map(len, found.values()))} weights found"
