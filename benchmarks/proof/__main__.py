"""Usage: python -m proof [--short] [--json], from the benchmarks folder."""

import asyncio
import json
import sys
from bisect import bisect_right
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from proof.scenario import FAILURE, Record, Scenario
from proof.system import RTT_MS, SLA_MS, System


class Request(NamedTuple):
    client: str
    phase: str
    failed: bool
    measured_ms: float
    predicted_ms: float | None


def predicted_ms(report: dict[str, Any], client: str) -> float | None:
    """The daemon's own figure at the time; None before it has one, or where it predicted overload."""
    weights = next(entry["weights"] for entry in report["clients"] if entry["name"] == client)
    sites = [site for site in report["datacenters"] if site["name"] in weights]
    if not sites or any(site["response_ms"] is None for site in sites):
        return None
    return float(
        sum(weights[s["name"]] * (RTT_MS[client][s["name"]] + s["response_ms"] - s["reach_ms"]) for s in sites)
    )


def requests_of(record: Record) -> list[Request]:
    phase_times, report_times = [at for at, _ in record.phases], [at for at, _ in record.reports]
    killed_at = next(at for at, phase in record.phases if phase == FAILURE)
    requests = []
    for client, replies in record.replies.items():
        for reply in replies:
            # A request that was under way when its datacenter died belongs to the failure.
            caught = reply.due <= killed_at <= reply.due + reply.ms / 1000
            phase = FAILURE if caught else record.phases[bisect_right(phase_times, reply.due) - 1][1]
            report = record.reports[max(0, bisect_right(report_times, reply.due) - 1)][1]
            requests.append(Request(client, phase, bool(reply.fault), reply.ms, predicted_ms(report, client)))
    return requests


def summary(requests: list[Request]) -> dict[str, Any]:
    answered = [request for request in requests if not request.failed]
    predictions = [request.predicted_ms for request in answered if request.predicted_ms is not None]
    return {
        "requests": len(requests),
        "failed": len(requests) - len(answered),
        "measured_ms": fmean(request.measured_ms for request in answered),
        "predicted_ms": fmean(predictions) if predictions else float("nan"),
    }


def print_table(heading: str, rows: dict[str, dict[str, Any]]) -> None:
    print(f"| {heading} | Requests | Failed | Measured ms | Predicted ms | Error | SLA ms |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, row in rows.items():
        measured, predicted = row["measured_ms"], row["predicted_ms"]
        times = f"{measured:.1f} | {predicted:.1f} | {predicted / measured - 1:+.1%} | {SLA_MS}"
        print(f"| {name} | {row['requests']:,} | {row['failed']:,} | {times} |")
    print()


def main() -> int:
    short = "--short" in sys.argv
    print(f"Running a real system on loopback for about {'one minute' if short else 'four minutes'}.", file=sys.stderr)
    with ExitStack() as stack:
        system = System(Path(stack.enter_context(TemporaryDirectory())), stack)
        record = asyncio.run(Scenario(system, 0.2 if short else 1.0).run())
    requests = requests_of(record)
    phases = {phase: summary([r for r in requests if r.phase == phase]) for _, phase in record.phases}
    clients = {c: summary([r for r in requests if r.client == c and r.phase != FAILURE]) for c in RTT_MS}
    if "--json" in sys.argv:
        print(json.dumps({"phases": phases, "clients": clients, "actions": record.actions}))
    else:
        print_table("Phase", phases)
        print_table("Client, outside the failure", clients)
    on_time = (
        r["measured_ms"] <= SLA_MS and abs(r["predicted_ms"] / r["measured_ms"] - 1) <= 0.15 for r in clients.values()
    )
    return int(any(row["failed"] for row in clients.values()) or not (short or all(on_time)))


if __name__ == "__main__":
    sys.exit(main())
