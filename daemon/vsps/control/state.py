"""What the controller carries from one cycle to the next. A step copies it and never changes the original."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from vsps.control.actions import Action, Route, Scale
from vsps.model.plan import Failover, Routes


class Shape(NamedTuple):
    """A plan without its sizes: it can be refitted to any demand."""

    routes: Routes
    failover: dict[str, Failover] | None = None
    solver: str = ""


class OldRoute(NamedTuple):
    """Weights that traffic may still follow; empty if they are unknown.

    `until` is None until the route that replaced them is applied everywhere.
    """

    weights: dict[str, float]
    until: float | None = None


class Command(NamedTuple):
    """The last scale action, and whether a state report has shown it."""

    action: Scale
    at: float
    # No earlier action of ours explains a reported count above this.
    highest: int
    acknowledged: bool = False


class Site(NamedTuple):
    """What is remembered of one datacenter."""

    command: Command | None = None
    # After a shrink, older reports may still count the servers that are going.
    ready_cap: int | None = None
    # (time, servers needed), falling: the first is the most needed within the scale-down window.
    needs: tuple[tuple[float, int], ...] = ()
    last_count: int = 0
    surplus_server_seconds: float = 0.0
    # The count at which a shrink began that `max_shrink` spreads over several actions.
    shrinking_from: int = 0
    # (since when, with how many ready) while servers are booting.
    waiting: tuple[float, int] | None = None
    stalled_until: float = -math.inf
    unhealthy: bool = False
    recovered_at: float = -math.inf
    overwritten_at: tuple[float, ...] = ()


@dataclass
class Memory:
    seq: int = 0
    now: float | None = None
    sites: dict[str, Site] = field(default_factory=dict)
    routes: dict[str, Route] = field(default_factory=dict)
    old_routes: dict[str, tuple[OldRoute, ...]] = field(default_factory=dict)
    # When traffic was last following routes that are not known; planned shifts wait one drain after it.
    blind_at: float = -math.inf
    target: Shape | None = None
    challenger: Shape | None = None
    challenger_since: float = 0.0
    before_failure: Shape | None = None

    def copy(self) -> "Memory":
        return replace(self, sites=dict(self.sites), routes=dict(self.routes), old_routes=dict(self.old_routes))

    def next_seq(self) -> int:
        self.seq += 1
        return self.seq

    def weights(self) -> Routes:
        return {client: route.weights for client, route in self.routes.items()}

    def keep_only(self, clients: Collection[str], datacenters: Collection[str]) -> None:
        self.sites = {dc: site for dc, site in self.sites.items() if dc in datacenters}
        self.routes = {client: route for client, route in self.routes.items() if client in clients}
        self.old_routes = {client: old for client, old in self.old_routes.items() if client in clients}

    @classmethod
    def resumed(
        cls,
        now: float,
        seq: int,
        actions: Collection[Action],
        old_routes: Routes,
        target: Shape | None,
        stale_seconds: float,
    ) -> "Memory":
        """After a restart or takeover: the newest actions stand, and every wait starts again in full."""
        memory = cls(max([seq, *(action.seq for action in actions)]), blind_at=now, target=target)
        for action in sorted(actions, key=lambda action: action.seq):
            if isinstance(action, Route):
                memory.routes[action.client] = action
                known = (OldRoute(old_routes[action.client]),) if old_routes.get(action.client) else ()
                memory.old_routes[action.client] = (OldRoute({}), *known)
            else:
                # An old action has long had its effect or been lost, and says nothing about the count now.
                settled = now - action.decided_at > stale_seconds
                cap = action.servers if action.servers < action.previous and not settled else None
                memory.sites[action.datacenter] = Site(
                    Command(action, now, max(action.servers, action.previous), settled), cap
                )
        return memory
