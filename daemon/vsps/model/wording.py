"""Phrases that messages in every layer share. It imports nothing heavy, so any command may use it."""

from collections.abc import Sequence


def some(names: Sequence[str], most: int = 8) -> str:
    """The first names, and how many are left out."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
