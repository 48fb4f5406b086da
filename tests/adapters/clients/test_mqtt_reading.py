import socket
from contextlib import suppress

import pytest

from vsps.adapters.clients.mqtt_reading import SiftingSocket

ACKNOWLEDGEMENT, AT_QOS_1 = b"\x40\x02\x00\x07", b"\x32\x06\x00\x01c\x00\x08z"
STREAM = (
    b"\x30\x04\x00\x01ax" + ACKNOWLEDGEMENT + b"\x31\xcb\x01\x00\x01b" + b"y" * 200 + AT_QOS_1 + b"\x30\x03\x00\x01d"
)


@pytest.mark.parametrize("piece", [1, 2, 3, 7, 100, 1000])
def test_packets_keep_their_order_however_the_stream_is_cut(piece):
    got = []
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(False)
        sifting = SiftingSocket(ours, lambda *message: got.append(message))
        for first in range(0, len(STREAM), piece):
            theirs.sendall(STREAM[first : first + piece])
            while True:
                with suppress(BlockingIOError):
                    got.extend(sifting.recv(3))
                if not sifting.pending():
                    break
        theirs.close()
        assert sifting.recv(1) == b""
    assert got == [("a", b"x", False), *ACKNOWLEDGEMENT, ("b", b"y" * 200, True), *AT_QOS_1, ("d", b"", False)]
