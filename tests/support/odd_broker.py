"""A proxy that makes Mosquitto behave as the docs of other brokers say that they do."""

import asyncio
import threading

from tests.support.processes import free_port

PUBLISH, SUBSCRIBE, SUBACK = 3, 8, 9


async def _packet(reader):
    head, length, shift = await reader.readexactly(2), 0, 0
    while True:
        length, shift = length | (head[-1] & 0x7F) << shift, shift + 7
        if head[-1] < 0x80:
            return head, await reader.readexactly(length)
        head += await reader.readexactly(1)


def _filters(body):
    at = 2
    while at < len(body):
        size = int.from_bytes(body[at : at + 2])
        yield body[at + 2 : at + 2 + size]
        at += size + 3


class OddBroker:
    """`refuses` subscriptions; sends retained messages `late` (EMQX), or only `by name` (AWS IoT)."""

    def __init__(self, upstream_port, habit):
        self._upstream_port, self._habit, self.port = upstream_port, habit, free_port()
        self.url, self._ready = f"mqtt://127.0.0.1:{self.port}", threading.Event()

    async def _relay(self, reader, writer):
        upstream, to_upstream = await asyncio.open_connection("127.0.0.1", self._upstream_port)
        named = set()

        async def up():
            while True:
                head, body = await _packet(reader)
                if head[0] >> 4 == SUBSCRIBE:
                    if self._habit == "by name" and len([*_filters(body)]) > 8:
                        return
                    named.update(_filters(body))
                to_upstream.write(head + body)

        async def down():
            while True:
                head, body = await _packet(upstream)
                retained = head[0] >> 4 == PUBLISH and head[0] & 1
                if head[0] >> 4 == SUBACK and self._habit == "refuses":
                    writer.write(head + body[:2] + b"\x80" * (len(body) - 2))
                elif retained and self._habit == "late":
                    self._loop.call_later(2, writer.write, head + body)
                elif not retained or self._habit != "by name" or body[2 : 2 + int.from_bytes(body[:2])] in named:
                    writer.write(head + body)

        tasks = [asyncio.create_task(up()), asyncio.create_task(down())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            writer.close()
            to_upstream.close()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._relay, "127.0.0.1", self.port)
        self._ready.set()
        await self._stop.wait()
        server.close()

    def __enter__(self):
        threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True).start()
        self._ready.wait()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop.set)
