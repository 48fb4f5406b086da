"""HAProxy's runtime API: its commands, and the table of its servers."""

import asyncio
import csv
import re
from collections.abc import Collection, Iterator
from functools import cache
from typing import NamedTuple

from vsps.adapters.errors import OutsideError
from vsps.inputs.errors import quoted
from vsps.inputs.fields import split_address

# A line of commands has to fit HAProxy's buffer, which is 16 kB unless it was tuned.
_LINE_BYTES = 6000
# Past this many backends, one dump of them all is quicker.
_MOST_NAMED = 600
_STOPPED, _STOPPING = 0, 3
# Forced, and inherited from a tracked server.
_DRAIN_BITS = 0x08 | 0x10
_HEADING = re.compile(r"1\n# be_id be_name srv_id srv_name srv_addr srv_op_state srv_admin_state srv_uweight ")
_BACKEND = re.compile(r"\n(\d+ (\S+) ).*(?:\n\1.*)*")
# A server's name, address, two states and weight. Later columns change all the time.
_ROW = re.compile(r"\n\d+ \S+ \d+ (\S+ \S+ \d+ \d+ \d+)")


class Server(NamedTuple):
    weight: int
    # Why it takes no new traffic, or nothing.
    out: str


Backends = dict[str, dict[str, Server]]


@cache
def _server(states: str) -> Server:
    """Tens of thousands of servers are read at each poll, and they are of a few hundred kinds."""
    operational, administrative, weight = map(int, states.split())
    out = {_STOPPED: "down", _STOPPING: "stopping"}.get(operational, "in DRAIN" if administrative & _DRAIN_BITS else "")
    return Server(weight, out)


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
    except PermissionError:
        raise OutsideError(
            f"HAProxy {address}: permission denied; vsps must be in the socket's group (under systemd, "
            "with SupplementaryGroups=haproxy and PrivateUsers=no)",
            retry=False,
        ) from None
    except (TimeoutError, OSError) as error:
        raise OutsideError(f"HAProxy {address}: {str(error) or f'no answer within {timeout_seconds:g} s'}") from None


class RuntimeApi:
    def __init__(self, address: str, timeout_seconds: float) -> None:
        self._address, self._timeout_seconds = address, timeout_seconds
        self._known: dict[str, tuple[list[str], dict[str, Server]]] = {}

    async def ask(self, command: str) -> str:
        return await runtime_command(self._address, command, self._timeout_seconds)

    async def run(self, commands: list[str]) -> str:
        """Their replies, joined. A command that succeeds in setting something has none."""
        return "\n".join([await self.ask(line) for line in _lines(commands)]).strip()

    async def servers(self, backends: Collection[str] = ()) -> Backends:
        """Of these backends at least; with none, of all."""
        # Only names that HAProxy itself listed get into a command.
        if 0 < len(backends) <= _MOST_NAMED and all(backend in self._known for backend in backends):
            reply = await self.run([f"show servers state {backend}" for backend in backends])
            if "Can't find backend" not in reply:
                return self._table(reply)
        table = self._table(await self.ask("show servers state"))
        self._known = {backend: self._known[backend] for backend in table}
        return table

    async def algorithms(self) -> dict[str, str]:
        """By backend."""
        rows = csv.DictReader((await self.ask("show stat -1 2 -1")).removeprefix("# ").splitlines())
        return {row["pxname"]: row.get("algo") or "" for row in rows}

    def _table(self, reply: str) -> Backends:
        """A backend whose servers are as they were gives the same object."""
        if not _HEADING.match(reply):
            raise OutsideError(f"HAProxy {self._address}: unexpected reply {quoted(reply)}")
        table = {}
        for block in _BACKEND.finditer(reply):
            backend, rows = block[2], _ROW.findall(reply, *block.span())
            if backend not in self._known or self._known[backend][0] != rows:
                fields = (row.split(" ", 2) for row in rows)
                self._known[backend] = rows, {name: _server(states) for name, _, states in fields}
            table[backend] = self._known[backend][1]
        return table


def _lines(commands: list[str]) -> Iterator[str]:
    each = max(1, _LINE_BYTES // (1 + max(map(len, commands), default=0)))
    for first in range(0, len(commands), each):
        yield ";".join(commands[first : first + each])
