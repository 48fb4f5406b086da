"""moto on loopback, behind a layer that can fail requests as AWS does."""

import logging
import threading
import time
import uuid

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server


class Moto:
    """`faults` are consumed by the next requests: an AWS error code, or "hang"."""

    def __init__(self, service):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._app, self.faults, self.name = DomainDispatcherApplication(create_backend_app), [], uuid.uuid4().hex
        self._server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.access = {"endpoint_url": f"http://127.0.0.1:{self._server.port}", "region": "us-east-1"}
        login = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing", "region_name": "us-east-1"}
        self.client = boto3.Session(**login).client(service, endpoint_url=self.access["endpoint_url"])

    def _serve(self, environ, respond):
        if not self.faults:
            return self._app(environ, respond)
        code = self.faults.pop(0)
        time.sleep(4 if code == "hang" else 0)
        respond("403 Forbidden" if code == "AccessDenied" else "400 Bad Request", [("Content-Type", "text/xml")])
        return [
            f"<ErrorResponse><Error><Code>{code}</Code><Message>injected</Message></Error></ErrorResponse>".encode()
        ]

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
