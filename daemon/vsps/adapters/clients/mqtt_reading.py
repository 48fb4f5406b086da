"""Reads an MQTT 3.1.1 connection in large pieces, and takes the telemetry out before the client library sees it.

The library makes three system calls for each message. After each, the event loop has to wait for the control thread
to give the interpreter back, so at thousands of messages a second a report of bad health would queue for seconds.
"""

from collections.abc import Callable
from typing import Any

# Called with the topic, the payload, and whether it was retained.
Handler = Callable[[str, bytes, bool], object]

_READ_BYTES = 1 << 16
_PUBLISH_AT_QOS_0, _RETAINED = 0x30, 0x01


class SiftingSocket:
    """Hands on, in order, each QoS 0 message to `handler` and every other packet to the caller of `recv`."""

    def __init__(self, sock: Any, handler: Handler) -> None:
        self._sock, self._handler = sock, handler
        self._data, self._at = b"", 0
        # What the library has still to read of its present packet.
        self._owed = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sock, name)

    def pending(self) -> int:
        """As of a TLS socket: aiomqtt reads on while this is not 0, whether or not more arrives."""
        self._sift()
        return self._owed or getattr(self._sock, "pending", int)()

    def recv(self, most: int) -> bytes:
        self._sift()
        if not self._owed:
            if not (more := self._sock.recv(_READ_BYTES)):
                return b""
            self._data, self._at = self._data[self._at :] + more, 0
            self._sift()
            if not self._owed:
                raise BlockingIOError
        size = min(most, self._owed)
        self._at, self._owed = self._at + size, self._owed - size
        return self._data[self._at - size : self._at]

    def _sift(self) -> None:
        """Goes on until the next packet is incomplete, or is for the library."""
        data = self._data
        while not self._owed and (body := _body_of(data, self._at)):
            (start, end), kind = body, data[self._at]
            topic_end = start + 2 + int.from_bytes(data[start : start + 2])
            if kind & ~_RETAINED != _PUBLISH_AT_QOS_0 or topic_end > end:
                self._owed = end - self._at
                return
            self._at = end
            topic = data[start + 2 : topic_end].decode(errors="replace")
            self._handler(topic, data[topic_end:end], bool(kind & _RETAINED))


def _body_of(data: bytes, at: int) -> tuple[int, int] | None:
    """Where the body of the packet at `at` starts and ends; None until all of it has arrived."""
    if at + 1 < len(data) and (length := data[at + 1]) < 0x80:
        # Telemetry is short, so its length takes one byte.
        return (at + 2, at + 2 + length) if at + 2 + length <= len(data) else None
    length = 0
    for place, byte in enumerate(data[at + 1 : at + 5]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            start = at + 2 + place
            return (start, start + length) if start + length <= len(data) else None
    if len(data) >= at + 5:
        raise ConnectionError("the broker sent a packet with an invalid length")
    return None
