"""The daemon's PromQL readers on a small config, without the daemon."""

import asyncio
import json

from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.load import load_config
from vsps.service.ingest.inbox import Inbox
from vsps.service.ingest.readers import readers
from vsps.service.runtime.clock import Clock
from vsps.service.systems import Systems


class Wired:
    def __init__(self, url, folder, queries, names="abcd", pools=()):
        capacity = {"model": "erlang_c", "service_rate": 100}
        pools = [{"name": pool, "cost_per_hour": 1} for pool in pools]
        config = {
            "sla": {"response_ms": 100},
            "datacenters": [{"name": name, "cost_per_hour": 1, "capacity": capacity, "pools": pools} for name in names],
            "clients": [{"name": "city", "demand": 1, "rtt_ms": {names[0]: 10}}],
            "prometheus": {**queries, "url": url},
            "control": {"stale_seconds": 150},
        }
        self.path = folder / "config.json"
        self.path.write_text(json.dumps(config))
        loaded = load_config(self.path)
        self.inbox = Inbox(Telemetry(loaded.problem(), loaded.control), Clock())
        self._readers = readers(loaded, Systems.of(loaded), self.inbox)

    def read(self):
        for read in self._readers.values():
            asyncio.run(read())
        return self.inbox.observe().measured

    def values(self):
        return {dc: {name: kept.value for name, kept in signals.items()} for dc, signals in self.read().items()}
