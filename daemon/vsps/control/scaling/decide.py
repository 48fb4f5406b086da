"""Scale actions. Growth goes out at once; a shrink has to pass every guard."""

import math

from vsps.control.actions import Hold, Reason, Scale
from vsps.control.observe.situation import Outlook
from vsps.control.observe.telemetry import FleetState
from vsps.control.scaling import tracking as fleet
from vsps.control.scaling.required import Need, Needs
from vsps.control.settings import Settings
from vsps.control.state import Command, Memory

# An action is worth this share of a fleet running spare for one scale-down window. That batches the
# small steps of a large fleet; one of `_SMALL_FLEET` servers or fewer follows its need exactly.
_ACTION_WORTH = 0.18
_SMALL_FLEET = 10
_MOST_EXTRA = 0.1


def resize(name: str, memory: Memory, outlook: Outlook, needs: Needs, settings: Settings) -> Scale | Hold | None:
    seen = outlook.observation
    state = seen.states.get(name)
    if state is None or name in seen.silent_datacenters or not state.healthy:
        # With its count forgotten, the scale-down window starts again when it is back.
        memory.sites[name] = memory.sites[name]._replace(last_count=0)
        return Hold(name, Reason.STATE_UNKNOWN if state is None or state.healthy else Reason.UNHEALTHY)
    sizing = _Sizing(name, state, memory, outlook, needs, settings)
    outcome = sizing.decide()
    memory.sites[name] = sizing.site
    return outcome


class _Sizing:
    """One datacenter in one cycle."""

    def __init__(
        self, name: str, state: FleetState, memory: Memory, outlook: Outlook, needs: Needs, settings: Settings
    ) -> None:
        self._name, self._state, self._memory, self._settings = name, state, memory, settings
        self._now, self._orders, self._limits = (
            outlook.observation.now,
            outlook.observation.orders,
            outlook.limits[name],
        )
        self.site = memory.sites[name]
        self._count = fleet.count(self.site, state)
        self._need: Need = needs.of(name, self._count, state.load_rps)

    def decide(self) -> Scale | Hold | None:
        need, count, site = self._need, self._count, self.site
        lately = self._note_need(max(need.keep, count) if need.doubt or need.wanted > count else need.keep)
        if need.wanted > count:
            reason = Reason.MOVE if need.receiving else Reason.DEMAND
            servers = min(need.wanted + self._extra(need.wanted), self._limits.limit)
            return self._command(servers, Reason.LIMIT if need.wanted == self._limits.min_servers else reason)
        if need.planned < count:
            hold = self._guard(min(count - 1, self._limits.limit))
            outcome = Hold(self._name, hold) if hold else self._shrink(lately)
            if isinstance(outcome, Scale) or not fleet.pending(site):
                return outcome
        if site.command and fleet.pending(site):
            if self._now - site.command.at < self._settings.stale_seconds:
                return Hold(self._name, Reason.AWAITING_SCALER)
            if count < self._state.desired and not self._orders.paused:
                # A rival that puts its count back between two reports looks just like a lost action.
                self.site = fleet.overwritten(self.site, self._now, self._settings)
            return self._command(min(count, self._limits.limit), Reason.RESEND)
        if self._now < site.stalled_until:
            return Hold(self._name, Reason.BOOT_TIMEOUT)
        return Hold(self._name, Reason.BOOTING) if self._state.ready < count else None

    def _note_need(self, servers: int) -> int:
        """Returns the most that was needed within the scale-down window. Whoever added servers, they get one window."""
        site, now, count = self.site, self._now, self._count
        since = now - self._settings.scale_down_after_seconds
        needs = ((now, count),) if count > site.last_count else site.needs
        needs = (*((at, needed) for at, needed in needs if at > since and needed > servers), (now, servers))
        spare, elapsed = count - needs[0][1], now - (now if self._memory.now is None else self._memory.now)
        self.site = site._replace(
            needs=needs,
            last_count=count,
            surplus_server_seconds=site.surplus_server_seconds + spare * elapsed if spare > 0 else 0.0,
            shrinking_from=site.shrinking_from if spare > 0 else 0,
        )
        return needs[0][1]

    def _worth_server_seconds(self, servers: int) -> float:
        return _ACTION_WORTH * max(0, servers - _SMALL_FLEET) * self._settings.scale_down_after_seconds

    def _extra(self, servers: int) -> int:
        """On a steady rise, the step size at which spare servers and further actions cost the same."""
        balanced = math.sqrt(2 * self._worth_server_seconds(servers) * servers * self._need.rise)
        return int(min(balanced, _MOST_EXTRA * servers))

    def _guard(self, servers: int) -> Reason | None:
        """Why the datacenter may not go down to this count, if it may not."""
        if self._need.doubt:
            return self._need.doubt
        if self._orders.paused or self._orders.shrink_paused:
            return Reason.PAUSED if self._orders.paused else Reason.SHRINK_PAUSED
        if fleet.contested(self.site, self._now, self._settings):
            return Reason.CONTESTED
        return self._need.kept_by if self._need.keep > servers else None

    def _shrink(self, lately: int) -> Scale | Hold:
        site, count = self.site, self._count
        if count > self._limits.limit:
            return self._command(self._limits.limit, Reason.LIMIT)
        floor = lately + self._extra(lately)
        earned = site.shrinking_from or site.surplus_server_seconds >= self._worth_server_seconds(count)
        if floor >= count or not earned:
            return Hold(self._name, Reason.SCALE_DOWN_WINDOW)
        if count < self._state.desired:
            return Hold(self._name, Reason.AWAITING_SCALER)
        origin = site.shrinking_from or count
        servers = max(floor, count - max(1, int(self._settings.max_shrink * origin)))
        self.site = site._replace(shrinking_from=origin if servers > floor else 0)
        return self._command(servers, Reason.SURPLUS)

    def _command(self, servers: int, reason: Reason) -> Scale | Hold:
        desired = self._state.desired
        if self._orders.paused:
            return Hold(self._name, Reason.PAUSED)
        if servers < desired and (guard := self._guard(servers)):
            # Whatever it is called, a count below the reported one is a shrink. If it is unsafe now, it is called off.
            if desired > self._limits.limit:
                self.site = self.site._replace(command=None)
                return Hold(self._name, guard)
            servers = desired
        previous = desired if reason == Reason.RESEND or self._count < desired else self._count
        action = Scale(self._name, servers, previous, reason, self._memory.next_seq(), self._now)
        cap = self.site.ready_cap
        self.site = self.site._replace(
            command=Command(action, self._now, highest=max(servers, desired, self._count)),
            ready_cap=(servers if cap is None else min(servers, cap)) if servers < previous else cap,
            surplus_server_seconds=0.0,
        )
        return action
