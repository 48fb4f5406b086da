"""Asks a running daemon, over its HTTP API."""

from typing import Any

import aiohttp

from vsps.adapters.clients.web import HttpError, request_json
from vsps.adapters.errors import OutsideError


def url_of(listen: str) -> str:
    """For HOST:PORT, as typed or as in `http.listen`."""
    host, _, port = listen.rpartition(":")
    reachable = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
    return f"http://{reachable}:{port}"


async def ask(url: str, route: str, timeout_seconds: float = 30, **query: str | int) -> Any:
    try:
        return await request_json(url, "GET", f"{url.rstrip('/')}/api/{route}", timeout_seconds, params=query)
    except HttpError as error:
        if error.status == 503:
            raise OutsideError(f"the daemon at {url} has not finished a cycle yet; `vsps status` says why") from None
        raise OutsideError(f"{error}; is that the address of vsps?") from None
    except OutsideError as error:
        if isinstance(error.__context__, aiohttp.ClientConnectorError) and not isinstance(
            error.__context__, aiohttp.ClientSSLError
        ):
            raise OutsideError(
                f"no daemon answers at {url}. Start one with `vsps run CONFIG`, or give the config or the HOST:PORT "
                "of the one that runs"
            ) from None
        raise
