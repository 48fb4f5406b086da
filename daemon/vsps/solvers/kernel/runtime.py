"""Runs the kernel. It ships as WebAssembly, so one file serves every platform and installing needs no compiler."""

from importlib.resources import files
from typing import Any

import numpy as np
import wasmtime
from numpy.typing import DTypeLike, NDArray


def _load() -> tuple[wasmtime.Engine, wasmtime.Module]:
    config = wasmtime.Config()
    # Its threads would outlive the few milliseconds that they save.
    config.parallel_compilation = False
    # That would go through a file, which fails under a limit on file sizes.
    config.memory_init_cow = False
    engine = wasmtime.Engine(config)
    return engine, wasmtime.Module(engine, files(__package__).joinpath("kernel.wasm").read_bytes())


_ENGINE, _MODULE = _load()


class Instance:
    """One copy of the kernel, with its own memory."""

    def __init__(self) -> None:
        self._store = wasmtime.Store(_ENGINE)
        self._exports: Any = wasmtime.Instance(self._store, _MODULE, []).exports(self._store)

    def call(self, function: str, *arguments: float) -> Any:
        return self._exports[function](self._store, *arguments)

    def array(self, name: str, count: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """A view of the array that an exported pointer names. It lasts only as long as this instance does."""
        memory = self._exports["memory"].get_buffer_ptr(self._store)
        address = np.frombuffer(memory, "<u4", 1, self._exports[name].value(self._store))[0]
        return np.frombuffer(memory, dtype, count, int(address))
