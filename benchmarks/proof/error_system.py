"""The system for the errors run. The daemon hears how requests fare only from a Prometheus that scrapes the workers."""

import json
import sys
from typing import Any

from proof import datacenter, exporter
from proof.system import PRICES, System, program

# A slowed worker answers 99% in time if it need not wait, so enough of them can meet this.
SLA_MS, PERCENTILE = 650, 95
_SCRAPE_MS = 500


class ErrorSystem(System):
    _more_ports = ("prometheus", *(f"{dc}-metrics" for dc in PRICES))
    _port_offset = 750

    def fail(self, dc: str, share: float) -> None:
        datacenter.write(self.folder / dc / "faults", {"fail_share": share})

    def slow_and_shed(self, dc: str, service_rate: float, after_seconds: float) -> None:
        datacenter.write(self.folder / dc / "faults", {"shed_after_seconds": after_seconds})
        datacenter.write(self.folder / dc / "service_rate", service_rate)

    def _start_monitoring(self) -> None:
        targets = []
        for dc in PRICES:
            port = self.ports[f"{dc}-metrics"]
            self._start(f"{dc}-metrics", sys.executable, exporter.__file__, self.folder / dc, port)
            targets.append({"targets": [f"127.0.0.1:{port}"], "labels": {"region": dc}})
        job = {"job_name": "workers", "scrape_interval": f"{_SCRAPE_MS}ms", "static_configs": targets}
        (self.folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        self._start(
            "prometheus",
            program("prometheus"),
            f"--config.file={self.folder}/prometheus.yml",
            f"--storage.tsdb.path={self.folder}/tsdb",
            f"--web.listen-address=127.0.0.1:{self.ports['prometheus']}",
        )

    def _daemon_config(self) -> dict[str, Any]:
        requests = {"histogram": exporter.HISTOGRAM, "datacenter_label": "region", "failed": 'code=~"5..|429"'}
        return super()._daemon_config() | {
            "sla": {"response_ms": SLA_MS, "percentile": PERCENTILE},
            "prometheus": {"url": f"http://127.0.0.1:{self.ports['prometheus']}", "requests": requests},
        }
