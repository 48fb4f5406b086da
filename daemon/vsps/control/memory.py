"""What the controller carries from one cycle to the next. Nothing here is changed in place."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from vsps.control.actions import Action, Reason, Route, Scale
from vsps.control.confirmation import Signal
from vsps.control.observe.overrides import Overrides
from vsps.model.plan import Failover
from vsps.model.problem import Datacenter
from vsps.model.weights import UNKNOWN, Routing, Weights, widest

# When each order was first seen, and its servers.
Launches = tuple[tuple[float, int], ...]


class Shape(NamedTuple):
    """A plan without its sizes: it can be fitted to any demand."""

    routing: Routing
    failover: dict[str, Failover] | None = None
    solver: str = ""


class Plans(NamedTuple):
    """The plan being followed, a cheaper one that is on probation, and the one from before a failure."""

    target: Shape | None = None
    challenger: Shape | None = None
    challenger_since: float = 0.0
    before_failure: Shape | None = None


class OldRoute(NamedTuple):
    """Weights that traffic may still follow; `UNKNOWN` if it may be going anywhere.

    `until` is None until the route that replaced them is applied everywhere.
    """

    weights: Weights
    until: float | None = None


class RouteMemory(NamedTuple):
    """One client's newest route, and what its traffic may follow besides."""

    action: Route
    # The last weights that were applied everywhere.
    applied: Weights = UNKNOWN
    # The newest route is not yet applied everywhere.
    pending: bool = True
    # It is a step of a planned move.
    gradual: bool = False
    draining: tuple[OldRoute, ...] = ()
    # When overload last sent some of its traffic to other datacenters.
    spilled_at: float = -math.inf

    @classmethod
    def settled(cls, action: Route) -> "RouteMemory":
        return cls(action, action.weights, pending=False)

    @property
    def in_flight(self) -> Weights:
        """The most that each datacenter may be getting."""
        if not self.draining:
            return self.action.weights
        return widest(self.action.weights, *(old.weights for old in self.draining))

    @property
    def is_unknown(self) -> bool:
        """Whether its traffic may still follow a route that is not known, and so be anywhere."""
        return any(not old.weights for old in self.draining)

    @property
    def widest_sent(self) -> Weights:
        """The most that the broker or a router may hold for each datacenter, until the newest route is applied."""
        return widest(self.action.weights, *(old.weights for old in self.draining if old.until is None))

    @property
    def narrowest_sent(self) -> Weights:
        """The least that they may hold. Routes sent since the applied one may have taken share from it."""
        sent = widest(*(old.weights for old in self.draining if old.until is None))
        # Each route adds up to 1, so none is further below their widest than that is above 1.
        moved = max(0.0, sum(sent.values()) - 1)
        return Weights({dc: share - moved for dc, share in self.applied.items() if share > moved})


class Command(NamedTuple):
    """The last scale action, and whether a state report has shown it."""

    action: Scale
    at: float
    # No earlier action of ours explains a reported count above this.
    highest: int
    acknowledged: bool = False
    # The command and the `ready_cap` from before it, which return if it is refused.
    replaced: "tuple[Command | None, int | None]" = (None, None)


class Stall(NamedTuple):
    """A time in which plans count only on the servers that a datacenter has."""

    since: float = -math.inf
    until: float = -math.inf
    ends_at_ready: int = 0


class Supply(NamedTuple):
    """As of the last current report; `servers` is None before it."""

    servers: int | None = None
    ready: int = 0
    # Orders that are not ready yet, the oldest first, and how many of their servers are past the boot timeout.
    launches: Launches = ()
    overdue: int = 0
    # Unready servers that are not simply booting: they are overdue, or were lost.
    missing: Signal = Signal()
    cause: Reason = Reason.BOOT_TIMEOUT
    stall: Stall = Stall()
    # Servers that were ordered and could not be had. The fields above leave them out.
    no_stock: Signal = Signal()
    launched: int = 0

    @property
    def lacking(self) -> int:
        """Servers that are counted in the order and carry nothing, for whichever cause."""
        return int(self.missing.value + self.no_stock.value)


class Need(NamedTuple):
    """So many servers were needed at one time, and are kept for that until another."""

    servers: int
    at: float
    until: float


class Window(NamedTuple):
    """The recent needs of one datacenter, and how long servers have been spare beyond them."""

    needs: tuple[Need, ...] = ()
    # The count that the last step left. Anything above it was added by someone else.
    servers: int = 0
    spare_server_seconds: float = 0.0
    # The count at which a shrink began that `max_shrink` spreads over several actions.
    shrinking_from: int = 0


class DatacenterMemory(NamedTuple):
    command: Command | None = None
    # After a shrink, older reports may still count the servers that are going.
    ready_cap: int | None = None
    supply: Supply = Supply()
    window: Window = Window()
    # With fewer ready servers than this, too little of the headroom is left.
    relied_on: int = 0
    unhealthy_since: float | None = None
    recovered_at: float = -math.inf
    # When someone else last changed the count, until when that makes them a rival, and the count that they cut it to.
    overwritten_at: float = -math.inf
    contested_until: float = -math.inf
    reset_to: int | None = None

    @property
    def pending(self) -> Scale | None:
        """The action that no state report has shown yet."""
        return self.command.action if self.command and not self.command.acknowledged else None


class Basis(NamedTuple):
    """What the last step decided on. The guard compares it with the newest observation."""

    overrides: Overrides
    out_of_service: frozenset[str]
    demand_rps: Mapping[str, float]
    ready: Mapping[str, int]
    # With the capacity models that were used.
    datacenters: Mapping[str, Datacenter]
    # Left overloaded because no routing fits the ready servers.
    overloaded: frozenset[str]
    # Unhealthy, and in use all the same.
    panic: frozenset[str]
    max_cost_per_hour: float | None
    # The share of its requests that each datacenter reported as failed.
    failed: Mapping[str, float]
    # Of the pools, by datacenter and key.
    sizes: Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Memory:
    seq: int = 0
    now: float | None = None
    # By DC, and by DC/POOL.
    datacenters: Mapping[str, DatacenterMemory] = field(default_factory=dict)
    routes: Mapping[str, RouteMemory] = field(default_factory=dict)
    # When traffic last followed routes that are not known. Their RTTs are awaited from then.
    routes_unknown_at: float = -math.inf
    plans: Plans = field(default_factory=Plans)
    # None until a step has run on the present config.
    basis: Basis | None = None

    @cached_property
    def routing(self) -> Routing:
        return routing_in(self.routes)

    @cached_property
    def in_flight(self) -> Routing:
        return in_flight_in(self.routes)

    @property
    def draining(self) -> Routing:
        olds = ((client, route.draining) for client, route in self.routes.items() if route.draining)
        return {client: widest(*(old.weights for old in routes)) for client, routes in olds}

    @property
    def before_steps(self) -> Routing:
        """For each planned step that is not yet applied, the weights that return if it is withdrawn."""
        return {client: route.applied for client, route in self.routes.items() if route.gradual}

    @property
    def standing(self) -> list[Action]:
        """The newest action for each datacenter and client."""
        scales = [dc.command.action for dc in self.datacenters.values() if dc.command]
        return [*scales, *(route.action for route in self.routes.values())]

    def under_config(self, clients: Collection[str], datacenters: Collection[str]) -> "Memory":
        return replace(
            self,
            datacenters={name: dc for name, dc in self.datacenters.items() if name in datacenters},
            routes={client: route for client, route in self.routes.items() if client in clients},
            basis=None,
        )

    def inheriting(self, routes: Mapping[str, Route], now: float) -> "Memory":
        """As if they had been known at the takeover. The plans are from before them, so they go."""
        adopted = {}
        for client, action in routes.items():
            old = self.routes.get(client)
            known = (OldRoute(old.in_flight),) if old else ()
            adopted[client] = RouteMemory(action, draining=(OldRoute(UNKNOWN), *known))
        return replace(self, routes={**self.routes, **adopted}, routes_unknown_at=now, plans=Plans())

    @classmethod
    def resumed(
        cls,
        now: float,
        seq: int,
        actions: Collection[Action],
        draining: Routing,
        target: Shape | None,
        stale_seconds: float,
        before_steps: Routing | None = None,
    ) -> "Memory":
        """After a restart or takeover: the newest actions stand, and every wait starts again in full."""
        routes, datacenters = {}, {}
        for action in sorted(actions, key=lambda action: action.seq):
            if isinstance(action, Route):
                known = (OldRoute(draining[action.client]),) if draining.get(action.client) else ()
                before = (before_steps or {}).get(action.client, UNKNOWN)
                routes[action.client] = RouteMemory(action, before, True, bool(before), (OldRoute(UNKNOWN), *known))
            else:
                # An old action has long had its effect or been lost, and says nothing about the count now.
                settled = now - action.decided_at > stale_seconds
                cap = action.servers if action.shrinks(0) and not settled else None
                command = Command(action, now, max(action.servers, action.previous), settled, (None, cap))
                datacenters[action.datacenter] = DatacenterMemory(command, cap)
        seq = max([seq, *(action.seq for action in actions)])
        return cls(seq, None, datacenters, routes, routes_unknown_at=now, plans=Plans(target))


def routing_in(routes: Mapping[str, RouteMemory]) -> Routing:
    return {client: route.action.weights for client, route in routes.items()}


def in_flight_in(routes: Mapping[str, RouteMemory]) -> Routing:
    return {client: route.in_flight for client, route in routes.items()}
