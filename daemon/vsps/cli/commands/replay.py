"""The replay command."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from vsps.cli.options import ConfigPath, Json, not_negative, positive


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


class DecimalMark(StrEnum):
    POINT = "."
    COMMA = ","


def replay(
    config: ConfigPath,
    trace: Annotated[Path, typer.Argument(metavar="TRACE.csv", help="A time column, and req/s for each client.")],
    as_json: Json = False,
    timeline: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write each step of each datacenter.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a report with plots.")] = None,
    step_seconds: Annotated[float, typer.Option(callback=positive, help="The simulation's step.")] = 15,
    boot_seconds: Annotated[float, typer.Option(callback=not_negative, help="A simulated server's boot time.")] = 120,
    encoding: Annotated[str | None, typer.Option(help="For a trace in a legacy code page, such as cp1252.")] = None,
    decimal: Annotated[DecimalMark | None, typer.Option(help="The trace's decimal mark, if ambiguous.")] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="The trace's date order, if ambiguous.")] = None,
) -> None:
    """Run the controller over a demand trace in virtual time, beside an HPA and the clairvoyant floor."""
    from vsps.cli import replay_run
    from vsps.inputs.config.load import load_config
    from vsps.inputs.traces.read import read_trace
    from vsps.sim.replay.outcome import Timing

    loaded = load_config(config)
    demand = read_trace(trace, [client.name for client in loaded.clients], encoding, decimal, date_order)
    replay_run.check_outputs([config, trace], [timeline, report])
    replay_run.run(loaded, demand, Timing(step_seconds, boot_seconds), trace.name, as_json, timeline, report)
