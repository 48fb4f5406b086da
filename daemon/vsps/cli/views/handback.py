"""A handback in the terminal: before, during and after."""

import time

from vsps.cli.preview_input import PreviewInput
from vsps.cli.terminal import console, money, note, number, table
from vsps.cli.views.status import clock, handback_line
from vsps.inputs.payloads import Payload
from vsps.model.bill import bill_of
from vsps.model.weights import routing_of, same_weights
from vsps.model.wording import some, split_text
from vsps.service.status.handback import away_from, homes_in
from vsps.tools.handback import preview

_MOST_LISTED = 50


def show_preview(given: PreviewInput) -> None:
    out, problem, plan = console(), given.problem, preview(given.problem)
    rows = table("Datacenter", "Now", "Needs", "To add")
    counts = plan.counts
    for name in problem.all_pools:
        now, needs = given.servers_now.get(name), counts[name]
        rows.add_row(name, number(now), number(needs), number(None if now is None else max(needs - now, 0)))
    out.print(rows)
    homes, routing = homes_in(problem), routing_of(plan.routes)
    known = {client: weights for client, weights in given.routing_now.items() if weights and client in routing}
    moving = [client for client, weights in known.items() if not same_weights(routing[client], weights)]
    unknown = [client for client in routing if client not in known]
    rest = f" The present route of {len(unknown)} more is not known." if unknown else ""
    out.print(f"\nOf {len(routing)} clients with demand, {len(moving)} would move.{rest}", style="bold")
    for client in sorted([*moving, *unknown], key=problem.demand_rps.__getitem__, reverse=True)[:_MOST_LISTED]:
        before = f"from {split_text(known[client])} " if client in known else ""
        out.print(f"  {client}: {before}to {split_text(routing[client])}")
    if away := away_from(homes, routing):
        out.print(f"The limits of their nearest datacenters keep some traffic away: {some(away)}.", style="yellow")
    cost = bill_of(problem, counts, plan.routes).total
    out.print(f"\nNearest-DC routing costs {money(cost)} an hour at present demand, with no headroom.")
    out.print("A handback removes no server, and ends in a pause. Nothing was changed.", style="dim")


class Progress:
    """A line for each change, so that a log of it reads as well as a terminal."""

    def __init__(self) -> None:
        self._shown = ""

    def show(self, progress: Payload | None) -> None:
        line = handback_line(progress) if progress else "Waiting for word from the daemon that acts."
        if line != self._shown:
            self._shown = line
            note(f"{clock(time.time())} {line}", "")


def outcome(progress: Payload | None) -> list[str]:
    lines = ["Handed back: traffic goes to the nearest datacenters, each has a server, and vsps is paused."]
    if progress and progress["away"]:
        lines.append(f"Their nearest datacenter is at its limit, so some traffic stays away: {some(progress['away'])}.")
    if progress and (spare := progress["spare_servers"]):
        lines.append(f"Servers that are spare now: {some([f'{count} in {dc}' for dc, count in spare.items()])}.")
    if progress and (spot := progress.get("spot_servers")):
        left = some([f"{count} in {key}" for key, count in spot.items()])
        lines.append(f"Spot servers that stay ordered, and billed while they run, until you remove them: {left}.")
    if progress and (needy := progress.get("needs_spot")):
        lines.append(f"Their other servers are at their limits, so these still need spot: {some(needy)}.")
    lines.append(
        "vsps no longer scales or fails over. See that your own autoscaler runs, and then stop vsps; or `vsps resume`."
    )
    return lines
