"""Plays one seed: an ordeal, steps with faults, and then calm, in which it has to come to rest and let go."""

import asyncio
import logging
import random
import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn
from unittest import mock

import structlog

from simulation.audit import excess_fleet
from simulation.farewell import hand_back, hold_a_sale
from simulation.faults import Faults
from simulation.hosts import Host
from simulation.ordeal import undergo
from simulation.pool_faults import PoolFaults
from simulation.scenario import draw, with_bill, with_pools, with_servers
from simulation.stage import Stage
from simulation.work import ERROR
from simulation.world import World

STEPS_A_SEED = 5000
RESTLESS = "no rest"
_FAULT_SHARE = 0.36
_STEP_SECONDS = 0.3
# At rest, the SLA is met by a fleet within its bound, and nothing is written for longer than any window in a scenario.
_REST_SECONDS = 65.0
# Headroom that the faults have raised can take over twenty minutes to fade, and the plan follows it down.
_DEADLINE_SECONDS = 1800.0
_MEMORY_DISK = Path("/dev/shm")


@dataclass(frozen=True)
class Outcome:
    seed: int
    counts: Counter[str]
    failure: str | None
    digest: int
    scenario: str
    events: list[str]


def play(
    seed: int, guard: bool = True, steps: int = STEPS_A_SEED, safeguards: bool = True, pools: bool = False
) -> Outcome:
    """With no steps, it plays only the ordeal."""
    stage = Stage(seed)
    scenario = with_bill(draw(stage.dice), random.Random(f"bill {seed}"))
    scenario = with_servers(scenario, random.Random(f"servers {seed}"))
    world = World(stage, with_pools(scenario, random.Random(f"pools {seed}")) if pools else scenario)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=_MEMORY_DISK if _MEMORY_DISK.is_dir() else None))
        # Retries draw their pauses from the global generator.
        stack.callback(random.setstate, random.getstate())
        random.seed(seed)
        stack.enter_context(_errors_fail(stage))
        if not guard:
            stack.enter_context(mock.patch("vsps.control.guard.Guard.refusal", return_value=None))
        if not safeguards:
            readings = "vsps.control.estimate.capacity.readings"
            stack.enter_context(mock.patch(f"{readings}.failed_share", return_value=None))
            stack.enter_context(mock.patch(f"{readings}.Reader._believable", return_value=True))
        with asyncio.Runner(debug=False, loop_factory=lambda: stage.loop) as runner:
            runner.run(_play(world, Path(folder), steps))
    return Outcome(seed, stage.counts, stage.failure, stage.digest, str(world.first), list(stage.events))


async def _play(world: World, folder: Path, steps: int) -> None:
    stage = world.stage
    hosts = [Host(world, name, folder / name) for name in "PQ"[: world.first.replicas]]
    faults = (PoolFaults if world.pools else Faults)(world, hosts)
    await undergo(world, faults)
    if steps:
        await _storm(stage, faults, steps)
        await _come_to_rest(world)
        for ending in (hold_a_sale, hand_back):
            if not stage.failure:
                await ending(world, hosts)
    for host in hosts:
        await host.shut_down()
    stage.counts["seconds"] = round(stage.loop.time())


async def _storm(stage: Stage, faults: Faults, steps: int) -> None:
    faults.begin()
    while stage.counts["steps"] < steps and not stage.failure:
        stage.counts["steps"] += 1
        if stage.dice.random() < _FAULT_SHARE:
            stage.counts["faults"] += 1
            faults.strike()
        await asyncio.sleep(stage.dice.uniform(0, 2 * _STEP_SECONDS))
    faults.end()


async def _come_to_rest(world: World) -> None:
    stage = world.stage
    began = missed_at = stage.now
    while not stage.failure and stage.now < max(missed_at, world.judge.last_change_at) + _REST_SECONDS:
        await asyncio.sleep(5)
        truth = world.truth()
        if miss := world.misses_sla() or excess_fleet(world.first, truth.desired, [truth]):
            missed_at = stage.now
        if stage.now > began + _DEADLINE_SECONDS:
            stage.fail(RESTLESS, miss or "the writes go on")


@contextmanager
def _errors_fail(stage: Stage) -> Iterator[None]:
    """Silences the log, and fails the run on a logged error or an exception that nobody caught."""

    def logged(logger: object, level: str, event: structlog.typing.EventDict) -> NoReturn:
        stage.fail(ERROR, f"the daemon logged {event}")
        raise structlog.DropEvent

    def uncaught(loop: object, context: dict[str, Any]) -> None:
        trace = traceback.format_exception(context["exception"]) if "exception" in context else []
        stage.fail(ERROR, "".join([context["message"], "\n", *trace]))

    before = structlog.get_config()
    structlog.configure([logged], structlog.make_filtering_bound_logger(logging.ERROR))
    stage.loop.set_exception_handler(uncaught)
    try:
        yield
    finally:
        structlog.configure(**before)
