"""Measures RTT as the time that a TCP connection takes to open."""

import asyncio
import socket
import statistics
import time

from vsps.adapters.errors import OutsideError

_CONNECTS = 3


async def connect_ms(host: str, port: int, timeout_seconds: float) -> float:
    """The median of three connects. The name is looked up before the clock starts."""
    loop = asyncio.get_running_loop()
    fault: Exception = OSError("no address")
    try:
        async with asyncio.timeout(timeout_seconds):
            addresses = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        addresses, fault = [], error
    for family, kind, protocol, _, address in addresses:
        times = []
        try:
            for _ in range(_CONNECTS):
                with socket.socket(family, kind, protocol) as link:
                    link.setblocking(False)
                    async with asyncio.timeout(timeout_seconds):
                        began = time.perf_counter()
                        await loop.sock_connect(link, address)
                        times.append(1000 * (time.perf_counter() - began))
        except OSError as error:
            fault = error
        else:
            return statistics.median(times)
    raise OutsideError(f"{host}:{port}: {str(fault) or 'timed out'}")
