"""How far traffic is from nearest-DC routing, and what a handback still waits for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from vsps.control.actions import MEANINGS, Reason
from vsps.control.estimate.situation import Situation
from vsps.control.memory import Memory
from vsps.control.observe.overrides import Overrides
from vsps.control.step import Decision
from vsps.control.track.fleet import usable_servers
from vsps.inputs.payloads import Payload
from vsps.model.problem import Problem, datacenter_of
from vsps.model.tariff import UNIT_TOLERANCE
from vsps.model.weights import UNKNOWN, Routing, same_weights
from vsps.model.wording import some

_MOST_LISTED = 50
_NO_OBSTACLES = (Reason.SHRINK_PAUSED, Reason.ABOVE_FLOOR)


def homes_in(problem: Problem) -> dict[str, list[str]]:
    """Each client's nearest datacenter, of those that can meet the SLA if any can. In a tie there are several."""
    homes = {}
    for client, usable in problem.usable.items():
        rtts = usable or {dc: ms for dc, ms in problem.allowed[client].items() if problem.datacenters[dc].limit}
        if rtts:
            least_ms = min(rtts.values())
            homes[client] = [dc for dc, ms in rtts.items() if ms == least_ms]
    return homes


def away_from(homes: Mapping[str, list[str]], routing: Routing) -> list[str]:
    return [client for client, weights in routing.items() if client in homes and weights.keys() - homes[client]]


def _homes(situation: Situation) -> dict[str, list[str]]:
    """Whatever the datacenters' present health, drains and delays: those pass, and the routes would stay."""
    return homes_in(replace(situation.believed, rtt_ms=situation.plain_rtt_ms))


def _is_spot(situation: Situation, key: str) -> bool:
    return key in situation.config.pools and situation.config.pools[key].spot


def _without_spot(decision: Decision, name: str) -> tuple[float, float, float]:
    """In units: what a datacenter's traffic needs now, and of its pools that are not spot, the ready and the most."""
    situation, total = decision.situation, decision.totals[name]
    states, limits = situation.observation.all_states, situation.pool_limits
    sizes = {key: size for key, size in situation.fleet.sizes[name].items() if not _is_spot(situation, key)}
    usable = {key: usable_servers(decision.memory.datacenters[key], states[key]) for key in sizes if key in states}
    return (
        max(situation.unlimited.servers_for(name, total.now_rps, total.reach_ms), limits[name].min_servers),
        sum(sizes[key] * servers for key, servers in usable.items()) + UNIT_TOLERANCE,
        sum(size * limits[key].limit for key, size in sizes.items()),
    )


def left_behind(situation: Situation, memory: Memory) -> str | None:
    """What a daemon that stops now leaves for others to put right."""
    away, states = away_from(_homes(situation), memory.routing), situation.observation.all_states
    orders = {name: dc.pending.servers for name, dc in memory.datacenters.items() if dc.pending}
    running = [key for key, state in states.items() if orders.get(key, state.setting)]
    in_use = set(map(datacenter_of, running))
    empty = [dc for dc in situation.observation.states if dc not in in_use and situation.limits[dc].limit]
    parts = [f"the traffic of {some(away)} is away from its nearest datacenter"] if away else []
    parts += [f"there is no server in {some(empty)}, and an HPA does not start one"] if empty else []
    commanded = {name: dc.command.action.servers for name, dc in memory.datacenters.items() if dc.command}
    floors = [dc for dc, state in states.items() if dc in commanded and state.floor == commanded[dc]]
    parts += [f"the autoscaler of {some(floors)} has the floor that vsps set"] if floors else []
    spot = [key for key in running if _is_spot(situation, key) and states[key].ready]
    parts += [f"nothing falls back to other servers if the spot of {some(spot)} is lost"] if spot else []
    return "; ".join(parts) or None


def progress(decision: Decision) -> Payload:
    """Once it is `settled`, vsps pauses and puts back the floors that it found. Then it is `done`.

    The clients that are `away` then do not fit their nearest datacenter.
    """
    situation, routes = decision.situation, decision.memory.routes
    seen, homes = situation.observation, _homes(situation)
    applied = {client: routes[client].applied if client in routes else UNKNOWN for client in homes}
    at_home = {c: sum(weights.get(dc, 0.0) for dc in homes[c]) for c, weights in applied.items()}
    total_rps = sum(seen.demand_rps[client] for client in homes)
    waiting: dict[str, list[str]] = {}
    for name, cause in (*_datacenters_wait(decision), *_clients_wait(decision, homes)):
        waiting.setdefault(cause, []).append(name)
    if seen.overrides.paused:
        waiting = {MEANINGS[Reason.PAUSED]: ["the service"]}
    planned, states = decision.counted(decision.target).counts, seen.all_states
    spare = {key: state.desired - planned[key] for key, state in states.items() if not _is_spot(situation, key)}
    progress = {
        "settled": not waiting,
        "done": not waiting and not any(state.autoscaler for state in states.values()),
        "home_share": sum(share * seen.demand_rps[c] for c, share in at_home.items()) / total_rps if total_rps else 1.0,
        "waiting": [f"{some(names, 4)}: {cause}" for cause, names in waiting.items()],
        "away": away_from(homes, decision.memory.routing)[:_MOST_LISTED],
        "spare_servers": {dc: servers for dc, servers in spare.items() if servers > 0},
    }
    if spot := [key for key in states if _is_spot(situation, key)]:
        units = {name: _without_spot(decision, name) for name in decision.totals}
        progress["spot_servers"] = {key: states[key].desired for key in spot if states[key].desired}
        progress["needs_spot"] = [name for name, (needed, ready, _) in units.items() if ready < needed]
    return progress


def after_pause(last: Payload, unrestored: Mapping[str, str | None]) -> Payload:
    """The progress once the handback has ended in its pause. `unrestored` has each such scaler's fault, if any."""
    waiting = [
        f"{dc}: putting back the floor that its autoscaler had" + (f" fails: {fault}" if fault else "")
        for dc, fault in list(unrestored.items())[:_MOST_LISTED]
    ]
    return last | {"settled": True, "done": not waiting, "waiting": waiting}


def is_pinned_empty(config: Problem, overrides: Overrides, name: str) -> bool:
    keys = [key for key in config.sizes.get(name, [name]) if config.all_pools[key].limit or key in overrides.pinned]
    return bool(keys) and all(overrides.pinned.get(key) == 0 for key in keys)


def _still_on_spot(decision: Decision, name: str) -> str | None:
    """Once vsps has left, nothing falls back from spot. So other servers must carry the traffic, up to their limits."""
    needed, ready, most = _without_spot(decision, name)
    if ready >= min(needed, most):
        return None
    return f"servers that are not spot do not carry its traffic yet; {_why(decision, name, Reason.BOOTING)}"


def _datacenters_wait(decision: Decision) -> Iterator[tuple[str, str]]:
    seen, memory = decision.situation.observation, decision.memory
    for name, dc in decision.situation.believed.datacenters.items():
        if not dc.limit:
            continue
        keys = decision.situation.fleet.sizes.get(name, [name])
        if name in seen.overrides.drained or is_pinned_empty(decision.situation.config, seen.overrides, name):
            yield name, "it is drained, or pinned at no servers"
        elif name in seen.out_of_service:
            yield name, _with_cause(decision, name, Reason.UNHEALTHY)
        elif name in seen.silent_datacenters:
            yield name, MEANINGS[Reason.STATE_UNKNOWN]
        elif not decision.ready[name] and (name not in decision.totals or decision.totals[name].wanted):
            yield name, _why(decision, name, Reason.BOOTING)
        elif name in decision.totals and (cause := _still_on_spot(decision, name)):
            yield name, cause
        elif memory.basis and name in memory.basis.overloaded and any(memory.datacenters[k].pending for k in keys):
            # The pause would call off the growth that it needs.
            yield name, MEANINGS[Reason.AWAITING_SCALER]


def _clients_wait(decision: Decision, homes: Mapping[str, list[str]]) -> Iterator[tuple[str, str]]:
    situation, memory = decision.situation, decision.memory
    goal, away = memory.plans.target.routing if memory.plans.target else {}, set(away_from(homes, memory.routing))
    for client, (home, *_) in homes.items():
        route = memory.routes.get(client)
        full = 0 < situation.limits[home].limit <= min(decision.target.servers[home], decision.ready[home])
        spills = full and route and same_weights(route.action.weights, goal.get(client, UNKNOWN))
        if client in away and client in situation.observation.stale_clients:
            yield client, MEANINGS[Reason.STALE_DEMAND]
        elif client in away and not spills:
            yield client, f"on its way to {home}; {_why(decision, home, Reason.MOVE)}"
        elif route is None or route.pending:
            yield client, MEANINGS[Reason.ROUTE_UNAPPLIED]
        elif route.draining and client not in away:
            yield client, MEANINGS[Reason.DRAINING]


def _why(decision: Decision, dc: str, otherwise: Reason) -> str:
    """The last of its holds is the most unusual one."""
    keys = [key for key in decision.situation.fleet.sizes.get(dc, [dc]) if not _is_spot(decision.situation, key)]
    holds = [(key, hold.reason) for hold in decision.holds for key in keys if hold.datacenter == key]
    obstacles = [(key, reason) for key, reason in holds if reason not in _NO_OBSTACLES]
    key, reason = obstacles[-1] if obstacles else (dc, otherwise)
    return f"in {key}, " * (key != dc) + _with_cause(decision, key, reason)


def _with_cause(decision: Decision, dc: str, reason: Reason) -> str:
    state = decision.situation.observation.all_states.get(dc)
    return MEANINGS[reason] + (f" ({state.cause})" if state and state.cause else "")
