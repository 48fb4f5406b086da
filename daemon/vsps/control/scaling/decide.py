"""Scale actions. Growth goes out at once; a shrink has to wait until nothing speaks against it."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from vsps.control import tuning
from vsps.control.actions import Hold, Reason, Scale
from vsps.control.memory import Command, DatacenterMemory, Provisional
from vsps.control.observe.observation import FleetState
from vsps.control.observe.situation import Situation
from vsps.control.scaling import tracking
from vsps.control.scaling.ceiling import adds_cost, affordable, counts_of, is_over
from vsps.control.scaling.required import Required
from vsps.control.settings import Settings


class Resized(NamedTuple):
    actions: list[Scale]
    holds: list[Hold]
    datacenters: dict[str, DatacenterMemory]


def resize(
    situation: Situation,
    fleet: tracking.Fleet,
    required: Mapping[str, Required],
    panic: Collection[str],
    elapsed_seconds: float,
    numbers: Iterator[int],
    settings: Settings,
) -> Resized:
    seen, resized = situation.observation, Resized([], [], {})
    most = {name: dc.limit for name, dc in situation.limits.items()}
    if settings.max_cost_per_hour is not None:
        active = {
            n: need for n, need in required.items() if seen.current_state(n) and (seen.states[n].healthy or n in panic)
        }
        most |= affordable(settings.max_cost_per_hour, counts_of(fleet.datacenters, seen), active, situation.limits)
    # Growth for a leap, or for a failure that has only just been reported, may have to be called off.
    failures = (dc.unhealthy_since for dc in fleet.datacenters.values() if dc.unhealthy_since is not None)
    unconfirmed = bool(situation.estimates.demand.leaps) or any(
        at > seen.now - settings.stale_seconds for at in failures
    )
    for name, dc in fleet.datacenters.items():
        state, outcome = seen.states.get(name), None
        if state is None or name in seen.silent_datacenters or not (state.healthy or name in panic):
            # With its count forgotten, the scale-down window starts again when it is back.
            dc = dc._replace(last_count=0, provisional=None)
            resized.holds.append(
                Hold(name, Reason.STATE_UNKNOWN if state is None or state.healthy else Reason.UNHEALTHY)
            )
        else:
            sizing = _Sizing(name, dc, state, situation, required[name], numbers, settings)
            outcome, dc = sizing.decide(elapsed_seconds, most[name], unconfirmed), sizing.dc
            if most[name] < required[name].wanted:
                resized.holds.append(Hold(name, Reason.COST_CEILING))
        if isinstance(outcome, Scale):
            resized.actions.append(outcome)
        elif outcome:
            resized.holds.append(Hold(name, outcome))
        resized.datacenters[name] = dc
    ceiling = settings.max_cost_per_hour
    if ceiling is not None and is_over(ceiling, counts_of(resized.datacenters, seen), situation.limits):
        return _without_added_cost(resized, situation)
    return resized


def _without_added_cost(resized: Resized, situation: Situation) -> Resized:
    """Gives up the orders that have not taken effect and are no longer affordable."""
    states, limits = situation.observation.states, situation.limits
    orders = {action.datacenter: action.servers for action in resized.actions}
    dropped = [name for name, servers in orders.items() if adds_cost(servers, states[name].desired, limits[name])]
    return Resized(
        [action for action in resized.actions if action.datacenter not in dropped],
        [*resized.holds, *(Hold(name, Reason.COST_CEILING) for name in dropped)],
        resized.datacenters | {name: resized.datacenters[name]._replace(command=None) for name in dropped},
    )


class _Sizing:
    """One datacenter in one cycle. The outcome is an action, the reason for holding one back, or neither."""

    def __init__(
        self,
        name: str,
        dc: DatacenterMemory,
        state: FleetState,
        situation: Situation,
        required: Required,
        numbers: Iterator[int],
        settings: Settings,
    ) -> None:
        self._name, self.dc, self._state, self._required = name, dc, state, required
        self._seen, self._limits = situation.observation, situation.limits[name]
        self._now, self._numbers, self._settings = self._seen.now, numbers, settings
        self._least_headroom = tuning.LEAST_HEADROOM if settings.headroom == "auto" else settings.headroom
        self._starts_cold = name in situation.estimates.findings.warmth
        self._count, self._earlier_count = tracking.count(dc, state), dc.last_count

    def decide(self, elapsed_seconds: float, most: int, unconfirmed: bool) -> Scale | Reason | None:
        """`most` is what the cost ceiling allows."""
        required, count, needs_before = self._required, self._count, self.dc.needs
        relied_on = required.wanted - required.replacements
        self.dc = self.dc._replace(needed=math.ceil(relied_on / (1 + required.headroom / 2)))
        short = required.wanted > count
        needed = max(required.keep, count) if required.blocked_by or short else required.keep
        lately = self._most_needed_lately(needed, elapsed_seconds)
        if short and most > count:
            if unconfirmed and self.dc.provisional is None:
                self.dc = self.dc._replace(provisional=Provisional(self._now, count, needs_before))
            reason = Reason.TRIAL if required.on_trial else Reason.MOVE if required.receiving else Reason.DEMAND
            servers = min(required.wanted + self._extra(required.wanted), self._limits.limit, most)
            return self._order(servers, Reason.LIMIT if required.wanted == self._limits.min_servers else reason)
        if not unconfirmed and (cancelled := self._cancel()):
            return cancelled
        hold = None
        if required.planned < count and not short:
            outcome = self._against_shrink(min(count - 1, self._limits.limit)) or self._shrink(lately)
            if isinstance(outcome, Scale):
                return outcome
            hold = outcome
        return self._resend() or hold or (Reason.BOOTING if self.dc.supply.launches else None)

    def _cancel(self) -> Scale | Reason | None:
        """Launches for a report that was not confirmed go without a scale-down window, if they are still booting."""
        before, count = self.dc.provisional, self._count
        if before is None:
            return None
        if self._now > before.at + self._settings.stale_seconds + self._settings.boot_seconds:
            self.dc = self.dc._replace(provisional=None)
            return None
        servers = max(before.servers, self._required.keep, self._required.wanted, min(self._state.ready, count))
        if servers + self._extra(servers) >= count or self._against_shrink(servers):
            return None
        self.dc = self.dc._replace(provisional=None, needs=before.needs, last_count=servers)
        return self._order(servers, Reason.CANCELLED)

    def _most_needed_lately(self, servers: int, elapsed_seconds: float) -> int:
        """Within the scale-down window. Whoever added servers, they get one whole window."""
        dc, now, count = self.dc, self._now, self._count
        since = now - self._settings.scale_down_after_seconds * tracking.patience(dc, now, self._settings)
        needs = ((now, count),) if count > dc.last_count else dc.needs
        needs = (*((at, needed) for at, needed in needs if at > since and needed > servers), (now, servers))
        spare = count - needs[0][1] - self._for_wavering(needs[0][1])
        self.dc = dc._replace(
            needs=needs,
            last_count=count,
            surplus_server_seconds=dc.surplus_server_seconds + spare * elapsed_seconds if spare > 0 else 0.0,
            shrinking_from=dc.shrinking_from if spare > 0 else 0,
        )
        return needs[0][1]

    def _worth_server_seconds(self, servers: int) -> float:
        return tuning.ACTION_WORTH * max(0, servers - tuning.SMALL_FLEET) * self._settings.scale_down_after_seconds

    def _extra(self, servers: int) -> int:
        """Servers beyond the need that save actions, on a steady rise or where the need wavers."""
        # At this step size, spare servers and further actions cost the same.
        balanced = math.sqrt(2 * self._worth_server_seconds(servers) * servers * self._required.rise)
        return max(int(min(balanced, tuning.MOST_EXTRA * servers)), self._for_wavering(servers))

    def _for_wavering(self, servers: int) -> int:
        share = tuning.WAVERING_SHARE * max(self._required.headroom - self._least_headroom, 0.0)
        # Where new servers are slow, each growth costs good requests, so it pays to make fewer.
        return round((tuning.MOST_EXTRA if self._starts_cold else min(share, tuning.MOST_EXTRA)) * servers)

    def _against_shrink(self, servers: int) -> Reason | None:
        """Why the datacenter may not go down to this count, if it may not."""
        overrides = self._seen.overrides
        if self._required.blocked_by:
            return self._required.blocked_by
        if overrides.paused or overrides.shrink_paused:
            return Reason.PAUSED if overrides.paused else Reason.SHRINK_PAUSED
        if self._now < self.dc.contested_until:
            return Reason.CONTESTED
        return self._required.kept_by if self._required.keep > servers else None

    def _shrink(self, lately: int) -> Scale | Reason:
        dc, count = self.dc, self._count
        if count > self._limits.limit:
            # One false report of a huge count must not make a real order of the maximum.
            leapt = 0 < self._earlier_count <= self._limits.limit
            return Reason.SCALE_DOWN_WINDOW if leapt else self._order(self._limits.limit, Reason.LIMIT)
        floor = lately + self._extra(lately)
        worthwhile = dc.shrinking_from or dc.surplus_server_seconds >= self._worth_server_seconds(count)
        if floor >= count or not worthwhile:
            patient = tracking.patience(dc, self._now, self._settings) > 1.5
            return Reason.SHRINKS_UNDONE if patient else Reason.SCALE_DOWN_WINDOW
        if count < self._state.desired:
            return Reason.AWAITING_SCALER
        origin = dc.shrinking_from or count
        servers = max(floor, count - max(1, int(self._settings.max_shrink * origin)))
        self.dc = dc._replace(shrinking_from=origin if servers > floor else 0)
        return self._order(servers, Reason.SURPLUS)

    def _resend(self) -> Scale | Reason | None:
        """The last action again, if it got no answer or the broker has lost it."""
        command, missing = self.dc.command, self._name in self._seen.delivery.missing_scales
        if command is None:
            return None
        if command.acknowledged:
            return self._order(self._count, Reason.RESEND) if missing and self._count <= self._limits.limit else None
        if not missing:
            if self._now - command.at < self._settings.stale_seconds:
                return Reason.AWAITING_SCALER
            if self._count < self._state.desired and not self._seen.overrides.paused:
                # A rival that puts its count back between two reports looks just like a lost action.
                self.dc = tracking.overwritten(self.dc, self._now, self._settings)
        return self._order(min(self._count, self._limits.limit), Reason.RESEND)

    def _order(self, servers: int, reason: Reason) -> Scale | Reason:
        dc, desired = self.dc, self._state.desired
        if self._seen.overrides.paused:
            return Reason.PAUSED
        if servers < desired and (hold := self._against_shrink(servers)):
            # A pending shrink that is no longer safe is called off, by ordering the reported count.
            if desired > self._limits.limit:
                self.dc = dc._replace(command=None)
                return hold
            servers = desired
        previous = desired if reason == Reason.RESEND or self._count < desired else self._count
        action = Scale(self._name, servers, previous, reason, next(self._numbers), self._now)
        if reason != Reason.RESEND:
            dc = tracking.with_regret(dc, action, self._settings)
        before = dc.command and dc.command._replace(replaced=(None, dc.ready_cap)), dc.ready_cap
        cap = servers if dc.ready_cap is None else min(servers, dc.ready_cap)
        self.dc = dc._replace(
            command=Command(action, self._now, max(servers, desired, self._count), replaced=before),
            ready_cap=cap if action.shrinks(desired) else dc.ready_cap,
            surplus_server_seconds=0.0,
        )
        return action
