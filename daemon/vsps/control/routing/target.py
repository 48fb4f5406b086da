"""The weights to move towards: the target's, completed for every client, with detours around deadlocks."""

from vsps.control.observe.situation import Outlook
from vsps.control.routing.draining import Burden, heavier_in, same_weights, widest
from vsps.control.routing.rounding import rounded
from vsps.model.plan import Plan, Routes, weights_of


def goal_weights(outlook: Outlook, target: Plan, current: Routes) -> Routes:
    goal = weights_of(target.routes)
    seen, planning = outlook.observation, outlook.planning
    for client, usable in planning.usable.items():
        now = current.get(client)
        keepable = now is not None and all(dc in usable for dc in now)
        if now and keepable and client in seen.stale_clients:
            # How much traffic would move is unknown.
            goal[client] = now
        elif client not in goal:
            # Idle or wholly unserved: it still needs somewhere to go.
            running = [dc for dc in usable if target.servers[dc]]
            if now and keepable and all(dc in running for dc in now):
                goal[client] = now
            elif running:
                goal[client] = {running[0]: 1.0}
            elif home := now or _last_resort(outlook, client):
                goal[client] = home
    if outlook.whole_weights:
        return rounded(planning, goal, {name: dc.limit for name, dc in planning.datacenters.items()})
    return goal


def _last_resort(outlook: Outlook, client: str) -> dict[str, float]:
    seen = outlook.observation
    healthy = (dc for dc in outlook.present.allowed[client] if dc in seen.states and seen.states[dc].healthy)
    return next(({dc: 1.0} for dc in healthy), {})


def with_detours(outlook: Outlook, goal: Routes, current: Routes) -> Routes:
    """Datacenters at their maximum that wait for each other to shed traffic would wait for ever.

    One of the moves between them is then sent to a third datacenter first, which frees room for the rest.
    """
    moving = [c for c in goal if c in current and not same_weights(goal[c], current[c])]
    if not moving:
        return goal
    planning, demand = outlook.planning, outlook.forecast.careful_rps
    both = Burden(outlook.present, goal | {c: widest(goal[c], current[c]) for c in moving}, demand)
    stuck = {dc for dc in both.load if both.servers(dc) > planning.datacenters[dc].limit}
    moves = [
        (client, source, to)
        for client in moving
        for source in heavier_in(current[client], goal[client])
        for to in heavier_in(goal[client], current[client])
    ]
    full = set(stuck)
    while freed := {source for _, source, to in moves if source in stuck and to not in stuck}:
        stuck -= freed
    for client, source, to in moves:
        if source in stuck and to in stuck:
            rps = demand[client] * (current[client][source] - goal[client].get(source, 0.0))
            for third, rtt in planning.usable[client].items():
                if third not in full and both.room_rps(third, planning.datacenters[third].limit, rtt) >= rps:
                    parked = dict(current[client])
                    parked[third] = parked.get(third, 0.0) + parked.pop(source) - goal[client].get(source, 0.0)
                    parked |= {source: goal[client][source]} if source in goal[client] else {}
                    return goal | {client: parked}
    return goal
