"""Says in sentences why a plan gives a datacenter its servers, or a client its routes."""

from typing import NamedTuple

from vsps.model.bill import datacenter_bill
from vsps.model.plan import Plan, load_and_reach, plan_for
from vsps.model.problem import Problem
from vsps.model.wording import some

_MOST_LISTED = 12


class _Move(NamedTuple):
    """What a move changes: money an hour, and the reserved servers in use."""

    on_demand: float
    traffic: float
    reserved_taken: int
    reserved_left: int

    @property
    def cost(self) -> float:
        return self.on_demand + self.traffic

    def __str__(self) -> str:
        why = [f"servers {self.on_demand:+,.3f}, traffic {self.traffic:+,.3f}"] if self.traffic else []
        if self.reserved_taken:
            why.append(f"it would use {self.reserved_taken} reserved servers that are paid for already")
        if self.reserved_left:
            why.append(f"{self.reserved_left} reserved servers that it leaves would still be paid for")
        return f"{self.cost:+,.3f} an hour" + (f" ({'; '.join(why)})" if why else "")


def rate(rps: float) -> str:
    """Whole req/s, unless that would show a small rate as none."""
    return f"{rps:,.0f}" if rps >= 100 else f"{rps:.3g}"


def explain(problem: Problem, plan: Plan, name: str) -> list[str]:
    """A name can be both a datacenter's and a client's. Empty if it is neither."""
    lines = _datacenter(problem, plan, name) if name in problem.datacenters else []
    if name in problem.demand_rps:
        lines += [""] * bool(lines) + _client(problem, plan, name)
    return lines


def _datacenter(problem: Problem, plan: Plan, name: str) -> list[str]:
    dc, servers = problem.datacenters[name], plan.servers[name]
    served = {client: split[name] for client, split in plan.routes.items() if split.get(name)}
    bill = datacenter_bill(problem, name, servers, plan.routes)
    lines = [f"Datacenter {name}: {servers} servers, at {bill.total:,.3f} an hour."]
    if bill.reserved or bill.traffic:
        lines.append(
            f"That is {bill.reserved:,.3f} reserved, {bill.on_demand:,.3f} on demand and {bill.traffic:,.3f} traffic."
        )
    if reserved := dc.reserved.servers:
        lines.append(
            f"It uses {min(servers, reserved)} of its {reserved} reserved servers, which are paid for in any case. "
            f"Each server beyond them costs {dc.cost_per_hour:,.3f} an hour."
        )
    needed = 0
    if served:
        needed, reasons = _sizing(problem, plan, name, served)
        lines += reasons
    else:
        lines.append(_why_idle(problem, plan, name))
    if servers > max(needed, dc.min_servers) and plan.failover:
        needs = {lost: plan_for(problem, after.routes).servers[name] for lost, after in plan.failover.items()}
        lines.append(f"{servers - needed} are spare, for the loss of {max(needs, key=needs.__getitem__)}.")
    elif servers > needed:
        lines.append(f"Its minimum or its pin holds it at {servers}.")
    if servers and servers == dc.limit:
        lines.append("It is at its limit.")
    return [lines[0], *(f"  {line}" for line in lines[1:])]


def _sizing(problem: Problem, plan: Plan, name: str, served: dict[str, float]) -> tuple[int, list[str]]:
    load, by_distance = sum(served.values()), sorted(served, key=lambda client: -problem.rtt_ms[client][name])
    farthest, reach = by_distance[0], problem.rtt_ms[by_distance[0]][name]
    needed = problem.servers_for(name, load, reach)
    largest = sorted(served, key=served.__getitem__, reverse=True)
    lines = [
        f"It serves {rate(load)} req/s: {some([f'{c} ({rate(served[c])})' for c in largest], 5)}.",
        f"{farthest} sets its reach: {reach:g} ms away, which leaves {problem.sla_ms - reach:.4g} ms "
        f"of the {problem.sla_ms:g} ms SLA for the datacenter.",
        f"Within that, {needed} servers carry {rate(problem.capacity_rps(name, needed, reach))} req/s, "
        f"and {needed - 1} only {rate(problem.capacity_rps(name, needed - 1, reach))}.",
    ]
    if len(served) > 1:
        nearer = problem.rtt_ms[by_distance[1]][name]
        if saved := needed - problem.servers_for(name, load, nearer):
            lines.append(
                f"At the next client's reach ({by_distance[1]}, {nearer:g} ms), the same load would need {saved} fewer."
            )
    return needed, lines


def _why_idle(problem: Problem, plan: Plan, name: str) -> str:
    if not problem.datacenters[name].limit:
        return "It may run no servers: its maximum is 0, or it is lost, draining or unknown."
    load, reach = load_and_reach(problem, plan.routes)
    changes = {
        client: change
        for client, usable in problem.usable.items()
        if name in usable
        and plan.routes.get(client)
        and (change := _move_cost(problem, plan, load, reach, client, name)) is not None
    }
    if not changes:
        return "It has no traffic: no client that may use it has demand that it could serve whole within the SLA."
    best = min(changes, key=lambda client: changes[client].cost)
    return f"It has no traffic. Moving {best} here, the best fit, changes the cost by {changes[best]}."


def _move_cost(
    problem: Problem, plan: Plan, load: dict[str, float], reach: dict[str, float], client: str, to: str
) -> _Move | None:
    """The change in cost if all of a client's traffic moves there and no reach shortens. None if it would not fit."""
    split = plan.routes[client]
    after = {dc: (load[dc] - rps, reach[dc]) for dc, rps in split.items()}
    after[to] = load.get(to, 0.0) + sum(split.values()), max(reach.get(to, 0.0), problem.rtt_ms[client][to])
    on_demand, reserved = 0.0, {}
    for name, (rps, ms) in after.items():
        dc = problem.datacenters[name]
        before = max(problem.servers_for(name, load.get(name, 0.0), reach.get(name, 0.0)), dc.min_servers)
        servers = max(problem.servers_for(name, rps, ms), dc.min_servers)
        if servers > dc.limit:
            return None
        on_demand += dc.on_demand_cost(servers) - dc.on_demand_cost(before)
        reserved[name] = min(servers, dc.reserved.servers) - min(before, dc.reserved.servers)
    there = problem.traffic_cost(client, to)
    traffic = sum(rps * (there - problem.traffic_cost(client, dc)) for dc, rps in split.items())
    taken = reserved.pop(to)
    return _Move(on_demand, traffic, taken, -sum(reserved.values()))


def _client(problem: Problem, plan: Plan, client: str) -> list[str]:
    demand, split = problem.demand_rps[client], plan.routes.get(client, {})
    load, reach = load_and_reach(problem, plan.routes)
    lines = [f"Client {client}: {rate(demand)} req/s."]
    if client in plan.unserved:
        lines.append(
            f"  {rate(plan.unserved[client])} req/s are unserved: {plan.unserved_reasons.get(client, 'no room')}."
        )
    by_distance = sorted(problem.rtt_ms.get(client, {}).items(), key=lambda pair: (pair[0] not in split, pair[1]))
    # List only one datacenter that is too far for the SLA: the same holds for all beyond it.
    listed = min(_MOST_LISTED, 1 + sum(rtt < problem.sla_ms for _, rtt in by_distance))
    for dc, rtt in by_distance[:listed]:
        if dc in split:
            response = problem.response_ms(dc, plan.servers[dc], load[dc], rtt)
            verdict = f"takes {split[dc] / demand:.0%}, with a response in {response:.1f} ms"
            verdict += "; this client sets its reach" if rtt == reach[dc] else ""
            if traffic := split[dc] * problem.traffic_cost(client, dc):
                verdict += f"; that traffic costs {traffic:,.3f} an hour"
        elif dc not in problem.allowed[client]:
            verdict = "not allowed by `only`"
        elif dc not in problem.usable[client]:
            verdict = "too far for the SLA" if problem.datacenters[dc].limit else "may run no servers"
        elif not split:
            verdict = "could serve it"
        elif (change := _move_cost(problem, plan, load, reach, client, dc)) is None:
            verdict = "has no room for all of it within its limit"
        else:
            verdict = f"moving all of it there would change the cost by {change}"
        lines.append(f"  {dc} ({rtt:g} ms): {verdict}.")
    return lines + [f"  ... and {len(by_distance) - listed} farther datacenters."] * (len(by_distance) > listed)
