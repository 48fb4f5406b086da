"""Finds the selectors and ranges in a query. It is no parser, so it takes MetricsQL and newer PromQL too."""

import re

from vsps.inputs.config.requests import STRING

_MATCHERS = rf"""\{{(?:{STRING}|[^}}"'`])*\}}"""
_TOKEN = re.compile(
    rf"""\#.* | {STRING} | (?P<range>\[[^\]]*\]) | \d[\w.]*
    | (?i:by|without|on|ignoring|group_left|group_right)\s*\([^)]*\)
    | [A-Za-z_:][\w:]*\s*(?=\(|(?i:by|without)\s*\()
    | (?P<selector>[A-Za-z_:][\w:]*(?:\s*{_MATCHERS})? | {_MATCHERS})""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "unless", "offset", "bool", "atan2", "inf", "nan", "group_left", "group_right"}
_UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def selectors(query: str) -> list[str]:
    found = (token["selector"] for token in _TOKEN.finditer(query))
    return list(dict.fromkeys(text for text in found if text and text.lower() not in _KEYWORDS))


def longest_range_seconds(query: str) -> float:
    ranges = (token["range"].partition(":")[0] for token in _TOKEN.finditer(query) if token["range"])
    lengths = (sum(int(n) * _UNIT_SECONDS[unit] for n, unit in re.findall(r"(\d+)(ms|[smhdw])", r)) for r in ranges)
    return max(lengths, default=0.0)
