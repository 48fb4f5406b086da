"""A plan as JSON. Its failover routes repeat most of the normal ones, and those are encoded only once."""

import json
from collections.abc import Mapping
from typing import Any

_dumps = json.JSONEncoder(allow_nan=False).encode


def message_json(body: Mapping[str, Any]) -> str:
    """What `json.dumps` gives, for a plan or any other message."""
    if not body.get("failover"):
        return _dumps(body)
    normal = body["routes"]
    known = {client: _member(client, _dumps(split)) for client, split in normal.items()}

    def after_loss(after: Mapping[str, Any]) -> str:
        splits = after["routes"].items()
        members = [known[c] if split is normal.get(c) else _member(c, _dumps(split)) for c, split in splits]
        return _with(after, "routes", members)

    return _with(body, "failover", [_member(lost, after_loss(after)) for lost, after in body["failover"].items()])


def _member(key: str, value_json: str) -> str:
    return f"{_dumps(key)}: {value_json}"


def _object(members: list[str]) -> str:
    return "{" + ", ".join(members) + "}"


def _with(table: Mapping[str, Any], key: str, members: list[str]) -> str:
    """The table, whose value at `key` is an object of these members."""
    return _object([_member(k, _object(members) if k == key else _dumps(value)) for k, value in table.items()])
