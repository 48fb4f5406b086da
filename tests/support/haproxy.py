import socket

from tests.support.processes import Server, free_port, need


class Haproxy(Server):
    """Every server starts with weight 1. `balance` is by backend."""

    def __init__(self, folder, backends, level="admin", balance=None):
        port = free_port()
        self.address, config = f"127.0.0.1:{port}", folder / f"haproxy-{port}.cfg"
        lines = ["global", "maxconn 100", f"stats socket ipv4@{self.address} level {level}", "defaults"]
        lines += [f"timeout {kind} 5s" for kind in ("connect", "client", "server")]
        lines += ["frontend idle", f"bind abns@vsps-test-{port}"]
        for backend, servers in backends.items():
            lines += [
                f"backend {backend}",
                f"balance {(balance or {}).get(backend, 'roundrobin')}",
                *(f"server {s} 127.0.0.1:{port} weight 1" for s in servers),
            ]
        config.write_text("\n".join(lines) + "\n")
        super().__init__([need("haproxy"), "-db", "-f", config], port, folder / f"haproxy-{port}.log")
        self._backends = backends

    def ask(self, command):
        with socket.create_connection(("127.0.0.1", self.port)) as link:
            link.sendall(f"{command}\n".encode())
            return link.makefile().read()

    def weights(self, backend):
        return {
            server: int(self.ask(f"get weight {backend}/{server}").split()[0]) for server in self._backends[backend]
        }
