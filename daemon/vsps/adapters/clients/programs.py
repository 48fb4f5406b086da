"""Runs the user's programs: without a shell, and so that none outlives its call."""

import asyncio
import os
import shutil
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from vsps.adapters.errors import OutsideError
from vsps.inputs import payloads
from vsps.inputs.config.integrations import fill


def _capture() -> IO[bytes]:
    """Not a pipe, which a server started by the program would hold open; in memory, in case the disk is full."""
    return open(os.memfd_create("output"), "w+b") if hasattr(os, "memfd_create") else TemporaryFile()


async def run_program(command: Sequence[str], directory: Path | None, variables: Mapping[str, str]) -> bytes:
    """What it printed. If the call is cancelled, as by a timeout, its whole process group is killed."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("VSPS_MQTT_")}
    with _capture() as output, _capture() as errors:
        try:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                cwd=directory,
                env=environment | dict(variables),
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise OutsideError(f"{command[0]}: cannot be run: {error}", retry=False) from None
        try:
            await process.wait()
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        if process.returncode:
            errors.seek(max(0, errors.seek(0, os.SEEK_END) - 300))
            said = errors.read().decode(errors="replace").strip()
            raise OutsideError(f"{command[0]}: exit status {process.returncode}: {said}")
        output.seek(0)
        return output.read(payloads.MOST_BYTES + 1)


async def run_template(template: Sequence[str], directory: Path, **values: str) -> bytes:
    """Each value replaces its placeholder, and is in the environment as VSPS_NAME."""
    variables = {f"VSPS_{name.upper()}": value for name, value in values.items()}
    return await run_program([fill(argument, values) for argument in template], directory, variables)


def printed_object(program: str, output: bytes) -> payloads.Payload:
    try:
        return payloads.decode(output)
    except payloads.Rejected as fault:
        raise OutsideError(f"{program} must print a JSON object, but: {fault}") from None


def require_program(program: str, directory: Path) -> None:
    if not shutil.which(str(directory / program) if "/" in program else program):
        raise OutsideError(f"{program}: is not an executable program", retry=False)
