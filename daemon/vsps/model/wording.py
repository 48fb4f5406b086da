"""Phrases that messages in every layer share. It imports nothing heavy, so any command may use it."""

import time
from collections.abc import Mapping, Sequence
from typing import Any


def some(names: Sequence[str], most: int = 8) -> str:
    """The first names, and how many are left out."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def finding_line(finding: Mapping[str, Any]) -> str:
    """One thing that was learned, with its time in the local zone."""
    line: str = finding["text"]
    if (since := finding["since"]) is not None:
        pattern = "%H:%M" if time.time() - since < 86_400 else "%Y-%m-%d %H:%M"
        line += f", since {time.strftime(pattern, time.localtime(since))}"
    return line + " (borrowed: it has no measured traffic now)" * bool(finding["borrowed"])
