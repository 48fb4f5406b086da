"""Sets the weights of Route 53 weighted records. It changes records, and never creates or deletes one."""

import asyncio
import re
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from vsps.adapters.clients.aws import Aws
from vsps.adapters.contracts import Permit, RoutePermit, Synced
from vsps.adapters.errors import OutsideError
from vsps.adapters.routers.common import require_entries, shares, whole_weights
from vsps.inputs.config import integrations
from vsps.model.weights import Routing, Weights

Record = dict[str, Any]
# A batch holds 1,000 values and 32,000 characters of them, and an UPSERT counts twice.
_BATCH_RECORDS, _BATCH_CHARACTERS = 500, 16_000
# The account's limit is five requests a second.
_REQUEST_GAP_SECONDS = 0.25


@dataclass
class _Rollout:
    """Resolvers may hold older answers until the change is on all of Route 53's servers, plus the TTL."""

    weights: dict[str, int]
    ttl_seconds: float
    change_id: str | None
    in_sync_at: float


class Route53Router:
    poll_seconds = 15.0

    def __init__(self, settings: integrations.Route53Router) -> None:
        self._settings, self._aws, self.name = settings, Aws("route53", settings), f"route53 {settings.zone_id}"
        self._rollouts: dict[str, _Rollout] = {}
        self._next_request = 0.0

    async def _call(self, operation: str, permit: Permit | None = None, **arguments: Any) -> Any:
        await asyncio.sleep(self._next_request - time.monotonic())
        self._next_request = time.monotonic() + _REQUEST_GAP_SECONDS
        return await self._aws.call(operation, permit, **arguments)

    async def _read(self) -> dict[tuple[str, str], list[Record]]:
        """Weighted records by name and identifier; A and AAAA records share both."""
        records: dict[tuple[str, str], list[Record]] = {}
        page: dict[str, Any] = {}
        while True:
            reply = await self._call("list_resource_record_sets", HostedZoneId=self._settings.zone_id, **page)
            for record in reply["ResourceRecordSets"]:
                if "Weight" in record:
                    name = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), record["Name"])
                    records.setdefault((name.lower().rstrip("."), record["SetIdentifier"]), []).append(record)
            if not reply["IsTruncated"]:
                return records
            page = {key.replace("Next", "Start"): value for key, value in reply.items() if key.startswith("NextRecord")}

    async def sync(self, wanted: Routing, datacenters: Collection[str], permit: RoutePermit) -> Synced:
        records, result = await self._read(), Synced()
        updates: dict[str, tuple[list[Record], _Rollout]] = {}
        held: dict[str, Weights] = {}
        for client, weights in wanted.items():
            whole = whole_weights(weights)
            places = {dc: self._settings.place(client, dc) for dc in {*datacenters, *whole}}
            if lacking := [places[dc] for dc in whole if places[dc] not in records]:
                result.faults.append(f"Route 53: has no weighted record {' '.join(lacking[0])}")
                self._rollouts.pop(client, None)
                continue
            mine = [(record, whole.get(dc, 0)) for dc, place in places.items() for record in records.get(place, ())]
            ttl = max(record.get("TTL", self._settings.alias_ttl_seconds) for record, _ in mine)
            rollout = _Rollout(whole, ttl, None, time.monotonic() + self._settings.propagation_seconds)
            # An UPSERT replaces the whole record, so everything else is sent back as it was.
            if stale := [record | {"Weight": weight} for record, weight in mine if record["Weight"] != weight]:
                held[client] = shares({dc: records[at][0]["Weight"] for dc, at in places.items() if at in records})
                self._rollouts.pop(client, None)
                if permit(client, held[client]):
                    updates[client] = stale, rollout
            elif client not in self._rollouts or self._rollouts[client].weights != whole:
                self._rollouts[client] = rollout
        for batch in _batches({client: stale for client, (stale, _) in updates.items()}):
            changes = [{"Action": "UPSERT", "ResourceRecordSet": record} for c in batch for record in updates[c][0]]
            reply = await self._call(
                "change_resource_record_sets",
                partial(_still_allowed, permit, {client: held[client] for client in batch}),
                HostedZoneId=self._settings.zone_id,
                ChangeBatch={"Changes": changes},
            )
            for client in batch:
                self._rollouts[client] = updates[client][1]
                self._rollouts[client].change_id = reply["ChangeInfo"]["Id"]
        result.changed, result.applied = set(updates), await self._settled() & wanted.keys()
        return result

    async def _settled(self) -> set[str]:
        for change_id in {rollout.change_id for rollout in self._rollouts.values() if rollout.change_id}:
            if (await self._call("get_change", Id=change_id))["ChangeInfo"]["Status"] == "INSYNC":
                for rollout in self._rollouts.values():
                    if rollout.change_id == change_id:
                        rollout.change_id, rollout.in_sync_at = None, time.monotonic()
        now = time.monotonic()
        return {c for c, r in self._rollouts.items() if r.change_id is None and now >= r.in_sync_at + r.ttl_seconds}

    async def check(self, pairs: Mapping[str, Collection[str]]) -> str:
        records = await self._read()
        places = [self._settings.place(client, dc) for client, dcs in pairs.items() for dc in dcs]
        require_entries("Route 53", [f"weighted record {' '.join(place)}" for place in places if place not in records])
        return f"{len(places)} weighted records found"


def _still_allowed(permit: RoutePermit, held: Mapping[str, Weights]) -> None:
    """Requests are spaced out, so a batch is judged again as it leaves. The retry leaves out what was refused."""
    if not all(permit(client, weights) for client, weights in held.items()):
        raise OutsideError("Route 53: a change was called off before it went out")


def _batches(updates: Mapping[str, list[Record]]) -> list[list[str]]:
    """A client's records change in one batch, which is atomic, so its weights are never all zero."""
    batches: list[list[str]] = []
    count = characters = 0
    for client, records in updates.items():
        size = sum(len(value["Value"]) for record in records for value in record.get("ResourceRecords", ()))
        if not batches or count + len(records) > _BATCH_RECORDS or characters + size > _BATCH_CHARACTERS:
            batches.append([])
            count = characters = 0
        batches[-1].append(client)
        count, characters = count + len(records), characters + size
    return batches
