"""A daemon's status in the terminal."""

import math
import time
from typing import Any

from rich.console import Group, RenderableType
from rich.text import Text

from vsps.cli.terminal import at_most, money, number, table
from vsps.cli.views import measured, pools
from vsps.cli.views.bill import has_parts, in_parts
from vsps.model.wording import against, duration, hold_groups, some, split_text

Json = dict[str, Any]


def clock(unix_time: float, pattern: str = "%H:%M:%S") -> str:
    return time.strftime(pattern, time.localtime(unix_time))


def _known(amount: float | None) -> str:
    return "unknown" if amount is None else money(amount)


def heading(status: Json) -> str:
    """Older daemons name no leader."""
    leader, mode = status.get("leader"), status["mode"]
    if mode == "dry-run":
        detail = "; nothing is changed, and this is what vsps would do"
    elif mode == "active" or "leader" not in status:
        detail = f", as {leader}" if leader else ""
    else:
        nobody = "NO LEADER is acting" if status["connected"] else "without the broker, the leader is unknown"
        detail = f"; {f'the leader is {leader}' if leader else nobody}"
        if any(cause.startswith("cannot lead") for cause in status.get("blocked", ())):
            detail += ". This replica CANNOT LEAD"
    return f"Service {status['service']}: {mode}{detail}. Times are in {time.strftime('%Z')}."


def cost_line(report: Json) -> str:
    cost = report["cost"]
    if cost["running"] is None:
        return "Cost an hour: unknown, since no datacenter has reported its state"
    scope = " without traffic" if "bill" in report and report["bill"]["running"]["traffic"] else ""
    ceiling = f" (ceiling {money(cost['ceiling'])}{scope})" if cost.get("ceiling") else ""
    line = f"Cost an hour: {money(cost['running'])} running{ceiling}, {money(cost['planned'])} planned"
    return line + (f", {money(cost['nearest'])} nearest-DC" if cost["nearest"] else "")


def saving_lines(report: Json) -> list[str]:
    cost, saving = report["cost"], report.get("saving", {})
    baseline = "nearest-DC" + " with the same pools" * any("pools" in dc for dc in report["datacenters"])
    lines = (
        [f"  The plan would cost {against(1 - cost['planned'] / cost['nearest'])} than {baseline}."]
        if cost["nearest"]
        else []
    )
    if saving.get("fleet_so_far") is not None:
        now = "" if saving["fleet_now"] is None else f", and now costs {against(saving['fleet_now'])}"
        lines.append(
            f"  The fleet has cost {against(saving['fleet_so_far'])} over the last {duration(saving['seconds'])}{now}."
        )
    return lines


def service_line(report: Json) -> list[Text]:
    """Older daemons do not report it."""
    if (service := report.get("service")) is None:
        return []
    measured, predicted = (
        "unknown" if ms is None else f"{ms:,.0f} ms" for ms in (service["measured_ms"], service["predicted_ms"])
    )
    predicted = "overload" if service["overloaded"] else predicted
    worst = service["measured_ms"] or (math.inf if service["overloaded"] else service["predicted_ms"] or 0.0)
    over = "over " * service.get("measured_at_least", False)
    line = f"Slowest client: measured {over}{measured}, predicted {predicted}; the SLA is {report['sla_ms']:g} ms"
    return [Text(line, "bold red" if worst > report["sla_ms"] else "bold")]


def bill_lines(report: Json) -> list[str]:
    """Older daemons report no bill."""
    bill = report.get("bill")
    if not bill or report["cost"]["running"] is None or not has_parts([bill["running"], bill["planned"]]):
        return []
    lines = [f"  Running: {in_parts(bill['running'])}", f"  Planned: {in_parts(bill['planned'])}"]
    lines = [line.replace("on demand", "on demand and spot") for line in lines] if report.get("spot") else lines
    if assumed := bill["assumed_routes"]:
        lines.append(f"  Clients with no known route, priced at their nearest running servers: {assumed}")
    return lines


def action_line(action: Json, acted: bool) -> str:
    if action["type"] == "scale":
        line = f"scale {action['datacenter']} {action['previous']} -> {action['servers']} ({action['reason']})"
    else:
        split = split_text(action["weights"])
        line = f"route {action['client']} -> {split} ({action['reason']})"
    if not acted:
        return f"would {line}"
    # Records of older versions have no stage.
    stage = ": ".join(filter(None, (action.get("stage"), action.get("refused_for"))))
    return f"{line} [{stage}]" if stage else line


def handback_line(progress: Json) -> str:
    if progress["done"]:
        return "Handback: done."
    share = f"{math.floor(100 * progress['home_share'] + 1e-6)}% of traffic is at its nearest datacenter"
    return " ".join([f"Handback: {share}.", *(f"{cause}." for cause in progress["waiting"])])


def override_line(order: Json) -> str:
    if order["kind"] == "expect":
        start, end = (clock(order[key], "%Y-%m-%d %H:%M:%S") for key in ("start", "until"))
        return (
            f"expect {order['rps']:,.10g} req/s from {order['client']}, {start} to {end} {clock(order['until'], '%Z')}"
        )
    words = [
        order["kind"],
        order["datacenter"],
        None if order["servers"] is None else f"at {order['servers']}",
    ]
    words.append(order["until"] and f"until {clock(order['until'], '%Y-%m-%d %H:%M:%S')}")
    return " ".join(word for word in words if word)


def render(status: Json, recent: int = 5) -> RenderableType:
    report = status["report"]
    if report is None:
        return Group(*(Text(fault, "bold red") for fault in _faults(status)), Text("Waiting for the first cycle."))
    parts: list[RenderableType] = []
    if panic := report.get("panic"):
        text = f"PANIC: the healthy datacenters cannot carry the traffic, so unhealthy ones keep some: {some(panic)}"
        parts.append(Text(text, "bold white on red"))
    parts += [*service_line(report), *(Text(warning, "bold red") for warning in _warnings(status))]
    gap = [] if report["gap"] is None else [f"  The plan is at most {at_most(report['gap'])} above the cheapest."]
    most_rps = report.get("service", {}).get("capacity_rps")
    capacity = f", capacity {'unknown' if most_rps is None else number(most_rps)}"
    demand, believed = number(report["demand_rps"]), number(report.get("believed_rps", report["demand_rps"]))
    doubt = "" if believed == demand else f" ({believed} believed)"
    parts.append(Text(f"Demand {demand} req/s{doubt}{capacity}, headroom {report['headroom']:.0%}"))
    parts += measured.verdict(report)
    parts += [Text(cost_line(report), "bold"), *map(Text, [*bill_lines(report), *saving_lines(report), *gap])]
    parts += pools.spot_lines(report)
    acting = status["mode"] == "active"
    holds: dict[str | None, list[str]] = {}
    for hold in report["holds"]:
        left = f" ({duration(hold['seconds_left'])})" if hold.get("seconds_left") else ""
        holds.setdefault(hold["datacenter"], []).append(hold["reason"].replace("_", " ") + left)
    optional = [key for key in ("Floor", "Reserved") if any(dc.get(key.lower()) for dc in report["datacenters"])]
    rows = table(
        "Datacenter",
        "Ready",
        "Desired",
        "Planned",
        *optional,
        "Req/s",
        "Margin ms",
        " Waiting for" if acting else " Would wait for",
    )
    for dc in report["datacenters"]:
        late = dc["overloaded"] or (dc["margin_ms"] or 0) < 0
        margin = Text("overload" if dc["overloaded"] else number(dc["margin_ms"], 1), "red" if late else "")
        counts = (number(dc[key]) for key in ("ready", "desired", "planned", *map(str.lower, optional), "load_rps"))
        waiting = pools.waiting_for(dc, holds.get(dc["name"], []), acting)
        rows.add_row(dc["name"], *counts, margin, waiting, style=None if dc["desired"] else "dim")
    parts += [rows, *pools.pool_table(report, holds, acting), *measured.comparison(report)]
    # What the table has no row or no room for.
    others = (hold for hold in report["holds"] if hold["datacenter"] is None or hold.get("detail"))
    parts += [
        Text(f"{'Held' if acting else 'Would be held'}, {names}: {text}") for _, names, text in hold_groups(others)
    ]
    lines = [
        f"{clock(d['time'])} {action_line(action, d['acted'])}" for d in status["decisions"] for action in d["actions"]
    ]
    return Group(*parts, *(Text(line, "cyan") for line in lines[:recent]))


def _faults(status: Json) -> list[str]:
    """Older daemons say nothing of what is blocked, or of what still acts."""
    blocked = [cause[0].upper() + cause[1:] for cause in status.get("blocked", ())]
    faults = [f"{name}: {fault}" for name, fault in status["faults"].items() if not any(fault in b for b in blocked)]
    lines = [status["connected"] is False and "Not connected to the broker", *blocked, *faults, status.get("acting")]
    return [line for line in lines if line] + [f"Warning: {text}" for text in status.get("warnings", ())]


def _warnings(status: Json) -> list[str]:
    report, warnings = status["report"], _faults(status)
    warnings += measured.failures(report)
    if not status["healthy"]:
        warnings.append(f"No cycle has finished for {status['age_seconds']:.0f} s")
    if report["unserved_rps"]:
        short = [client["name"] for client in report["clients"] if client["unserved_rps"]]
        warnings.append(f"{number(report['unserved_rps'], 1)} req/s cannot be served within the SLA: {some(short)}")
    if report["unapplied_routes"]:
        waiting = [f"{c['name']} ({c['stage']})" for c in report["clients"] if c.get("stage") in ("decided", "sent")]
        warnings.append(f"Routes not applied yet, so traffic may follow the old ones: {some(waiting)}")
    for kind, label in (("clients", "demand"), ("datacenters", "state")):
        if report["stale"][kind]:
            warnings.append(f"No current {label}: {some(report['stale'][kind])}")
    warnings += [f"Override: {override_line(order)}" for order in report["overrides"]]
    return warnings + ([handback_line(status["handback"])] if status.get("handback") else [])


def history(decisions: list[Json]) -> RenderableType:
    """Oldest first, so that the newest is next to the prompt."""
    lines = []
    for decision in reversed(decisions):
        cost, acted = decision["cost"], decision["acted"]
        origin = (
            "keeps the routes that were found"
            if decision["solver"] == "running"
            else f"is from the solver {decision['solver']}"
        )
        heading = (
            f"cost an hour: {_known(cost['running'])} running, {_known(cost['planned'])} planned; the plan {origin}"
        )
        lines.append(Text(f"{clock(decision['time'], '%Y-%m-%d %H:%M:%S %Z')}  {heading}", "bold"))
        lines += [Text(f"  {action_line(action, acted)}: {action['text']}") for action in decision["actions"]]
        lines += [Text(f"  ... and {decision['more_routes']} more routes")] if decision["more_routes"] else []
        held = hold_groups(decision["holds"], decision.get("more_holds"))
        lines += [Text(f"  {'hold' if acted else 'would hold'} {names}: {text}", "dim") for _, names, text in held]
    return Group(*lines) if lines else Text("No decisions yet.")
