"""A strict fake of the parts of the Kubernetes API that vsps uses. No real API server is packaged."""

import base64
import json
import re
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import trustme

MICRO_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z")
PLUGIN = """
import json, os, sys
version = json.loads(os.environ["KUBERNETES_EXEC_INFO"])["apiVersion"]
print(json.dumps({"apiVersion": version, "kind": "ExecCredential", "status": {"token": open(sys.argv[1]).read()}}))
"""


def without_zeros(fields):
    return {key: value for key, value in fields.items() if value}


class FakeKubernetes:
    """`faults` are consumed by the next requests: (method or None, HTTP status or "hang")."""

    def __init__(self, folder, exec_version="v1", authority=None):
        self.leases, self.workloads, self.hpas = {}, {}, []
        self.routes, self.gateway_keeps_up = {}, True
        self.faults, self.writes, self.forbidden, self.version = [], [], set(), 0
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._token_file, self.kubeconfig = folder / "token", folder / "kubeconfig"
        self.rotate_token("first")
        authority, tls = authority or trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(tls)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        self._server.socket = tls.wrap_socket(self._server.socket, server_side=True, do_handshake_on_connect=False)
        self._server.handle_error = lambda *_: None
        cluster = {
            "server": f"https://127.0.0.1:{self._server.server_port}",
            "certificate-authority-data": base64.b64encode(authority.cert_pem.bytes()).decode(),
        }
        plugin = {
            "apiVersion": f"client.authentication.k8s.io/{exec_version}",
            "command": sys.executable,
            "args": ["-c", PLUGIN, str(self._token_file)],
            "interactiveMode": "Never",
        }
        config = {
            "current-context": "fake",
            "clusters": [{"name": "fake", "cluster": cluster}],
            "users": [{"name": "fake", "user": {"exec": plugin}}],
            "contexts": [{"name": "fake", "context": {"cluster": "fake", "user": "fake", "namespace": "shop"}}],
        }
        self.kubeconfig.write_text(json.dumps(config))
        self.access = {"type": "kubernetes", "kubeconfig": str(self.kubeconfig), "context": "fake"}

    def rotate_token(self, token):
        self._token = token
        self._token_file.write_text(token)

    def _handler(self):
        fake = self

        class Handler(BaseHTTPRequestHandler):
            def body(self):
                if self.headers.get("Transfer-Encoding") != "chunked":
                    return self.rfile.read(int(self.headers.get("Content-Length", 0)))
                sizes = iter(lambda: int(self.rfile.readline(), 16), 0)
                return b"".join(self.rfile.read(size + 2)[:-2] for size in sizes)

            def respond(self):
                body = json.loads(self.body() or "null")
                status, reply = fake.answer(self.command, urlsplit(self.path).path, self.headers, body)
                text = json.dumps(
                    reply if status < 300 else {"kind": "Status", "code": status, "message": reply}
                ).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(text)))
                self.send_header("Retry-After", "0")
                self.end_headers()
                self.wfile.write(text)

            do_GET = do_POST = do_PUT = do_PATCH = respond

            def log_message(self, *_):
                pass

        return Handler

    def answer(self, method, path, headers, body):
        if headers.get("Authorization") != f"Bearer {self._token}":
            return 401, "Unauthorized"
        if self.faults and self.faults[0][0] in (None, method):
            status = self.faults.pop(0)[1]
            if status == "hang":
                self._closing.wait(30)
                return 504, "timed out"
            return status, "injected"
        group, _, resource = re.sub("^/apis?/", "", path).partition("/namespaces/shop/")
        kind, *rest = resource.split("/")
        if kind in self.forbidden:
            return 403, f'{kind} is forbidden: User "vsps" cannot {method.lower()} it'
        wanted_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        # Without the header, the server takes the body for JSON.
        if body is not None and headers.get("Content-Type", "application/json") != wanted_type:
            return 415, "unsupported media type"
        with self._lock:
            if (group, kind) == ("coordination.k8s.io/v1", "leases"):
                return self._lease(method, rest, body)
            if (group, kind, method) == ("autoscaling/v2", "horizontalpodautoscalers", "GET"):
                return 200, {"items": self.hpas, "metadata": {}}
            if (group, kind, method) == ("v1", "pods", "GET"):
                return 200, {"items": [pod for workload in self.workloads.values() for pod in self._pods(workload)]}
            if (group, kind) == ("gateway.networking.k8s.io/v1", "httproutes") and rest[0] in self.routes:
                return self._route(method, rest[0], body)
            if group == "apps/v1" and rest and (kind, rest[0]) in self.workloads:
                return self._workload(method, kind, self.workloads[kind, rest[0]], rest[1:], body)
        return 404, f"{resource} not found"

    def _lease(self, method, rest, body):
        held = self.leases.get(rest[0] if rest else body["metadata"]["name"])
        if method != "POST" and not held:
            return 404, "lease not found"
        if method == "GET":
            return 200, held
        if held and body["metadata"].get("resourceVersion") != held["metadata"]["resourceVersion"]:
            return 409, "the object has been modified"
        if not all(MICRO_TIME.fullmatch(body["spec"][key]) for key in ("acquireTime", "renewTime")):
            return 400, "times need six fractional digits"
        self.version += 1
        body["metadata"]["resourceVersion"] = str(self.version)
        self.leases[body["metadata"]["name"]] = body
        return 200, body

    def add_route(self, name, backends):
        rules = [{"backendRefs": [{"name": backend, "port": 80} for backend in backends]}]
        self.routes[name] = {"metadata": {"resourceVersion": "1", "generation": 1}, "spec": {"rules": rules}}

    def _route(self, method, name, body):
        route = self.routes[name]
        if method == "PUT":
            if body["metadata"]["resourceVersion"] != route["metadata"]["resourceVersion"]:
                return 409, "the object has been modified"
            generation = route["metadata"]["generation"] + 1
            route |= {"spec": body["spec"], "metadata": {"resourceVersion": str(generation), "generation": generation}}
        if self.gateway_keeps_up:
            seen = {"status": "True", "observedGeneration": route["metadata"]["generation"]}
            route["status"] = {"parents": [{"conditions": [seen | {"type": t} for t in ("Accepted", "ResolvedRefs")]}]}
        return 200, route

    def _pods(self, workload):
        """A pod that is shutting down stays Ready until its containers stop."""
        owned, ready = {"ownerReferences": [{"uid": str(id(workload))}]}, [{"type": "Ready", "status": "True"}]
        leaving = owned | {"deletionTimestamp": "2026-01-01T00:00:00Z"}
        metadata = [owned] * workload["ready"] + [leaving] * workload.get("terminating", 0)
        return [{"metadata": each, "status": {"conditions": ready}} for each in metadata]

    def _workload(self, method, kind, workload, rest, body):
        # Only a StatefulSet counts the pods that are shutting down.
        ready = workload["ready"] + workload.get("terminating", 0) * (kind == "statefulsets")
        # One surge pod: `status.replicas` is not the desired count, and not the ready one.
        status = without_zeros({"replicas": workload["desired"] + 1, "readyReplicas": ready})
        if (method, rest) == ("GET", []):
            spec = without_zeros({"replicas": workload["desired"], "selector": {"matchLabels": {"app": "web"}}})
            return 200, {"metadata": {"uid": str(id(workload))}, "spec": spec, "status": status}
        if rest != ["scale"] or method not in ("GET", "PATCH"):
            return 403, "only the scale subresource may be changed"
        if method == "PATCH":
            if set(body) != {"spec"} or type(body["spec"].get("replicas")) is not int:
                return 422, "spec.replicas must be an integer"
            workload["desired"] = body["spec"]["replicas"]
            self.writes.append(workload["desired"])
        return 200, {
            "spec": without_zeros({"replicas": workload["desired"]}),
            "status": {"replicas": status["replicas"]},
        }

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()
