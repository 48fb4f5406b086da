"""A datacenter's /metrics: the requests in its workers' log, as a histogram with the client library's default buckets.

Usage: exporter.py FOLDER PORT
"""

import json
import os
import sys
import time
from pathlib import Path

from prometheus_client import CollectorRegistry, Histogram, start_http_server

HISTOGRAM = "http_request_duration_seconds"


def export(folder: Path, port: int) -> None:
    registry, parent = CollectorRegistry(), os.getppid()
    histogram = Histogram(HISTOGRAM, "Time in the datacenter.", ["code"], registry=registry)
    # As in a real service, a code for errors has no series until the first one.
    histogram.labels(200)
    start_http_server(port, "127.0.0.1", registry)
    with (folder / "served").open("rb") as log:
        rest = b""
        while os.getppid() == parent:
            *lines, rest = (rest + log.read()).split(b"\n")
            for stay_seconds, _, code in map(json.loads, lines):
                histogram.labels(code).observe(stay_seconds)
            time.sleep(0.02)


if __name__ == "__main__":
    export(Path(sys.argv[1]), int(sys.argv[2]))
