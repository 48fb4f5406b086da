"""Scale actions. Growth goes out at once; a shrink has to pass every guard."""

import math
from collections.abc import Mapping

from vsps.control import fleet
from vsps.control.actions import Hold, Reason, Scale
from vsps.control.memory import Command, Memory
from vsps.control.outlook import Outlook
from vsps.control.settings import Settings
from vsps.control.traffic import SAME_WEIGHT, Burden, widest, with_draining
from vsps.model.plan import Plan, Routes, scaled

# An action is worth this share of a fleet running spare for one scale-down window. That batches the
# small steps of a large fleet; one of `_SMALL_FLEET` servers or fewer follows its need exactly.
_ACTION_WORTH = 0.18
_SMALL_FLEET = 10
_MOST_EXTRA = 0.1


class Sizing:
    """One cycle's scale decisions. `weights` are the routes in force once this cycle's changes are out."""

    def __init__(
        self,
        memory: Memory,
        outlook: Outlook,
        target: Plan,
        weights: Routes,
        goal: Routes,
        ready: Mapping[str, int],
        settings: Settings,
    ) -> None:
        self._memory, self._outlook, self._target, self._settings = memory, outlook, target, settings
        self._seen, forecast, present = outlook.observation, outlook.forecast, outlook.present
        whole = dict.fromkeys(present.demand_rps, 1.0)
        planned = scaled(goal, forecast.planned_rps)

        def burden(routes: Routes) -> Burden:
            now = {c: {dc: w * forecast.careful_rps[c] for dc, w in split.items()} for c, split in routes.items()}
            both = {c: widest(planned.get(c, {}), now.get(c, {})) for c in whole}
            return Burden(present, both, whole)

        self._occupied = with_draining(weights, memory)
        self._routed = burden(weights)
        self._draining = burden(self._occupied) if memory.old_routes else self._routed
        self._rise = Burden(present, goal, forecast.rise_per_second).load
        self._receiving = {
            dc
            for client, split in goal.items()
            for dc, weight in split.items()
            if client in weights and weight > weights[client].get(dc, 0.0) + SAME_WEIGHT
        }
        # Where a route has not been applied, the traffic is not leaving yet.
        self._keeping = {dc for client in self._seen.unapplied_routes for dc in self._occupied.get(client, ())}
        self._doubts = self._find_doubts(ready)

    def _find_doubts(self, ready: Mapping[str, int]) -> dict[str, Reason]:
        """Datacenters whose real load may be more than the routes say."""
        seen, present = self._seen, self._outlook.present
        doubts: dict[str, Reason] = {}
        if present.redundancy:
            short = {dc for dc, servers in self._target.servers.items() if ready[dc] < servers}
            for usable in present.usable.values() if short else ():
                if not short.isdisjoint(usable):
                    doubts |= dict.fromkeys(usable, Reason.SPARES_NOT_READY)
        for client in present.demand_rps:
            olds = self._memory.old_routes.get(client, ())
            unrouted = client not in self._memory.routes
            anywhere = unrouted or any(not old.weights for old in olds)
            stale = client in seen.stale_clients
            if stale or (anywhere and (present.demand_rps[client] or not unrouted)):
                reason = Reason.STALE_DEMAND if stale else self._drain_reason(client)
                doubts |= dict.fromkeys(seen.rtt_ms[client] if anywhere else self._occupied[client], reason)
        return doubts

    def _drain_reason(self, client: str) -> Reason:
        return Reason.ROUTE_UNAPPLIED if client in self._seen.unapplied_routes else Reason.DRAINING

    def decide(self, name: str) -> Scale | Hold | None:
        seen, site = self._seen, self._memory.sites[name]
        state = seen.states.get(name)
        if state is None or name in seen.silent_datacenters or not state.healthy:
            # Forgetting the needs restarts the scale-down window when it is back.
            self._memory.sites[name] = site._replace(needs=())
            return Hold(name, Reason.STATE_UNKNOWN if state is None or state.healthy else Reason.UNHEALTHY)
        dc, count = self._outlook.present.datacenters[name], fleet.count(site, state)
        planned = max(self._target.servers[name], dc.min_servers)
        routed, draining = (burden.servers(name, count) for burden in (self._routed, self._draining))
        wanted = self._affordable(name, planned, draining if name in self._receiving | self._keeping else routed, count)
        keep = max(planned, draining, self._reported_need(name, state.load_rps))
        doubt = self._doubts.get(name)
        lately = self._note_need(name, count, max(keep, count) if doubt or wanted > count else keep)
        if wanted > count:
            reason = Reason.MOVE if name in self._receiving else Reason.DEMAND
            servers = min(wanted + self._extra(name, wanted), dc.limit)
            return self._command(name, servers, count, Reason.LIMIT if wanted == dc.min_servers else reason)
        if planned < count:
            hold = doubt or self._guard(name, count, keep, routed)
            outcome = Hold(name, hold) if hold else self._shrink(name, count, keep, lately)
            if isinstance(outcome, Scale) or not fleet.pending(site):
                return outcome
        if site.command and fleet.pending(site):
            if seen.now - site.command.at < self._settings.stale_seconds or seen.orders.paused:
                return Hold(name, Reason.AWAITING_SCALER)
            unsafe = False
            if count < state.desired:
                # A rival that puts its count back between two reports looks just like a lost action.
                self._memory.sites[name] = fleet.overwritten(self._memory.sites[name], seen.now, self._settings)
                # A lost shrink is only sent again if it would be decided again; otherwise it is called off.
                unsafe = bool(doubt or self._guard(name, count + 1, keep, routed))
            return self._command(name, min(state.desired if unsafe else count, dc.limit), state.desired, Reason.RESEND)
        if seen.now < site.stalled_until:
            return Hold(name, Reason.BOOT_TIMEOUT)
        return Hold(name, Reason.BOOTING) if state.ready < count else None

    def _affordable(self, name: str, planned: int, routed: int, count: int) -> int:
        """A client near the edge of the SLA can need any number of servers; on its way out it gets a bounded one."""
        present = self._outlook.present
        if routed > max(planned, count):
            routed = min(routed, 2 * present.servers_for(name, self._draining.load[name], 0.0, count) + 2)
        return min(max(planned, routed), present.datacenters[name].limit)

    def _reported_need(self, name: str, load_rps: float | None) -> int:
        return self._outlook.present.servers_for(name, load_rps or 0.0, self._draining.reach.get(name, 0.0))

    def _note_need(self, name: str, count: int, need: int) -> int:
        """Returns the most that was needed within the scale-down window."""
        site, now = self._memory.sites[name], self._seen.now
        since = now - self._settings.scale_down_after_seconds
        needs = site.needs or ((now, count),)
        needs = (*((at, servers) for at, servers in needs if at > since and servers > need), (now, need))
        elapsed = now - (now if self._memory.now is None else self._memory.now)
        surplus = site.surplus_server_seconds + (count - needs[0][1]) * elapsed if needs[0][1] < count else 0.0
        origin = site.shrinking_from if needs[0][1] < count else 0
        self._memory.sites[name] = site._replace(needs=needs, surplus_server_seconds=surplus, shrinking_from=origin)
        return needs[0][1]

    def _worth_server_seconds(self, servers: int) -> float:
        return _ACTION_WORTH * max(0, servers - _SMALL_FLEET) * self._settings.scale_down_after_seconds

    def _extra(self, name: str, servers: int) -> int:
        """On a steady rise, the step size at which spare servers and further actions cost the same."""
        load = self._routed.load.get(name, 0.0)
        servers_per_second = servers * self._rise.get(name, 0.0) / load if load else 0.0
        return int(min(math.sqrt(2 * self._worth_server_seconds(servers) * servers_per_second), _MOST_EXTRA * servers))

    def _guard(self, name: str, count: int, keep: int, routed: int) -> Reason | None:
        seen, site = self._seen, self._memory.sites[name]
        if seen.orders.paused or seen.orders.shrink_paused:
            return Reason.PAUSED if seen.orders.paused else Reason.SHRINK_PAUSED
        if fleet.contested(site, seen.now, self._settings):
            return Reason.CONTESTED
        ceiling = min(count - 1, self._outlook.present.datacenters[name].limit)
        if keep <= ceiling:
            return None
        leaving = [c for c, olds in self._memory.old_routes.items() if any(name in old.weights for old in olds)]
        if routed > ceiling or not leaving:
            return Reason.IN_USE
        return Reason.DRAINING if seen.unapplied_routes.isdisjoint(leaving) else Reason.ROUTE_UNAPPLIED

    def _shrink(self, name: str, count: int, keep: int, lately: int) -> Scale | Hold:
        site, limit = self._memory.sites[name], self._outlook.present.datacenters[name].limit
        if count > limit:
            return self._command(name, limit, count, Reason.LIMIT)
        floor = lately + self._extra(name, lately)
        if floor >= count or (
            not site.shrinking_from and site.surplus_server_seconds < self._worth_server_seconds(count)
        ):
            return Hold(name, Reason.SCALE_DOWN_WINDOW)
        if fleet.pending(site) and site.command and site.command.action.servers < site.command.action.previous:
            return Hold(name, Reason.AWAITING_SCALER)
        origin = site.shrinking_from or count
        servers = max(floor, keep, count - max(1, int(self._settings.max_shrink * origin)))
        self._memory.sites[name] = site._replace(shrinking_from=origin if servers > floor else 0)
        return self._command(name, servers, count, Reason.SURPLUS)

    def _command(self, name: str, servers: int, previous: int, reason: Reason) -> Scale | Hold:
        if self._seen.orders.paused:
            return Hold(name, Reason.PAUSED)
        site, now = self._memory.sites[name], self._seen.now
        action = Scale(name, servers, previous, reason, self._memory.next_seq())
        if servers < previous:
            site = site._replace(ready_cap=min(servers, servers if site.ready_cap is None else site.ready_cap))
        else:
            site = site._replace(needs=((now, servers),))
        self._memory.sites[name] = site._replace(command=Command(action, now), surplus_server_seconds=0.0)
        return action
