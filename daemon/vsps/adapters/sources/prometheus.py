"""Reads samples from the Prometheus HTTP API."""

import time
from typing import Any, NamedTuple

from vsps.adapters.clients.secrets import read_secret, tls_context
from vsps.adapters.clients.web import request_json
from vsps.adapters.errors import OutsideError
from vsps.inputs.config import integrations


class Sample(NamedTuple):
    labels: dict[str, str]
    value: float
    # Unix time by Prometheus's clock, and the age by that same clock.
    stamp: float
    age_seconds: float

    @property
    def series(self) -> str:
        return ",".join(f"{name}={value}" for name, value in sorted(self.labels.items()))


class Prometheus:
    def __init__(self, settings: integrations.Prometheus, stale_seconds: float) -> None:
        self._settings, self._stale_seconds = settings, stale_seconds
        self._tls = tls_context(settings.ca_file, settings.cert_file, settings.key_file)

    async def samples(self, query: str) -> list[Sample]:
        """A result is stamped with the time of the query, however old the sample; a second query finds that out."""
        began, rows = time.monotonic(), await self._query(query)
        if not rows:
            return []
        at = rows[0]["value"][0]
        stamps = {_key(row): float(row["value"][1]) for row in await self._query(f"timestamp({query}\n)", time=str(at))}
        return [
            Sample(dict(_key(row)), float(row["value"][1]), stamp, at - stamp + time.monotonic() - began)
            for row in rows
            if (stamp := stamps.get(_key(row))) is not None
        ]

    async def _query(self, query: str, **more: str) -> Any:
        settings, name = self._settings, f"Prometheus {self._settings.url}"
        token = settings.bearer_token_file
        headers = {"Authorization": f"Bearer {read_secret(token)}"} if token else {}
        form = {"query": query, "lookback_delta": f"{self._stale_seconds:g}", **more}
        url = f"{settings.url}/api/v1/query"
        reply = await request_json(name, "POST", url, settings.timeout_seconds, self._tls, headers, data=form)
        if reply.get("warnings"):
            # A store that did not answer would look like a drop in demand.
            raise OutsideError(f"{name}: the result may be partial: {reply['warnings'][0]}")
        if reply["data"]["resultType"] != "vector":
            raise OutsideError(
                f"{name}: the query gives a {reply['data']['resultType']}, not labelled series", retry=False
            )
        return [row for row in reply["data"]["result"] if "value" in row]


def _key(row: Any) -> tuple[tuple[str, str], ...]:
    return tuple(sorted(item for item in row["metric"].items() if item[0] != "__name__"))
