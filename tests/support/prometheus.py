import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlencode

from tests.support.processes import Server, eventually, free_port, http_get, need


class _Metrics(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        self.wfile.write(self.server.render().encode())

    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        self.server.headers, self.server.text = self.headers, json.dumps(self.server.reply(form))
        self.do_GET()

    def log_message(self, *_):
        pass


class Exporter(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Metrics)
        self.address, self.text = f"127.0.0.1:{self.server_port}", ""
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def render(self):
        return self.text

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Replying(Exporter):
    """A query API that answers with `reply(form)`, and keeps the last `headers`."""

    @property
    def url(self):
        return f"http://{self.address}"


class Prometheus(Server):
    def __init__(self, folder, *targets):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        job = {"job_name": "vsps", "static_configs": [{"targets": list(targets)}]}
        (folder / "prometheus.yml").write_text(
            json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": [job]})
        )
        flags = f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb"
        command = [need("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"]
        super().__init__(command, port, folder / "prometheus.log")

    def start(self):
        super().start()
        eventually(lambda: self.query("up == 1"))
        return self

    def query(self, promql):
        status, body = http_get(f"{self.url}/api/v1/query?{urlencode({'query': promql})}")
        assert status != 400, body
        return json.loads(body)["data"]["result"] if status == 200 else []
