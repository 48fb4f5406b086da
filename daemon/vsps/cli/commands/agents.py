"""Commands that measure the real system: RTTs, and one server's capacity."""

from pathlib import Path
from typing import Annotated

import typer

from vsps.adapters.errors import OutsideError
from vsps.cli.options import ConfigPath, positive
from vsps.cli.terminal import FAILURE, note, print_json, writing
from vsps.inputs.errors import InputError, quoted, suggestion


def probe(
    config: ConfigPath,
    client: Annotated[str, typer.Argument(help="The client region that this machine is in.", show_default=False)],
    interval: Annotated[float, typer.Option(metavar="SECONDS", callback=positive, help="Between rounds.")] = 10,
    once: Annotated[bool, typer.Option("--once", help="Publish one round, print it, and stop.")] = False,
) -> None:
    """Measure the RTT to each datacenter's `probe_address` by TCP connect, and publish it."""
    import asyncio

    from vsps.adapters.clients.mqtt import Link
    from vsps.inputs.config.load import load_config
    from vsps.service.runtime import logs
    from vsps.service.runtime.broker_address import running_broker
    from vsps.service.runtime.tasks import until_signalled
    from vsps.tools.probe import Probe

    loaded = load_config(config)
    clients = [entry.name for entry in loaded.clients]
    if client not in clients:
        raise InputError(f"{config}: has no client {quoted(client)}{suggestion(client, clients)}")
    targets = {dc.name: dc.probe_address for dc in loaded.datacenters if dc.probe_address}
    if not targets:
        raise InputError(f"{config}: no datacenter has a probe_address (HOST:PORT) to connect to")
    logs.configure()
    agent = Probe(client, targets)
    if once and not loaded.has_broker:
        rtts = asyncio.run(agent.measure())
    else:
        link = Link(asyncio.run(running_broker(loaded)), loaded.mqtt, loaded.service)
        if not once:
            asyncio.run(until_signalled(agent.run(link, interval)))
            return
        rtts = asyncio.run(agent.once(link))
    print_json(rtts)
    raise typer.Exit(FAILURE if len(rtts) < len(targets) else 0)


def profile(
    url: Annotated[str, typer.Argument(help="One server of yours that takes no other traffic.", show_default=False)],
    max_rps: Annotated[float, typer.Option(min=1, max=10_000, callback=positive, help="The last step's rate.")] = 100,
    steps: Annotated[int, typer.Option(min=1, max=100, help="Equal steps up to that rate.")] = 10,
    step_seconds: Annotated[float, typer.Option(max=600, callback=positive, help="The length of each.")] = 10,
    max_ms: Annotated[float, typer.Option(max=60_000, callback=positive, help="Stop at this response time.")] = 1000,
    percentile: Annotated[
        float | None, typer.Option(min=1, max=99.99, callback=positive, help="Instead of the mean.")
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the model here.")] = None,
) -> None:
    """Step up an open-loop load of GET requests on one server, and print a capacity model to paste."""
    import asyncio

    from vsps.inputs.fields import check_url
    from vsps.tools.profiling import Bounds, Measurement, network_ms, rising_points, step_up

    try:
        check_url(url, ("http", "https"))
    except ValueError as error:
        raise InputError(f"URL: {error}") from None
    bounds = Bounds(max_rps, steps, step_seconds, max_ms, percentile)
    note(f"Sending up to {max_rps:g} req/s, in {steps} steps of {step_seconds:g} s.", "bold")

    async def measure() -> list[Measurement]:
        good = []
        async for step in step_up(url, bounds, await network_ms(url)):
            note(f"{step.rps:10.1f} req/s  {f'stopped: {step.stop}' if step.stop else f'{step.ms:.2f} ms'}", "")
            good += [] if step.stop else [step]
        return good

    if not (good := asyncio.run(measure())):
        raise OutsideError("not even the first step could be measured")
    if len(good) == steps:
        note("The server coped with every step, and the model treats the last as its limit; try a higher --max-rps.")
    measure_name = "mean" if percentile is None else f"percentile {percentile:g}"
    model = f"capacity: {{model: profile, points: {rising_points(good)}}}  # {measure_name}"
    print(model)
    if output:
        with writing(output):
            output.write_text(f"{model}\n")
