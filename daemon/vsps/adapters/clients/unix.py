"""The Unix socket in the state folder, through which an operator reaches a daemon."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vsps.adapters.spool import stem

_MOST_ADDRESS_BYTES = 100


def socket_path(state_dir: Path, service: str) -> Path:
    return state_dir / f"{stem(service)}.sock"


@contextmanager
def address_of(path: Path) -> Iterator[str]:
    """A socket's address is short, so one in a deep folder is reached through a descriptor of that folder."""
    if len(os.fsencode(path)) <= _MOST_ADDRESS_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
