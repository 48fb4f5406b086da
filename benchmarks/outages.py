"""For the soak: reports datacenters unhealthy, and times how long their traffic takes to leave."""

import json
import socket
import time
from collections import Counter
from collections.abc import Callable, Collection
from itertools import chain, cycle
from pathlib import Path

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

# Seconds into a cycle.
_PHASES = (0.05, 0.3, 0.6, 0.9, 1.3, 2.0)
_DEADLINE_SECONDS = 10.0
_CALM_SECONDS = 5.0


class Outages:
    def __init__(self, broker_port: int, haproxy_port: int, log: Path, servers: dict[str, int]) -> None:
        self._haproxy_port, self._log, self._servers = haproxy_port, log, servers
        self.down: set[str] = set()
        self.results: list[str] = []
        self._routes: dict[str, Collection[str]] = {}
        self._link = paho.Client(CallbackAPIVersion.VERSION2)
        self._link.on_message = lambda _c, _u, m: self._routes.update(
            {m.topic.split("/")[-1]: json.loads(m.payload)["weights"]}
        )
        self._link.connect("127.0.0.1", broker_port)
        self._link.subscribe("vsps/default/route/+")
        self._link.loop_start()

    def close(self) -> None:
        self._link.disconnect()

    def run(self, deadline: float) -> None:
        """A recovery starts a cycle at once, so the next failure can be timed from it."""
        for phase in chain([None], cycle(_PHASES)):
            self._await_cycles(2, deadline)
            time.sleep(_CALM_SECONDS)
            if time.monotonic() > deadline - 5 or not self._routes:
                return
            users = Counter(dc for weights in list(self._routes.values()) for dc in weights)
            busiest = next(dc for dc, _ in users.most_common() if dc not in self.down)
            if phase is None:
                self._fail(busiest, "between cycles")
            else:
                self._report(self.down.pop())
                time.sleep(phase)
                self._fail(busiest, f"{phase:g} s after a cycle was called")

    def _fail(self, dc: str, when: str) -> None:
        clients = [client for client, weights in list(self._routes.items()) if dc in weights]
        self.down.add(dc)
        began = time.monotonic()
        self._report(dc)
        on_mqtt = _time_until(lambda: all(dc not in self._routes[client] for client in clients), began)
        in_haproxy = _time_until(lambda: not any(self._weighted(client, dc) for client in clients), began)
        self.results.append(f"Lost {dc} ({len(clients)} clients) {when}: MQTT {on_mqtt}, HAProxy {in_haproxy}")

    def _report(self, dc: str) -> None:
        state = {"desired": self._servers[dc], "ready": self._servers[dc], "healthy": dc not in self.down}
        self._link.publish(f"vsps/default/state/{dc}", json.dumps(state))

    def _weighted(self, backend: str, server: str) -> bool:
        with socket.create_connection(("127.0.0.1", self._haproxy_port)) as link:
            link.sendall(f"get weight {backend}/{server}\n".encode())
            return int(link.makefile().read().split()[0]) > 0

    def _await_cycles(self, more: int, deadline: float) -> None:
        goal = self._cycles() + more
        while self._cycles() < goal and time.monotonic() < deadline:
            time.sleep(0.1)

    def _cycles(self) -> int:
        return self._log.read_text().count('"event": "cycle"')


def _time_until(done: Callable[[], bool], began: float) -> str:
    while not done():
        if time.monotonic() > began + _DEADLINE_SECONDS:
            return f"not within {_DEADLINE_SECONDS:g} s"
        time.sleep(0.02)
    return f"{time.monotonic() - began:.2f} s"
