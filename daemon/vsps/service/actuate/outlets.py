"""Carries actions to scalers and routers. Each has a task of its own, so a slow one holds up no other."""

import asyncio
from collections.abc import Callable, Collection
from functools import partial

from vsps.adapters.contracts import Permit, Router, Scaler
from vsps.adapters.errors import OutsideError
from vsps.control.actions import Scale
from vsps.control.observe.overrides import Orders
from vsps.control.routing.draining import same_weights
from vsps.model.plan import Routes
from vsps.service.runtime.clock import steady_now
from vsps.service.status.health import Health, rest

# The orders in force, or None while this replica may not act.
Authority = Callable[[], Orders | None]


def _permit(authority: Authority, shrinks: bool = False) -> None:
    orders = authority()
    if orders is None or orders.paused or (shrinks and orders.shrink_paused):
        raise OutsideError("held back: paused, or no longer the leader", retry=False)


class ScalerOutlet:
    """Only the newest action counts. Failed growth is tried again; a failed shrink must be decided again."""

    def __init__(self, scaler: Scaler, health: Health, authority: Authority, cycle_seconds: float) -> None:
        self._scaler, self._health, self._authority, self._cycle_seconds = scaler, health, authority, cycle_seconds
        self._action: Scale | None = None
        self._decided_at = 0.0
        self._wake = asyncio.Event()

    def send(self, action: Scale) -> None:
        self._action, self._decided_at = action, steady_now()
        self._wake.set()

    def _permit_for(self, action: Scale) -> Permit:
        def permit() -> None:
            shrinks = action.servers < action.previous
            _permit(self._authority, shrinks)
            outdated = shrinks and steady_now() - self._decided_at > max(2 * self._cycle_seconds, 10.0)
            if action is not self._action or outdated:
                raise OutsideError("held back: the action is out of date", retry=False)

        return permit

    async def run(self) -> None:
        self._health.clear()
        while True:
            await rest(self._wake, self._cycle_seconds)
            if action := self._action:
                done = await self._health.attempt(partial(self._scaler.scale, action.servers, self._permit_for(action)))
                if action is self._action and (done or action.servers < action.previous or not self._authority()):
                    self._action = None


class RouterOutlet:
    """Compares the router with the wanted routes at each change and between changes, which puts drift right."""

    def __init__(
        self,
        router: Router,
        health: Health,
        authority: Authority,
        datacenters: Collection[str],
        drifted: Callable[[int], None],
    ) -> None:
        self._router, self._health, self._authority = router, health, authority
        self._datacenters, self._drifted = datacenters, drifted
        self._wanted: Routes = {}
        self._applied: Routes = {}
        self._wake = asyncio.Event()

    def want(self, routes: Routes, formerly: Collection[str]) -> None:
        """`formerly` used datacenters lose their weight too, even if the config no longer has them."""
        self._datacenters = {*self._datacenters, *formerly}
        if routes != self._wanted:
            self._wanted = routes
            self._wake.set()

    def unapplied(self, routes: Routes) -> set[str]:
        return {
            client for client, weights in routes.items() if not same_weights(self._applied.get(client, {}), weights)
        }

    async def _sync(self) -> None:
        wanted = self._wanted
        standing = wanted.keys() - self.unapplied(wanted)
        # Until this call ends, the router may hold either the old weights or the new.
        self._applied = {client: wanted[client] for client in standing}

        def permit() -> None:
            _permit(self._authority)
            if wanted is not self._wanted and not self._wanted:
                raise OutsideError("held back: the routes are from an earlier term", retry=False)

        result = await self._router.sync(wanted, self._datacenters, permit)
        self._applied = {client: wanted[client] for client in result.applied}
        self._drifted(len(result.changed & standing))
        if result.faults:
            more = f" (and {len(result.faults) - 1} more)" if len(result.faults) > 1 else ""
            raise OutsideError(result.faults[0] + more, retry=False)

    async def run(self) -> None:
        self._health.clear()
        while True:
            await rest(self._wake, self._router.poll_seconds)
            orders = self._authority()
            if self._wanted and orders and not orders.paused:
                await self._health.attempt(self._sync)
