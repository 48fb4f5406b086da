"""Imports what an optional extra provides."""

from importlib import import_module
from types import ModuleType

from vsps.inputs.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"this needs the optional package {module.partition('.')[0]}; "
            f'in your vsps checkout, run: pip install ".[{extra}]"'
        ) from None
