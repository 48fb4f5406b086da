"""The problem that a preview solves, and the fleet that it is compared with."""

from dataclasses import dataclass, field
from pathlib import Path

from vsps.adapters.errors import OutsideError
from vsps.cli.terminal import note
from vsps.inputs.config.doubts import remarks
from vsps.inputs.config.load import load_config
from vsps.model.problem import Problem
from vsps.model.weights import Routing
from vsps.model.wording import some


@dataclass(frozen=True)
class PreviewInput:
    problem: Problem
    # Only the datacenters whose count is known.
    servers_now: dict[str, int]
    percentile: float | None
    # Only the clients whose route the broker holds.
    routing_now: Routing = field(default_factory=dict)


def read_preview_input(path: Path, live_wait_seconds: float | None) -> PreviewInput:
    config = load_config(path, needs_demand=live_wait_seconds is None)
    stated = config.problem()
    for remark in remarks(config):
        note(remark)
    if live_wait_seconds is None:
        servers = {dc.name: dc.servers for dc in config.datacenters if dc.servers is not None}
        return PreviewInput(stated, servers, config.sla.percentile)

    import asyncio
    import logging

    from vsps.service.runtime import logs
    from vsps.tools.live import read_live

    logs.configure(logging.WARNING)
    note(f"Listening to the broker for up to {live_wait_seconds:g} s.", "dim")
    problem, seen = asyncio.run(read_live(config, live_wait_seconds))
    unknown = [
        c.name
        for c in config.clients
        if c.name in seen.stale_clients and c.demand is None and not seen.demand_rps[c.name]
    ]
    if unknown:
        raise OutsideError(f"no demand was heard for {some(unknown)}, and the config gives none; try a longer --wait")
    if seen.stale_clients:
        note(f"warning: no current demand for {some(sorted(seen.stale_clients))}; using the last value or the config's")
    if seen.silent_datacenters:
        note(f"warning: no current state for {some(sorted(seen.silent_datacenters))}")
    if seen.out_of_service:
        note(f"warning: left out as unhealthy or draining: {some(sorted(seen.out_of_service))}")
    servers = {dc: state.desired for dc, state in seen.states.items()}
    routing = {client: route.weights for client, route in (seen.delivery.watched or {}).items()}
    return PreviewInput(problem, servers, config.sla.percentile, routing)
