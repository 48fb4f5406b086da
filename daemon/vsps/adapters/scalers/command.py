"""Scales through the user's own programs."""

import asyncio
import os
import shutil
import signal
from contextlib import suppress
from tempfile import TemporaryFile
from typing import IO

from vsps.adapters.contracts import Permit
from vsps.adapters.errors import OutsideError
from vsps.control.observe.observation import FleetState
from vsps.inputs import payloads
from vsps.inputs.config import integrations
from vsps.model.problem import Datacenter


def _capture() -> IO[bytes]:
    """Not a pipe, which a server started by the program would hold open; in memory, in case the disk is full."""
    return open(os.memfd_create("output"), "w+b") if hasattr(os, "memfd_create") else TemporaryFile()


class CommandScaler:
    def __init__(self, settings: integrations.CommandScaler, datacenter: str) -> None:
        self._settings, self._datacenter = settings, datacenter

    async def read(self) -> FleetState:
        output = await self._run(self._settings.get)
        try:
            return payloads.state(payloads.decode(output))
        except payloads.Rejected as fault:
            raise OutsideError(
                f'{self._settings.get[0]} must print {{"desired": N, "ready": N}}, but: {fault}'
            ) from None

    async def scale(self, servers: int, permit: Permit) -> None:
        permit()
        await self._run(self._settings.set, servers=str(servers))

    async def check(self, limits: Datacenter) -> str:
        state, program = await self.read(), self._settings.set[0]
        if not shutil.which(str(self._settings.directory / program) if "/" in program else program):
            raise OutsideError(f"{program}: is not an executable program", retry=False)
        return f"{self._settings.get[0]}: {state.desired} desired, {state.ready} ready"

    async def _run(self, template: list[str], **values: str) -> bytes:
        values["datacenter"] = self._datacenter
        program, *arguments = (integrations.fill(argument, values) for argument in template)
        environment = {name: value for name, value in os.environ.items() if not name.startswith("VSPS_MQTT_")}
        environment |= {f"VSPS_{name.upper()}": value for name, value in values.items()}
        with _capture() as output, _capture() as errors:
            try:
                process = await asyncio.create_subprocess_exec(
                    *(program, *arguments),
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    cwd=self._settings.directory,
                    env=environment,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                raise OutsideError(f"{program}: cannot be run: {error}", retry=False) from None
            try:
                async with asyncio.timeout(self._settings.timeout_seconds):
                    await process.wait()
            except TimeoutError:
                raise OutsideError(f"{program}: did not finish within {self._settings.timeout_seconds:g} s") from None
            finally:
                if process.returncode is None:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
                    await process.wait()
            if process.returncode:
                errors.seek(max(0, errors.seek(0, os.SEEK_END) - 300))
                raise OutsideError(
                    f"{program}: exit status {process.returncode}: {errors.read().decode(errors='replace').strip()}"
                )
            output.seek(0)
            return output.read(payloads.MOST_BYTES + 1)
