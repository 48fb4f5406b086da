"""What the controller does, what it holds back, and why."""

from dataclasses import dataclass, field
from enum import StrEnum

from vsps.model.weights import Weights


class Reason(StrEnum):
    # Why an action is taken.
    DEMAND = "demand"
    MOVE = "move"
    SURPLUS = "surplus"
    LIMIT = "limit"
    RESEND = "resend"
    FIRST_ROUTE = "first_route"
    FAILOVER = "failover"
    OVERLOAD = "overload"
    RECOVERY = "recovery"
    WITHDRAWN = "withdrawn"
    CANCELLED = "cancelled"
    PANIC = "panic"
    TRIAL = "trial"
    SWAP = "swap"
    # Why one is held back.
    PAUSED = "paused"
    SHRINK_PAUSED = "shrink_paused"
    STATE_UNKNOWN = "state_unknown"
    UNHEALTHY = "unhealthy"
    STALE_DEMAND = "stale_demand"
    AWAITING_SCALER = "awaiting_scaler"
    BOOTING = "booting"
    BOOT_TIMEOUT = "boot_timeout"
    AT_LIMIT = "at_limit"
    RECOVERING = "recovering"
    ROUTE_UNAPPLIED = "route_unapplied"
    IN_USE = "in_use"
    DRAINING = "draining"
    SCALE_DOWN_WINDOW = "scale_down_window"
    SPARES_NOT_READY = "spares_not_ready"
    FAILOVER_ROOM = "failover_room"
    CONTESTED = "contested"
    SAVING_TOO_SMALL = "saving_too_small"
    SAVING_UNPROVEN = "saving_unproven"
    DELAYED = "delayed"
    DELAYED_EVERYWHERE = "delayed_everywhere"
    FAILING = "failing"
    FAILING_EVERYWHERE = "failing_everywhere"
    FAILING_CLIENT = "failing_client"
    SIGNAL_DOUBTED = "signal_doubted"
    UNPROVEN = "unproven"
    SERVERS_LOST = "servers_lost"
    UNROUTED_LOAD = "unrouted_load"
    DEMAND_LEAP = "demand_leap"
    DEMAND_CLIFF = "demand_cliff"
    ANNOUNCED = "announced"
    SHRINKS_UNDONE = "shrinks_undone"
    SOURCE_REPLACED = "source_replaced"
    CLOCK_OFFSET = "clock_offset"
    COST_CEILING = "cost_ceiling"
    NO_STOCK = "no_stock"
    CANNOT_SCALE = "cannot_scale"
    ABOVE_FLOOR = "above_floor"
    AWAITING_POOL = "awaiting_pool"
    # Why the guard refuses a write, besides the reasons above.
    OUTDATED = "outdated"
    NOT_ALLOWED = "not_allowed"
    NO_ROOM = "no_room"


MEANINGS = {
    Reason.DEMAND: "expected demand needs more servers",
    Reason.MOVE: "moving traffic to the target plan",
    Reason.SURPLUS: "servers have been spare for long enough",
    Reason.LIMIT: "the count is outside its limits or its pin",
    Reason.RESEND: "the last action was not acknowledged",
    Reason.FIRST_ROUTE: "the client had no route yet",
    Reason.FAILOVER: "a datacenter that it used is lost or no longer allowed",
    Reason.OVERLOAD: "ready servers could not meet the SLA on the old route",
    Reason.RECOVERY: "a recovered datacenter takes its traffic back",
    Reason.WITHDRAWN: "the guard refused the last step of a move, so the route before it returns",
    Reason.PAUSED: "an operator paused all actions",
    Reason.SHRINK_PAUSED: "an operator paused shrinking, or began a handback",
    Reason.STATE_UNKNOWN: "the datacenter's state is missing or stale",
    Reason.UNHEALTHY: "the datacenter is reported unhealthy",
    Reason.STALE_DEMAND: "a client's demand, or the RTT of its route, is missing or stale",
    Reason.AWAITING_SCALER: "waiting for the scaler to acknowledge the last action",
    Reason.BOOTING: "waiting for servers to become ready",
    Reason.BOOT_TIMEOUT: "servers did not become ready, so the shortfall is made up there and elsewhere",
    Reason.AT_LIMIT: "at its maximum; traffic has to leave before more can come",
    Reason.RECOVERING: "taking traffic back gradually",
    Reason.ROUTE_UNAPPLIED: "a route is not yet applied everywhere",
    Reason.IN_USE: "present traffic still needs the servers",
    Reason.DRAINING: "waiting for old routes to drain",
    Reason.SCALE_DOWN_WINDOW: "the servers have not been spare for long enough",
    Reason.FAILOVER_ROOM: "its ready servers can make room for traffic that an unhealthy datacenter still has",
    Reason.SPARES_NOT_READY: "failover capacity elsewhere is not ready yet",
    Reason.CONTESTED: "another writer keeps changing the count, so it only grows, and plans rely on the lower one",
    Reason.SAVING_TOO_SMALL: "a cheaper plan saves too little to pay for the move",
    Reason.SAVING_UNPROVEN: "a cheaper plan has not been cheaper for long enough",
    Reason.DELAYED: "it adds a delay that more servers do not cure, as from a slow dependency",
    Reason.DELAYED_EVERYWHERE: "every datacenter in reach has a delay that servers do not cure, so none are added",
    Reason.FAILING: "its requests fail at any load and do better elsewhere, so it keeps only a probe",
    Reason.FAILING_EVERYWHERE: "requests fail at any load, and no datacenter is known to do better, so they stay",
    Reason.FAILING_CLIENT: "its errors follow it to other datacenters, so it is not moved for them",
    Reason.SIGNAL_DOUBTED: "a measurement contradicts the others, and is set aside",
    Reason.TRIAL: "a bounded step is being tried, and is undone unless requests are good",
    Reason.UNPROVEN: "no good requests have shown yet that fewer servers would do",
    Reason.CANCELLED: "servers that still boot are not needed after all, as after a report that was not confirmed",
    Reason.PANIC: "the healthy datacenters cannot carry the traffic, so unhealthy ones with ready servers keep some",
    Reason.SERVERS_LOST: "ready servers were lost, so the shortfall is made up there and elsewhere",
    Reason.UNROUTED_LOAD: "it measures more load than demand and routes explain, and is sized for that",
    Reason.DEMAND_LEAP: "demand leapt in one report; until the next confirms it, growth is bounded",
    Reason.DEMAND_CLIFF: "demand fell sharply, which may be false, so its servers are kept and then go slowly",
    Reason.ANNOUNCED: "an operator announced demand, so servers are kept ready for it",
    Reason.SHRINKS_UNDONE: "this many servers were soon needed again before, so they are kept for longer",
    Reason.SOURCE_REPLACED: "a new source of demand takes over from a silent one, and they count as one",
    Reason.CLOCK_OFFSET: "a sender's clock is off; its reports keep coming, so they count as current",
    Reason.COST_CEILING: "more servers would cost more than control.max_cost_per_hour",
    Reason.NO_STOCK: "servers cannot be had there, so the order stays open and the shortfall is made up elsewhere",
    Reason.CANNOT_SCALE: "vsps cannot set the count, so no traffic moves for a saving; it still fails over",
    Reason.ABOVE_FLOOR: "its own autoscaler keeps more servers than vsps needs, which eats the saving",
    Reason.SWAP: "these servers replace others of the datacenter, which cost more or are likelier to be lost",
    Reason.AWAITING_POOL: "its servers are being replaced, and stay until those of another pool are ready",
    Reason.OUTDATED: "the fleet, the overrides or the config changed after it was decided",
    Reason.NOT_ALLOWED: "the config does not allow the client in that datacenter",
    Reason.NO_ROOM: "the ready servers would not carry the traffic",
}


class Stage(StrEnum):
    """How far an action has come. The last three are final."""

    DECIDED = "decided"
    SENT = "sent"
    APPLIED = "applied"
    REFUSED = "refused"
    SUPERSEDED = "superseded"


@dataclass(frozen=True)
class Scale:
    # DC for a datacenter's own servers, or DC/POOL.
    datacenter: str
    servers: int
    previous: int
    reason: Reason
    seq: int
    decided_at: float = field(default=0.0, compare=False)

    def shrinks(self, desired: int) -> bool:
        """Whether it lowers the count: the one that it was decided on, or the one that is reported now."""
        return self.servers < max(self.previous, desired)


@dataclass(frozen=True)
class Route:
    client: str
    weights: Weights
    reason: Reason
    seq: int


Action = Scale | Route


@dataclass(frozen=True)
class Hold:
    """A state that needs explaining. With neither a datacenter nor a client, it concerns the whole plan."""

    # DC, or DC/POOL.
    datacenter: str | None
    reason: Reason
    client: str | None = None


# Route changes that can wait, and so never overload a datacenter.
GRADUAL = (Reason.MOVE, Reason.RECOVERY)
# Until these routes are applied, requests fail or are late.
URGENT = (Reason.FAILOVER, Reason.OVERLOAD, Reason.PANIC)
ACTION_REASONS = {
    "scale": (
        *(Reason.DEMAND, Reason.MOVE, Reason.SURPLUS, Reason.LIMIT),
        *(Reason.RESEND, Reason.CANCELLED, Reason.TRIAL, Reason.SWAP),
    ),
    "route": (
        Reason.FIRST_ROUTE,
        Reason.MOVE,
        Reason.FAILOVER,
        Reason.OVERLOAD,
        Reason.RECOVERY,
        Reason.WITHDRAWN,
        Reason.PANIC,
        Reason.RESEND,
    ),
}
_ONLY_REFUSALS = (Reason.OUTDATED, Reason.NOT_ALLOWED, Reason.NO_ROOM)
REFUSALS = (
    *_ONLY_REFUSALS,
    *(Reason.PAUSED, Reason.SHRINK_PAUSED, Reason.LIMIT, Reason.STATE_UNKNOWN, Reason.UNHEALTHY),
    *(Reason.STALE_DEMAND, Reason.ROUTE_UNAPPLIED, Reason.DRAINING, Reason.IN_USE, Reason.COST_CEILING),
)
_ONLY_ACTIONS = {*ACTION_REASONS["scale"], *ACTION_REASONS["route"]} - {Reason.PANIC, Reason.TRIAL}
HOLD_REASONS = [reason for reason in Reason if reason not in (*_ONLY_ACTIONS, *_ONLY_REFUSALS)]
