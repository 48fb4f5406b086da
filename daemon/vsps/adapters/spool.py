"""Overrides that wait in the state folder for a daemon, one file for each command."""

import json
import os
import stat
import time
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from vsps.adapters.errors import OutsideError
from vsps.control.observe.overrides import Override
from vsps.inputs import payloads

# Longer ones would not fit the address of a Unix socket.
_MOST_STEM_BYTES = 60


def stem(service: str) -> str:
    """What the names of the service's socket and orders start with."""
    name = service.encode()
    return service if len(name) <= _MOST_STEM_BYTES else f"{zlib.crc32(name):08x}"


class Spool:
    """Whoever can write the folder is an operator, unless everyone can. With `owners`, only those users are."""

    def __init__(self, folder: Path, service: str, owners: Collection[int] = ()) -> None:
        self.folder, self._ending, self._owners = folder, f".{stem(service)}.order", owners

    def put(self, overrides: Iterable[Override]) -> Path:
        path = self.folder / f"{time.time_ns()}-{os.getpid()}{self._ending}"
        unfinished = path.with_suffix(".new")
        try:
            self._make(self.folder)
            with unfinished.open("x") as file:
                # Root may be writing it for a daemon that runs as another user.
                os.fchmod(file.fileno(), 0o644)
                json.dump(payloads.override_table(overrides), file)
                file.flush()
                os.fsync(file.fileno())
            return unfinished.rename(path)
        except OSError as error:
            raise OutsideError(f"{self.folder}: cannot be written: {error.strerror}") from None

    def _make(self, folder: Path) -> None:
        """One that root makes goes to the owner of its parent, or that user's daemon could not write it."""
        if not folder.exists():
            self._make(folder.parent)
            folder.mkdir(exist_ok=True)
            if os.geteuid() == 0:
                parent = folder.parent.stat()
                os.chown(folder, parent.st_uid, parent.st_gid, follow_symlinks=False)

    def read(self) -> tuple[dict[Path, list[Override]], list[str]]:
        """The orders by file, and what is wrong with the other files."""
        found, faults = {}, []
        try:
            paths = sorted(path for path in self.folder.iterdir() if path.name.partition(".")[2] == self._ending[1:])
        except (FileNotFoundError, NotADirectoryError):
            return {}, []
        except OSError as error:
            return {}, [f"{self.folder} cannot be read for overrides: {error.strerror}"]
        for path in paths:
            try:
                found[path] = self._read(path)
            except FileNotFoundError:
                continue
            except (OSError, payloads.Rejected) as error:
                faults.append(f"{path} is ignored: {getattr(error, 'strerror', error)}")
        return found, faults

    def remove(self, paths: Iterable[Path]) -> None:
        """One that stays does no harm: the newest override for each key wins."""
        for path in paths:
            with suppress(OSError):
                path.unlink()

    def _read(self, path: Path) -> list[Override]:
        file, folder = path.lstat(), self.folder.stat()
        if (self._owners or folder.st_mode & stat.S_IWOTH) and file.st_uid not in (0, os.geteuid(), *self._owners):
            raise PermissionError(0, "it belongs to another user, who is not known to be an operator")
        if not stat.S_ISREG(file.st_mode) or file.st_size > payloads.MOST_BYTES:
            raise payloads.Rejected("bad_value", "it is not an order")
        return payloads.order(path.read_bytes(), file.st_mtime)
