"""Sets server weights in one HAProxy instance, through its runtime API."""

import asyncio
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from operator import itemgetter
from typing import NamedTuple

from vsps.adapters.contracts import RoutePermit, Synced
from vsps.adapters.errors import OutsideError
from vsps.adapters.routers.common import require_entries, shares, whole_weights
from vsps.inputs.config import integrations
from vsps.inputs.errors import quoted
from vsps.inputs.fields import split_address
from vsps.model.weights import Routing, Weights

# A line of commands has to fit HAProxy's 16 kB buffer.
_COMMANDS_A_LINE = 25


class _Server(NamedTuple):
    weight: int
    up: bool


@cache
def _server(weight: str, state: str) -> _Server:
    """Tens of thousands of servers are read at each poll, and they are of a few hundred kinds."""
    return _Server(int(weight), state != "0")


class _Change(NamedTuple):
    client: str
    held: Weights
    raising: list[str]
    lowering: list[str]


Backends = dict[str, dict[str, _Server]]


async def runtime_command(address: str, command: str, timeout_seconds: float) -> str:
    try:
        async with asyncio.timeout(timeout_seconds):
            unix = address.startswith("/")
            reader, writer = await (
                asyncio.open_unix_connection(address) if unix else asyncio.open_connection(*split_address(address))
            )
            try:
                writer.write(f"{command}\n".encode())
                return (await reader.read()).decode(errors="replace").strip()
            finally:
                writer.close()
    except (TimeoutError, OSError) as error:
        raise OutsideError(f"HAProxy {address}: {str(error) or f'no answer within {timeout_seconds:g} s'}") from None


class HaproxyRouter:
    # A reload forgets the weights, so they are compared often.
    poll_seconds = 2.0

    def __init__(self, settings: integrations.HaproxyRouter, address: str) -> None:
        self._settings, self._address, self.name = settings, address, f"haproxy {address}"
        self._datacenters: frozenset[str] = frozenset()
        self._places: dict[str, tuple[str, dict[str, str]]] = {}
        self._server_names: dict[str, dict[str, str]] = {}

    async def _ask(self, command: str) -> str:
        return await runtime_command(self._address, command, self._settings.timeout_seconds)

    async def _read(self) -> Backends:
        reply = await self._ask("show servers state")
        lines = reply.splitlines()
        backends: Backends = {}
        try:
            header = lines[1].removeprefix("# ").split()
            columns = list(map(header.index, ("be_name", "srv_name", "srv_uweight", "srv_op_state")))
            pick, splits = itemgetter(*columns), max(columns) + 1
            for backend, server, weight, state in (pick(line.split(None, splits)) for line in lines[2:] if line):
                backends.setdefault(backend, {})[server] = _server(weight, state)
        except (IndexError, ValueError):
            raise OutsideError(f"HAProxy {self._address}: unexpected reply {quoted(reply)}") from None
        return backends

    async def sync(self, wanted: Routing, datacenters: Collection[str], permit: RoutePermit) -> Synced:
        backends, result, changes = await self._read(), Synced(), []
        if (names := frozenset(datacenters).union(*wanted.values())) != self._datacenters:
            self._datacenters, self._places, self._server_names = names, {}, {}
        for client, weights in wanted.items():
            backend, targets = self._targets(backends, client, weights)
            servers = backends.get(backend, {})
            if fault := _unroutable(backend, servers, targets):
                result.faults.append(f"HAProxy {self._address}: {fault}")
            elif all(servers[name].weight == weight for name, weight in targets.items()):
                result.applied.add(client)
            else:
                dcs = self._place(client)[1]
                held = shares({dcs[name]: servers[name].weight for name in targets})
                # Only names that HAProxy itself listed get into a command.
                commands = {name: f"set weight {backend}/{name} {weight}" for name, weight in targets.items()}
                raising = [commands[name] for name in targets if targets[name] > servers[name].weight]
                lowering = [commands[name] for name in targets if targets[name] < servers[name].weight]
                changes.append(_Change(client, held, raising, lowering))
        for batch in _batches(changes):
            allowed = [change for change in batch if permit(change.client, change.held)]
            # Raising comes first, and has to succeed: a backend whose weights are all zero serves nobody.
            await self._run([command for change in allowed for command in change.raising])
            await self._run([command for change in allowed for command in change.lowering])
            result.changed |= {change.client for change in allowed}
        result.applied |= result.changed
        if result.changed:
            # Success is an empty reply, and so is a connection that closed early.
            backends = await self._read()
            for client in result.changed:
                backend, targets = self._targets(backends, client, wanted[client])
                if {
                    name: server.weight for name, server in backends.get(backend, {}).items() if name in targets
                } != targets:
                    raise OutsideError(f"HAProxy {self._address}: the weights of {backend} did not change")
        return result

    async def _run(self, commands: list[str]) -> None:
        for first in range(0, len(commands), _COMMANDS_A_LINE):
            if refusal := await self._ask(";".join(commands[first : first + _COMMANDS_A_LINE])):
                raise OutsideError(f"HAProxy {self._address}: {refusal.splitlines()[0]}", retry=False)

    def _place(self, client: str) -> tuple[str, dict[str, str]]:
        """The client's backend, and the datacenter of each server name. Most clients share one table of those."""
        if client not in self._places:
            backend, sample = self._settings.place(client, min(self._datacenters))
            if sample not in self._server_names:
                self._server_names[sample] = {self._settings.place(client, dc)[1]: dc for dc in self._datacenters}
            self._places[client] = backend, self._server_names[sample]
        return self._places[client]

    def _targets(self, backends: Backends, client: str, weights: Mapping[str, float]) -> tuple[str, dict[str, int]]:
        backend, dcs = self._place(client)
        targets = {name: 0 for name in backends.get(backend, ()) if name in dcs}
        return backend, targets | {self._settings.place(client, dc)[1]: w for dc, w in whole_weights(weights).items()}

    async def check(self, pairs: Mapping[str, Collection[str]]) -> str:
        backends = await self._read()
        places = [self._settings.place(client, dc) for client, dcs in pairs.items() for dc in dcs]
        require_entries(
            f"HAProxy {self._address}", [f"server {b}/{s}" for b, s in places if s not in backends.get(b, {})]
        )
        if (level := await self._ask("show cli level")) != "admin":
            raise OutsideError(
                f"HAProxy {self._address}: the socket's level is {level}; setting weights needs admin", False
            )
        return f"{len(places)} servers found"


def _batches(changes: list[_Change]) -> Iterator[list[_Change]]:
    """Small, so that the permit is recent when a client's weights are written."""
    for first in range(0, len(changes), _COMMANDS_A_LINE):
        yield changes[first : first + _COMMANDS_A_LINE]


def _unroutable(backend: str, servers: Mapping[str, _Server], targets: Mapping[str, int]) -> str | None:
    serving = any(server.up and server.weight for server in servers.values())
    for name, weight in targets.items():
        if name not in servers:
            return f"has no server {backend}/{name}"
        if serving and weight > servers[name].weight and not servers[name].up:
            return f"{backend}/{name} is down, so it gets no more traffic"
    return None
