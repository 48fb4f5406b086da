"""Passes overrides between replicas in a note beside the leader lock.

No replica acts unless it can reach the lock. So this way is open whenever it matters, even with the broker down.
"""

import asyncio
import json
from contextlib import suppress

from vsps.adapters.contracts import Lock
from vsps.inputs import payloads
from vsps.service.ingest.inbox import Inbox, is_forgotten
from vsps.service.runtime.logs import Throttle
from vsps.service.status.health import describe, rest

_FAULT = "overrides beside the lock"


class Relay:
    def __init__(self, lock: Lock, inbox: Inbox, lease_seconds: float, faults: dict[str, str]) -> None:
        self._lock, self._inbox, self._lease_seconds, self._faults = lock, inbox, lease_seconds, faults
        self.wake, self._throttle = asyncio.Event(), Throttle()

    async def run(self) -> None:
        while True:
            await self.exchange()
            await rest(self.wake, self._lease_seconds * 2 / 15)

    async def exchange(self) -> None:
        try:
            async with asyncio.timeout(self._lease_seconds / 4):
                await self._lock.exchange(self._revise)
        except Exception as error:
            self._faults[_FAULT] = "timed out" if isinstance(error, TimeoutError) else describe(error)
            self._throttle.warn("", "relay_failed", error=self._faults[_FAULT])
        else:
            self._faults.pop(_FAULT, None)

    def _revise(self, text: str) -> str:
        """The newer of two copies wins. What this replica's config has no use for stays, for the other's sake."""
        inbox, note, now = self._inbox, {}, self._inbox.clock.unix()
        with suppress(payloads.Rejected):
            note = payloads.decode(text.encode())
        table = dict(found) if isinstance(found := note.get("overrides"), dict) else {}
        noted = {override.key: override for override in payloads.overrides_from(table, 0.0)}
        for override in noted.values():
            inbox.take_local(override)
            if is_forgotten(override, now):
                del table[override.key]
        inbox.take_obeyed(payloads.times_by_key(note.get("obeyed")))
        table |= payloads.override_table(
            o for o in inbox.overrides if o.key not in noted or o.issued > noted[o.key].issued
        )
        revised = {"overrides": table, "obeyed": {key: at for key, at in inbox.obeyed.items() if key in table}}
        return text if revised == note or not (table or note) else json.dumps(revised)
