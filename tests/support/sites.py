"""Small real datacenters behind a real HAProxy, and users who count their own failures."""

import http.client
import json
import threading
import time
from collections import Counter, deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.haproxy import Haproxy
from tests.support.processes import free_port

BOOT_SECONDS, SERVER_RPS, _WINDOW_SECONDS = 1.5, 15, 2


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server
        self.send_response(200 if site.ready and not site.dead and (self.path == "/healthz" or site.admits()) else 503)
        self.send_header("Site", site.name)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Site(ThreadingHTTPServer):
    """Its servers take time to boot, and it refuses what the ready ones cannot carry."""

    def __init__(self, folder, name, servers):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.name, self.address, self.dead = name, f"127.0.0.1:{self.server_port}", False
        self._state, self._told = folder / f"{name}.state", folder / f"{name}.told"
        self._ready_at, self._recent = [0.0] * servers, deque()
        self._told.touch()
        self.service_actions()
        append = ["sh", "-c", 'echo "$1" >> "$0"', str(self._told), "{servers}"]
        self.config = {
            "scaler": {"type": "command", "get": ["cat", str(self._state)], "set": append},
            "health_url": f"http://{self.address}/healthz",
        }
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    @property
    def told(self):
        return [int(line) for line in self._told.read_text().split("\n")[:-1]]

    @property
    def ready(self):
        return sum(at <= time.monotonic() for at in self._ready_at)

    def admits(self):
        self._recent.append(now := time.monotonic())
        while self._recent[0] < now - _WINDOW_SECONDS:
            self._recent.popleft()
        return len(self._recent) <= self.ready * SERVER_RPS * _WINDOW_SECONDS

    def service_actions(self):
        for servers in self.told[-1:]:
            self._ready_at = (self._ready_at + [time.monotonic() + BOOT_SECONDS] * servers)[:servers]
        new = self._state.with_suffix(".new")
        # A dead datacenter takes its scaler with it.
        new.write_text("" if self.dead else json.dumps({"desired": len(self._ready_at), "ready": self.ready}))
        new.replace(self._state)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Front(Haproxy):
    """Sends the client `city` to the first site, until someone changes the weights. It exports its own metrics."""

    def __init__(self, folder, sites):
        super().__init__(folder, {})
        self._backends = {"city": [site.name for site in sites]}
        self.users_port, self.metrics_address = free_port(), f"127.0.0.1:{free_port()}"
        lines = ["frontend metrics", "mode http", f"bind {self.metrics_address}"]
        lines += ["http-request use-service prometheus-exporter"]
        lines += ["listen city", "mode http", f"bind 127.0.0.1:{self.users_port}", "balance roundrobin", "retries 0"]
        lines += [f"server {site.name} {site.address} weight {int(site is sites[0])}" for site in sites]
        with open(self.command[-1], "a") as config:
            config.write("\n".join(lines) + "\n")


class Users(threading.Thread):
    """They send up to 30 req/s. `served` counts good answers by site, and `failed` all else."""

    def __init__(self, port):
        super().__init__()
        self._port, self._done, self.served, self.failed = port, threading.Event(), Counter(), 0

    def run(self):
        while not self._done.wait(1 / 30):
            link = http.client.HTTPConnection("127.0.0.1", self._port, timeout=30)
            try:
                link.request("GET", "/")
                reply = link.getresponse()
                self.served[reply.getheader("Site")] += reply.status == 200
                self.failed += reply.status != 200
            except OSError:
                self.failed += 1
            finally:
                link.close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self.join()
