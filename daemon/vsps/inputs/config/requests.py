"""The config's section for a histogram of requests, from whose parts vsps writes the queries itself."""

import re
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator

from vsps.inputs.errors import quoted
from vsps.inputs.fields import Interval, Section

STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)"""
PLAIN_LABEL = r"[A-Za-z_][A-Za-z0-9_]*"
_MATCHER = re.compile(rf"""\s*({PLAIN_LABEL}|"[^"\\]+")\s*(=~|!~|!=|=)\s*({STRING})\s*(?:,\s*|\Z)""")
_ESCAPE = re.compile(r"\\(.)")
_ENDINGS: dict[str, Literal["seconds", "ms"]] = {
    "seconds": "seconds",
    "milliseconds": "ms",
    "millis": "ms",
    "ms": "ms",
}


class Matcher(NamedTuple):
    """Each part as PromQL spells it, with its quotes."""

    label: str
    operator: str
    value: str

    def __str__(self) -> str:
        return "".join(self)


def matchers(text: str | None) -> list[Matcher]:
    """Raises ValueError for anything else, so the text cannot change the query that it is put into."""
    if text is None:
        return []
    rest, found = text.strip(), list[Matcher]()
    if rest.startswith("{") and rest.endswith("}"):
        rest = rest[1:-1]
    while rest or not found:
        if not (match := _MATCHER.match(rest)):
            raise ValueError(
                f'must be label matchers with commas between them, such as code=~"5..|429", but has {quoted(rest)}'
            )
        found.append(Matcher(*match.groups()))
        rest = rest[match.end() :]
    return found


def _sound_matchers(text: str) -> str:
    equal: dict[str, str] = {}
    for label, operator, value in matchers(text):
        _label(label.strip('"'))
        if operator == "=" and equal.setdefault(label, value[1:-1]) != value[1:-1]:
            raise ValueError(f'all matchers must hold, and {label} cannot have two values; write {label}=~"A|B"')
        if value[0] != "`" and (odd := set(_ESCAPE.findall(value)) - {*"abfnrtvxuU01234567\\", value[0]}):
            raise ValueError(f"PromQL has no escape \\{min(odd)} in quotes; double the backslash")
    return text


def _label(name: str) -> str:
    if name in ("le", "__name__"):
        raise ValueError(f"the label {name} belongs to the histogram itself, and cannot be used here")
    if not re.fullmatch(r"[^\W\d][-\w./]*", name):
        raise ValueError(f"{quoted(name)} is not the name of a label")
    return name


def _histogram(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_:][A-Za-z0-9_:.]*", name):
        raise ValueError(f"must be just a metric's name, not {quoted(name)}; matchers go under `selector`")
    if name.endswith(("_bucket", "_count", "_sum")):
        raise ValueError(f"must be the name without its ending: {quoted(name.rpartition('_')[0])}")
    return name


Matchers = Annotated[str, AfterValidator(_sound_matchers)]


class Requests(Section):
    histogram: Annotated[str, AfterValidator(_histogram)]
    """The name of a classic or native histogram of the time in the datacenter, without _bucket."""
    datacenter_label: Annotated[str, AfterValidator(_label)] = "datacenter"
    """The label that holds the datacenter's name."""
    pool_label: Annotated[str, AfterValidator(_label)] | None = None
    """The label that holds a pool's name. A series with any other value counts for the datacenter's own servers."""
    failed: Matchers | None = None
    """Label matchers for the requests that failed or were refused. Without them, errors are unknown."""
    selector: Matchers | None = None
    """Label matchers for the series that count. Default: all."""
    unit: Literal["seconds", "ms"] | None = None
    """Of the histogram's bounds. Default: the one that its name ends with, else seconds."""
    window_seconds: Interval | None = None
    """The range of the rates. Default: three cycles or half of `stale_seconds`, whichever is longer."""

    @property
    def named_unit(self) -> Literal["seconds", "ms"] | None:
        return _ENDINGS.get(re.split(r"[_.:]", self.histogram)[-1])
