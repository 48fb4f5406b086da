import json
from collections import Counter

from proof import envoy
from tests.support.processes import Server, eventually, free_port, http_get
from tests.support.prometheus import Exporter


class Envoy(Server):
    """It serves the client `city` of the service `test`. Each upstream answers with its datacenter's name."""

    def __init__(self, folder, stack, vsps_ports, node="edge", tls=None):
        port, admin, upstreams = free_port(), free_port(), {}
        for dc in ("near", "cheap"):
            upstream = stack.enter_context(Exporter())
            upstream.text, upstreams[dc] = dc, (upstream.server_port, 1)
        config = envoy.bootstrap("test", vsps_ports, {"city": (port, upstreams)})
        config["node"]["id"], self._admin = node, f"http://127.0.0.1:{admin}"
        config["admin"] = {"address": {"socket_address": {"address": "127.0.0.1", "port_value": admin}}}
        if tls:
            config["static_resources"]["clusters"][0]["transport_socket"] = tls
        super().__init__(envoy.command(config, folder / f"envoy-{port}.json"), port, folder / f"envoy-{port}.log")

    def start(self):
        super().start()
        eventually(lambda: http_get(f"{self._admin}/ready")[0] == 200)
        return self

    def weights(self, client):
        """Those of the layer, or else the static ones."""
        entries = json.loads(http_get(f"{self._admin}/runtime")[1])["entries"]
        prefix = f"vsps.test.{client}."
        found = {
            key.removeprefix(prefix): int(e["final_value"]) for key, e in entries.items() if key.startswith(prefix)
        }
        return found or {"near": 1, "cheap": 1}

    def polls(self):
        return int(
            http_get(f"{self._admin}/stats?filter=^cluster.vsps.upstream_rq_completed")[1].rpartition(" ")[2] or 0
        )

    def wait_polls(self, count):
        goal = self.polls() + count
        eventually(lambda: self.polls() >= goal)

    def answers(self, requests=30):
        return Counter(http_get(f"http://127.0.0.1:{self.port}/")[1] for _ in range(requests))


class Leading:
    """What a serving router is told of the replica."""

    def __init__(self, seq=100):
        self.now, self.number = 1, seq

    def term(self):
        return self.now

    def seq(self, client):
        return self.number
