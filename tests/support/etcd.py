from tests.support.processes import Server, eventually, free_port, http_get, need


class Etcd(Server):
    def __init__(self, folder):
        port, peer = free_port(), f"http://127.0.0.1:{free_port()}"
        self.url = f"http://127.0.0.1:{port}"
        flags = {
            "data-dir": folder / "etcd",
            "listen-client-urls": self.url,
            "advertise-client-urls": self.url,
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": f"default={peer}",
        }
        super().__init__([need("etcd"), *(f"--{k}={v}" for k, v in flags.items())], port, folder / "etcd.log")
        self.access = {"type": "etcd", "endpoints": [self.url]}

    def start(self):
        super().start()
        eventually(lambda: http_get(f"{self.url}/health")[0] == 200)
        return self
