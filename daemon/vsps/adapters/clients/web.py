"""JSON over HTTP, for the adapters that speak it."""

import json
import ssl
from collections.abc import Mapping
from typing import Any

import aiohttp

from vsps.adapters.errors import OutsideError

_MOST_BYTES = 64 << 20


class HttpError(OutsideError):
    def __init__(self, message: str, status: int, retry_after: float) -> None:
        super().__init__(message, status in (408, 409, 429) or status >= 500, retry_after, status in (401, 403))
        self.status = status


def _explanation(reply: object, body: bytearray) -> str:
    """The server's own words, from JSON or plain text. A proxy's HTML page says no more than the status."""
    if isinstance(reply, dict) and (said := reply.get("message") or reply.get("error")):
        return str(said)
    text = " ".join(body[:400].decode(errors="replace").split())
    return "" if text.startswith("<") or not text.isprintable() else text


async def request_json(
    system: str,
    method: str,
    url: str,
    timeout_seconds: float,
    tls: ssl.SSLContext | None = None,
    headers: Mapping[str, str] | None = None,
    connector: aiohttp.BaseConnector | None = None,
    **options: Any,
) -> Any:
    """Redirects are not followed, so that credentials go nowhere but the configured host."""
    try:
        async with (
            aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(total=timeout_seconds)) as session,
            session.request(
                method, url, ssl=tls or True, headers=headers, allow_redirects=False, **options
            ) as response,
        ):
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > _MOST_BYTES:
                    raise OutsideError(f"{system}: the reply is larger than {_MOST_BYTES >> 20} MB", retry=False)
    except TimeoutError:
        raise OutsideError(f"{system}: no answer within {timeout_seconds:g} s") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise OutsideError(f"{system}: {error}") from None
    try:
        reply = json.loads(body)
    except ValueError:
        reply = None
    if response.status >= 300:
        detail = _explanation(reply, body) or response.reason
        pause = response.headers.get("Retry-After", "")
        raise HttpError(
            f"{system}: HTTP {response.status}: {detail}", response.status, float(pause) if pause.isdigit() else 0
        )
    if not isinstance(reply, dict):
        raise OutsideError(f"{system}: the reply is not a JSON object")
    return reply
