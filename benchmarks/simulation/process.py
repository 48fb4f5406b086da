"""One life of one replica: the real `Replica`, with fakes for all that is outside it."""

import asyncio
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simulation.belief import Belief
from simulation.broker import Link
from simulation.capacity import Shares
from simulation.judge import Writer
from simulation.scenario import Scenario
from simulation.systems import Line, Lock, Router, Scaler, same_shares
from simulation.told import Body, Told
from simulation.work import ERROR, Job, Solver
from simulation.world import World
from vsps.adapters.errors import OutsideError
from vsps.adapters.store import Store
from vsps.control.actions import Route
from vsps.control.estimate.demand.seasonal import Peaks
from vsps.control.estimate.situation import Situation
from vsps.control.observe.observation import Observation
from vsps.control.observe.overrides import Override
from vsps.control.step import Decision
from vsps.inputs import payloads
from vsps.inputs.config.schema import Config
from vsps.service.ingest.inbox import Inbox
from vsps.service.outside import Outside
from vsps.service.replica import Replica
from vsps.service.runtime.schedule import Work
from vsps.service.status.metrics import Metrics
from vsps.service.systems import Systems


class _Disk(Store):
    def __init__(self, path: Path, works: Callable[[], bool]) -> None:
        super().__init__(path)
        self._works = works

    def save(self, state: Mapping[str, Any], peaks: Peaks, decisions: Sequence[Mapping[str, Any]]) -> list[int]:
        if not self._works():
            raise OutsideError("the disk is full")
        return super().save(state, peaks, decisions)


@dataclass
class Orders:
    """The overrides given on one machine: those that no daemon has taken yet, and those that one said it had saved."""

    waiting: list[tuple[str, Body]] = field(default_factory=list)
    saved: list[tuple[str, Body]] = field(default_factory=list)


class Process(Outside):
    def __init__(self, world: World, name: str, state_dir: Path, orders: Orders) -> None:
        self._world, self._stage, self.name, self._state_dir = world, world.stage, name, state_dir
        self.clock, self._loading, self._crashed = world.stage.clock, world.scenario, False
        self._told, self._stop = Told(world.stage, world.scenario), asyncio.Event()
        lock = Lock(self._line(f"lock of {name}"), world.lease, name, self._told)
        self._lock = lock if world.scenario.replicas > 1 else None
        self._orders, self._collecting = orders, set[asyncio.Task[None]]()
        # It answers for these whatever its state file holds.
        for key, body in orders.saved:
            self._told.order(key, body)
        self._writer = Writer(name, self._told, self.leads, self._planned, self._decided)
        self._replica = Replica(world.scenario.config(state_dir), self, dry_run=False)
        self._listen_to_decisions()
        self._listen_to_handbacks()
        self.ended = asyncio.create_task(self._live())

    def leads(self) -> bool:
        return self._lock is None or self._lock.held()

    def reload(self) -> None:
        def load() -> Config:
            self._loading = self._world.scenario
            return self._loading.config(self._state_dir)

        self._replica.request_reload(load)

    def collect_orders(self) -> None:
        if not self._stop.is_set():
            self._collecting.add(task := asyncio.create_task(self._collect()))
            task.add_done_callback(self._collecting.discard)

    async def _collect(self) -> None:
        if not (taken := list(self._orders.waiting)):
            return
        for key, body in taken:
            self._told.order(key, body, in_person=True)
        if await self._replica.obey([payloads.override(key, body, 0.0) for key, body in taken]):
            self._orders.saved += taken
            self._orders.waiting[:] = [each for each in self._orders.waiting if each not in taken]

    def stop(self) -> None:
        self._stop.set()

    def crash(self) -> None:
        """Its tasks still unwind, but nothing that they do gets out."""
        self._crashed = True
        self.link.cut()
        self._stop.set()

    def _listen_to_decisions(self) -> None:
        controller = self._replica._controller
        assess, adopt, fail_over = controller.assess, controller.adopt, controller.fail_over
        undecided: list[Situation] = []

        def decided() -> None:
            if undecided:
                first = self._world.first
                self._world.judge.believes(self._writer, Belief.of(undecided.pop(), first.measures, first.reports_load))

        def assessing(seen: Observation) -> Situation:
            undecided[:] = [assess(seen)]
            return undecided[0]

        def adopting(decision: Decision) -> None:
            adopt(decision)
            decided()

        def failing_over(seen: Observation) -> list[Route] | None:
            """It rests on the newest estimates, also those of a cycle that was given up."""
            if routes := fail_over(seen):
                decided()
            return routes

        vars(controller).update(assess=assessing, adopt=adopting, fail_over=failing_over)

    def _listen_to_handbacks(self) -> None:
        inbox = self._replica._inbox
        take_local = inbox.take_local

        def taking(override: Override) -> bool:
            """An override that nobody has told it is its own: the pause at the end of a handback, or that end."""
            known = self._told.news.reports.get(f"override/{override.key}")
            if override.kind in ("pause", "handback") and not (known and known["ts"] >= override.issued):
                if override.kind == "pause":
                    self._world.judge.handed_back(self._writer)
                self._told.order(override.key, payloads.override_payload(override), in_person=True)
            return take_local(override)

        vars(inbox).update(take_local=taking)

    async def _live(self) -> None:
        self._stage.note(f"{self.name} starts")
        self._started_at = self.clock.unix()
        try:
            await self._collect()
            async with self._replica.running(self._stop):
                await self._stop.wait()
        except Exception:
            self._stage.fail(ERROR, traceback.format_exc())
        self._crashed = True
        for family in self._replica.metrics.refusals.collect():
            self._stage.counts["refusals"] += int(sum(s.value for s in family.samples if s.name.endswith("_total")))

    def _line(self, system: str) -> Line:
        return Line(self._stage, system, self._dial)

    def _dial(self) -> None:
        # The daemon blames any exception inside a call on that system, so one of its own would go unnoticed.
        for fault in self._replica.board.faults.values():
            if fault.startswith("unexpected"):
                self._stage.fail(ERROR, fault)
        if self._crashed:
            raise OutsideError("the process is gone", retry=False)

    def _last_route(self, client: str) -> Body | None:
        for decision in reversed(self._replica.board.decisions):
            for action in decision["actions"] if decision["acted"] else ():
                if action.get("client") == client and action["reason"] != "resend":
                    return dict(action)
        return None

    def _planned(self, client: str, shares: Shares) -> bool:
        last, memory = self._last_route(client), self._replica._controller.memory
        # A step from before a restart is just the standing route. If a panic keeps it, it is judged as a panic's.
        if memory.basis and memory.basis.panic and last and last["seq"] < 1000 * self._started_at:
            return False
        return last is not None and last["reason"] in ("move", "recovery") and same_shares(last["weights"], shares)

    def _decided(self, client: str) -> int:
        last = self._last_route(client)
        return last["seq"] if last else 0

    def broker(self, config: Config, inbox: Inbox) -> Link:
        self.link = Link(self._stage, self._world.broker, self._world.judge, self._writer, inbox)
        return self.link

    def systems(self, config: Config) -> Systems:
        """The replica asks for these at the moment that it adopts a config."""
        world, writer = self._world, self._writer
        scenario: Scenario = self._loading
        self._told.config(scenario)
        self._stage.note(f"{self.name} loads its config")
        managed = {key: site for key, site in scenario.all_sites.items() if site.has_scaler}
        return Systems(
            {
                key: Scaler(self._line(key), world.fleets[key], world.judge, writer, site.reports_launched)
                for key, site in managed.items()
            },
            [Router(name, self._line(name), world.balancers[name], world.judge, writer) for name in scenario.routers],
            None,
        )

    def lock(self, config: Config) -> Lock | None:
        return self._lock

    def store(self, config: Config) -> Store:
        disk = _Disk(self._state_dir / "state.sqlite3", lambda: not (self._crashed or self._stage.has("disk full")))
        self._told.state_file(disk.load().state)
        return disk

    def solver(self, metrics: Metrics) -> Solver:
        return Solver(self._stage)

    def job(self, name: str, work: Work, seconds: float) -> Job:
        async def cycle() -> None:
            self._told.cycle_begins()
            self._stage.note(f"{self.name} begins a cycle")
            await work()
            self._stage.counts["cycles"] += 1
            self._told.cycle_ends()

        return Job(self._stage, cycle if name == "fast" else work, seconds)
