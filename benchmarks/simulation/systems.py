"""Scalers, routers and a lock. They keep the adapters' contracts, over calls that lag, hang and fail."""

import asyncio
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from simulation.capacity import Shares
from simulation.datacenter import Datacenter
from simulation.judge import UNSAFE, Judge, Writer
from simulation.ledger import Ledger
from simulation.scenario import LEASE_SECONDS
from simulation.stage import Stage
from simulation.told import Count, Told
from vsps.adapters.contracts import Permit, RoutePermit, Synced
from vsps.adapters.errors import OutsideError
from vsps.control.observe.observation import FleetState
from vsps.model import problem
from vsps.model.weights import Routing, Weights

_TIMEOUT_SECONDS = 10.0


@dataclass
class Line:
    """From one process to one system."""

    stage: Stage
    system: str
    # Called before each request. It raises if the process can reach nothing.
    dial: Callable[[], None]

    async def ask(self) -> None:
        stage = self.stage
        self.dial()
        if stage.has("hangs", self.system):
            await asyncio.sleep(_TIMEOUT_SECONDS)
            raise OutsideError(f"{self.system}: no answer")
        await asyncio.sleep(stage.dice.uniform(0, 4 if stage.has("lags", self.system) else 0.1))
        self.dial()
        if stage.has("fails", self.system) or stage.strikes("call fails"):
            raise OutsideError(f"{self.system}: failed")

    async def write(self, effect: Callable[[], None]) -> None:
        """The effect is on a timer, because a request that has left is not undone by cancelling its caller."""
        stage = self.stage
        if stage.has("rejects writes", self.system):
            raise OutsideError(f"{self.system}: rejected")
        seconds = stage.dice.uniform(0, 1 if stage.has("lags", self.system) else 0.1)
        stage.loop.call_later(seconds, effect)
        await asyncio.sleep(seconds + 0.01)
        if stage.strikes("reply lost"):
            raise OutsideError(f"{self.system}: the reply was lost")


@dataclass
class Scaler:
    line: Line
    dc: Datacenter
    judge: Judge
    writer: Writer
    reports_launched: bool

    async def read(self) -> FleetState:
        launched = self.dc.launched if self.reports_launched else None
        count = Count(self.line.stage.now, self.dc.desired, self.dc.ready, launched)
        await self.line.ask()
        self.writer.told.count(self.dc.name, count)
        return FleetState(count.desired, count.ready, launched=launched)

    async def scale(self, servers: int, permit: Permit) -> None:
        self.line.stage.spring_ambushes()
        await self.line.ask()
        permit()
        self.judge.scale(self.writer, self.dc.name, servers)
        await self.line.write(lambda: self.dc.scale(servers))

    async def check(self, limits: problem.Datacenter) -> str:
        raise NotImplementedError


@dataclass
class Balancer:
    """The weights that one load balancer has. After a reload, they are not those in its ledger."""

    ledger: Ledger
    weights: dict[str, Shares] = field(default_factory=dict)

    def apply(self, routes: Mapping[str, Shares]) -> None:
        for client, shares in routes.items():
            self.weights[client] = shares
            self.ledger.apply(client, shares)


@dataclass
class Router:
    name: str
    line: Line
    balancer: Balancer
    judge: Judge
    writer: Writer
    poll_seconds: float = 5.0

    async def sync(self, wanted: Routing, datacenters: Collection[str], permit: RoutePermit) -> Synced:
        await self.line.ask()
        found = dict(self.balancer.weights)
        same = {client for client, weights in wanted.items() if same_shares(weights, found.get(client, {}))}
        # Weights that it finds and accepts are the daemon's own from then on.
        self.balancer.apply({c: found[c] for c in wanted if c in same and found[c] != self.balancer.ledger.held.get(c)})
        self.balancer.ledger.sent |= {client: found[client] for client in wanted if client in same}
        batch = {c: dict(wanted[c]) for c in wanted if c not in same and permit(c, Weights(dict(found.get(c, {}))))}
        if batch:
            self.judge.routes(self.writer, self.balancer.ledger, batch, found)
            await self.line.write(lambda: self.balancer.apply(batch))
        return Synced(same | set(batch), set(batch))

    async def check(self, pairs: Mapping[str, Collection[str]]) -> str:
        raise NotImplementedError


def same_shares(first: Shares, second: Shares) -> bool:
    return first.keys() == second.keys() and all(abs(first[dc] - second[dc]) < 1e-9 for dc in first)


@dataclass
class Lease:
    holder: str = ""
    until: float = 0.0
    note: str = ""


@dataclass
class Lock:
    """It goes by the name of the process, because the replica's identity differs from run to run."""

    line: Line
    lease: Lease
    name: str
    told: Told

    def held(self) -> bool:
        return self.lease.holder == self.name and self.line.stage.now < self.lease.until

    async def acquire(self, identity: str) -> bool:
        await self.line.ask()
        stage, lease = self.line.stage, self.lease
        if lease.holder != self.name and stage.now >= lease.until:
            stage.note(f"{self.name} takes the lock")
            stage.counts["takeovers"] += bool(lease.holder)
            lease.holder = self.name
        if lease.holder == self.name:
            lease.until = stage.now + LEASE_SECONDS
        return self.held()

    async def release(self, identity: str) -> None:
        await self.line.ask()
        if self.held():
            self.lease.until = 0.0

    async def exchange(self, revise: Callable[[str], str]) -> None:
        await self.line.ask()
        note = self.lease.note
        for key, body in json.loads(note or "{}").get("overrides", {}).items():
            self.told.order(key, body)
        revised = revise(note)
        noted = json.loads(revised or "{}").get("overrides", {})
        if kept := [key for key, at in self.told.to_pass_on.items() if noted.get(key, {"ts": 0.0})["ts"] < at]:
            self.line.stage.fail(UNSAFE, f"{self.name} keeps {kept} from the other replica")
        if revised != note:
            await self.line.ask()
            self.lease.note = revised if self.lease.note == note else self.lease.note

    async def check(self) -> str:
        raise NotImplementedError
