"""HAProxy's runtime API: its commands, and the table of its servers."""

import asyncio
from collections.abc import Collection, Iterator
from functools import cache
from operator import itemgetter
from typing import NamedTuple

from vsps.adapters.errors import OutsideError
from vsps.inputs.errors import quoted
from vsps.inputs.fields import split_address

# A line of commands has to fit HAProxy's buffer, which is 16 kB unless it was tuned.
_LINE_BYTES = 6000
# Past this many backends, one dump of them all is quicker.
_MOST_NAMED = 600
_COLUMNS = ("be_name", "srv_name", "srv_uweight", "srv_op_state")


class Server(NamedTuple):
    weight: int
    up: bool


Backends = dict[str, dict[str, Server]]


@cache
def _server(weight: str, state: str) -> Server:
    """Tens of thousands of servers are read at each poll, and they are of a few hundred kinds."""
    return Server(int(weight), state != "0")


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


class RuntimeApi:
    def __init__(self, address: str, timeout_seconds: float) -> None:
        self._address, self._timeout_seconds = address, timeout_seconds
        self._listed: set[str] = set()

    async def ask(self, command: str) -> str:
        return await runtime_command(self._address, command, self._timeout_seconds)

    async def run(self, commands: list[str]) -> str:
        """Their replies, joined. A command that succeeds in setting something has none."""
        return "\n".join([await self.ask(line) for line in _lines(commands)]).strip()

    async def servers(self, backends: Collection[str] = ()) -> Backends:
        """Of these backends at least; with none, of all."""
        # Only names that HAProxy itself listed get into a command.
        if 0 < len(backends) <= _MOST_NAMED and self._listed.issuperset(backends):
            reply = await self.run([f"show servers state {backend}" for backend in backends])
            if "Can't find backend" not in reply:
                return self._table(reply)
        table = self._table(await self.ask("show servers state"))
        self._listed = set(table)
        return table

    def _table(self, reply: str) -> Backends:
        lines = reply.splitlines()
        backends: Backends = {}
        try:
            columns = list(map(lines[1].removeprefix("# ").split().index, _COLUMNS))
            pick, splits, headings = itemgetter(*columns), max(columns) + 1, ("", lines[0], lines[1])
            for backend, name, *state in (pick(line.split(None, splits)) for line in lines if line not in headings):
                backends.setdefault(backend, {})[name] = _server(*state)
        except (IndexError, ValueError):
            raise OutsideError(f"HAProxy {self._address}: unexpected reply {quoted(reply)}") from None
        return backends


def _lines(commands: list[str]) -> Iterator[str]:
    each = max(1, _LINE_BYTES // (1 + max(map(len, commands), default=0)))
    for first in range(0, len(commands), each):
        yield ";".join(commands[first : first + each])
