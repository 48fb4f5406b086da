"""YAML or JSON to plain containers of text.

Scalars stay text, and the schema decides what they mean. So `NO` and `001` can be names, and `1.2e3`
a number, none of which YAML 1.1 would allow.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from vsps.inputs.errors import InputError, quoted
from vsps.inputs.text import read_text

MOST_MEGABYTES = 64
MOST_DEPTH = 32
MOST_ALIASED_VALUES = 5_000_000
_NULLS = ("", "~", "null", "Null", "NULL")
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

Place = Sequence[str | int]


class _Map(dict[str, Any]):
    lines: dict[str | int, int]


class _List(list[Any]):
    lines: dict[str | int, int]


@dataclass
class Document:
    path: Path
    text: str
    root: Any

    def error(self, place: Place, cause: str) -> str:
        """A message with the line and the path of a place, as far as the file has it."""
        if not isinstance(self.root, _Map):
            try:
                # JSON is read without positions, for speed. It is YAML too, and that parser gives them.
                self.root = _YamlReader(self.path, self.text).read()
            except InputError:
                return f"{self.path}: {'.'.join(map(str, place))}: {cause}"
        node, line, steps = self.root, 1, []
        for step in place:
            if step in getattr(node, "lines", ()):
                line, node = node.lines[step], node[step]
                name = node.get("name") if isinstance(node, dict) and isinstance(step, int) else None
                label = name if isinstance(name, str) and name else step
                shown = label if str(label).isprintable() and len(str(label)) < 80 else quoted(label)
                steps.append(f"[{shown}]" if isinstance(step, int) else f".{shown}")
        where = "".join(steps).removeprefix(".")
        return f"{self.path}:{line}: {where}: {cause}" if where else f"{self.path}:{line}: {cause}"


def read_document(path: Path) -> Document:
    text = read_text(path, MOST_MEGABYTES)
    if not text.strip():
        raise InputError(f"{path}: is empty")
    if text.lstrip().startswith(("{", "//", "/*")):
        try:
            root = json.loads(text, object_pairs_hook=_json_object, parse_int=str, parse_float=str, parse_constant=str)
            return Document(path, text, root)
        except json.JSONDecodeError as error:
            if path.suffix.lower() == ".json":
                raise InputError(f"{path}:{error.lineno}:{error.colno}: not valid JSON: {error.msg}") from None
        except (RecursionError, _RepeatedKey):
            pass  # The YAML reader refuses both as well, and knows the line.
    return Document(path, text, _YamlReader(path, text).read())


class _RepeatedKey(Exception):
    pass


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise _RepeatedKey
    return {key: _json_value(value) for key, value in pairs}


def _json_value(value: Any) -> Any:
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    return str(value).lower() if isinstance(value, bool) else value


class _YamlReader:
    """Works on parser events, so that limits apply before anything large is built."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._text = text
        self._events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliased = 0

    def read(self) -> Any:
        try:
            roots = [self._node(event, 0) for event in self._events if isinstance(event, yaml.NodeEvent)]
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark
            line, column = (mark.line, mark.column) if mark else (0, 0)
            source = "".join(self._text.split("\n")[line : line + 1])
            hint = "; indent with spaces, not tabs" if "\t" in source[: column + 1] else ""
            raise InputError(f"{self._path}:{line + 1}:{column + 1}: not valid YAML: {error.problem}{hint}") from None
        except yaml.reader.ReaderError as error:
            line = self._text.encode().count(b"\n", 0, error.position) + 1
            raise InputError(f"{self._path}:{line}: holds a control character: {error.reason}") from None
        roots = [root for root in roots if root != ""]
        if len(roots) != 1:
            raise InputError(f"{self._path}: holds {len(roots)} YAML documents; a config is exactly one")
        return roots[0]

    def _fail(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._path}:{event.start_mark.line + 1}: {cause}")

    def _node(self, event: Any, depth: int) -> Any:
        if depth > MOST_DEPTH:
            raise self._fail(event, f"is nested more than {MOST_DEPTH} levels deep")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag and event.tag.rpartition(":")[2] not in ("!", "str", "int", "float", "map", "seq"):
            raise self._fail(event, f"the YAML tag {quoted(event.tag)} is not supported")
        before, self._values = self._values, self._values + 1
        node: Any
        if isinstance(event, yaml.ScalarEvent):
            node = event.value
        else:
            node = self._list(depth) if isinstance(event, yaml.SequenceStartEvent) else self._map(depth)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise self._fail(event, f"the alias {quoted(event.anchor)} has no finished anchor before it")
        node, size = self._anchors[event.anchor]
        self._values += size
        self._aliased += size
        if self._aliased > MOST_ALIASED_VALUES:
            raise self._fail(event, f"aliases expand to more than {MOST_ALIASED_VALUES:,} values")
        return node

    def _list(self, depth: int) -> _List:
        items = _List()
        items.lines = {}
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.lines[len(items)] = event.start_mark.line + 1
            items.append(self._node(event, depth + 1))
        return items

    def _map(self, depth: int) -> _Map:
        table, merged = _Map(), []
        lines: dict[str | int, int] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._node(event, depth + 1)
            if not isinstance(key, str):
                raise self._fail(event, "a key must be text; put quotes around text that starts with { or [")
            if key in lines:
                raise self._fail(event, f"the key {quoted(key)} is repeated (first on line {lines[key]})")
            lines[key] = event.start_mark.line + 1
            first = next(self._events)
            value = self._node(first, depth + 1)
            null = isinstance(first, yaml.ScalarEvent) and not first.style and value in _NULLS
            if key == "<<":
                merged = value if isinstance(value, list) else [value]
                if not all(isinstance(other, dict) for other in merged):
                    raise self._fail(event, "only mappings can be merged with <<")
            else:
                # `null` can be a name. An empty `only` must be refused, or it would lift a residency rule.
                as_text = key == "name" or (key == "only" and not value)
                table[key] = None if null and not as_text else value
        for other in merged:
            for key in other.keys() - lines.keys():
                table[key], lines[key] = other[key], other.lines[key]
        table.lines = {key: lines[key] for key in table}
        return table
