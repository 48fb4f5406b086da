"""What the controller does, what it holds back, and why."""

from dataclasses import dataclass, field
from enum import StrEnum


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
    CONTESTED = "contested"
    SAVING_TOO_SMALL = "saving_too_small"
    SAVING_UNPROVEN = "saving_unproven"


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
    Reason.PAUSED: "an operator paused all actions",
    Reason.SHRINK_PAUSED: "an operator paused shrinking",
    Reason.STATE_UNKNOWN: "the datacenter's state is missing or stale",
    Reason.UNHEALTHY: "the datacenter is reported unhealthy",
    Reason.STALE_DEMAND: "a client's demand, or the RTT of its route, is missing or stale",
    Reason.AWAITING_SCALER: "waiting for the scaler to acknowledge the last action",
    Reason.BOOTING: "waiting for servers to become ready",
    Reason.BOOT_TIMEOUT: "servers did not become ready, so the plan goes around it",
    Reason.AT_LIMIT: "at its maximum; traffic has to leave before more can come",
    Reason.RECOVERING: "taking traffic back gradually",
    Reason.ROUTE_UNAPPLIED: "a route is not yet applied everywhere",
    Reason.IN_USE: "present traffic still needs the servers",
    Reason.DRAINING: "waiting for old routes to drain",
    Reason.SCALE_DOWN_WINDOW: "the servers have not been spare for long enough",
    Reason.SPARES_NOT_READY: "failover capacity elsewhere is not ready yet",
    Reason.CONTESTED: "the count does not stay as set; another writer may be changing it",
    Reason.SAVING_TOO_SMALL: "a cheaper plan saves too little to pay for the move",
    Reason.SAVING_UNPROVEN: "a cheaper plan has not been cheaper for long enough",
}


@dataclass(frozen=True)
class Scale:
    datacenter: str
    servers: int
    previous: int
    reason: Reason
    seq: int
    decided_at: float = field(default=0.0, compare=False)


@dataclass(frozen=True)
class Route:
    client: str
    weights: dict[str, float]
    reason: Reason
    seq: int


Action = Scale | Route


@dataclass(frozen=True)
class Hold:
    """`datacenter` is None for a hold on the whole plan."""

    datacenter: str | None
    reason: Reason


ACTION_REASONS = {
    "scale": (Reason.DEMAND, Reason.MOVE, Reason.SURPLUS, Reason.LIMIT, Reason.RESEND),
    "route": (
        Reason.FIRST_ROUTE,
        Reason.MOVE,
        Reason.FAILOVER,
        Reason.OVERLOAD,
        Reason.RECOVERY,
        Reason.RESEND,
    ),
}
HOLD_REASONS = [reason for reason in Reason if not any(reason in reasons for reasons in ACTION_REASONS.values())]
