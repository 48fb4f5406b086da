"""Usage: python -m proof [--router NAME] [--errors] [--short] [--no-learn] [--json], from the benchmarks folder."""

import argparse
import asyncio
import json
import sys
from bisect import bisect_right
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from proof.error_run import prove_errors
from proof.recovery import MOST_BOOTS, WINDOW_SECONDS, Recovery, recovery
from proof.scenario import FAILURE, SLOWDOWN, Record, Scenario
from proof.system import RTT_MS, SLA_MS, System

# A boot has to outlast the measuring window, or no recovery could be told in boots. The short form times nothing.
_BOOT_SECONDS, _SHORT_BOOT_SECONDS = 10, 2
_ROUTERS = ("haproxy", "envoy")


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
    killed_at = next((at for at, phase in record.phases if phase == FAILURE), -1.0)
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


def print_recovery(back: Recovery, boot_seconds: float) -> None:
    worst = f"The worst mean of a client over {WINDOW_SECONDS} s was {back.worst_ms:,.0f} ms."
    if back.seconds is None:
        print(f"After the slowdown, latency did not come back within the SLA. {worst}")
    else:
        boots = f"{back.seconds / boot_seconds:.1f} boots of {boot_seconds:g} s; the limit is {MOST_BOOTS}"
        print(f"After the slowdown, latency was back within the SLA in {back.seconds:g} s ({boots}). {worst}")
    print(f"The load generator itself was up to {back.stall_ms:,.0f} ms late, which counts as latency.")


def main() -> int:
    parser = argparse.ArgumentParser(prog="proof")
    parser.add_argument("--short", action="store_true", help="no slowdown or learning; only lost requests fail")
    parser.add_argument("--no-learn", action="store_true", help="set learn: false, and stop after the slowdown")
    parser.add_argument("--json", action="store_true", help="print one JSON value")
    parser.add_argument("--router", choices=_ROUTERS, help="only this one; by default, each in turn, and then --errors")
    parser.add_argument("--errors", action="store_true", help="only the run with failing and shedding workers")
    flags = parser.parse_args()
    if flags.errors and flags.no_learn:
        parser.error("--errors needs learning")
    if flags.json and not (flags.router or flags.errors):
        parser.error("--json needs --router or --errors")
    boot_seconds, status = _SHORT_BOOT_SECONDS if flags.short else _BOOT_SECONDS, 0
    if not flags.errors:
        status = max(failures(prove(r, boot_seconds, flags)) for r in ([flags.router] if flags.router else _ROUTERS))
    if flags.errors or not (flags.router or flags.no_learn):
        router, length = flags.router or _ROUTERS[0], "a minute" if flags.short else "three minutes"
        print(f"Running workers that fail and shed, through {router}, for about {length}.", file=sys.stderr)
        status |= failures(prove_errors(router, boot_seconds, flags.short, flags.json))
    return status


def failures(faults: list[str]) -> int:
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return int(bool(faults))


def prove(router: str, boot_seconds: float, flags: argparse.Namespace) -> list[str]:
    length = "a minute" if flags.short else "four minutes" if flags.no_learn else "six minutes"
    print(f"Running a real system on loopback, through {router}, for about {length}.", file=sys.stderr)
    # The short form runs beside other tests. It would learn their load on the machine, and plan around that.
    learn = not (flags.no_learn or flags.short)
    with ExitStack() as stack:
        system = System(Path(stack.enter_context(TemporaryDirectory())), stack, boot_seconds, learn, router)
        record = asyncio.run(Scenario(system, flags.short).run())
    requests = requests_of(record)
    phases = {phase: summary([r for r in requests if r.phase == phase]) for _, phase in record.phases}
    calm = [request for request in requests if request.phase not in (FAILURE, SLOWDOWN)]
    clients = {client: summary([r for r in calm if r.client == client]) for client in RTT_MS}
    back = None if flags.short else recovery(record.replies, *record.span(SLOWDOWN), SLA_MS)
    if flags.json:
        tables = {"phases": phases, "clients": clients, "recovery": back._asdict() if back else None}
        print(json.dumps(tables | {"killed": record.killed, "actions": record.actions}))
    else:
        print_table("Phase", phases)
        print_table("Client, outside the slowdown and the failure", clients)
        if back:
            print_recovery(back, boot_seconds)
    faults = [f"requests failed in: {phase}" for phase, row in phases.items() if row["failed"] and phase != FAILURE]
    if back:
        if back.seconds is None or back.seconds > MOST_BOOTS * boot_seconds:
            faults.append(f"latency was not back within the SLA in {MOST_BOOTS} boots")
        for client, row in clients.items():
            if row["measured_ms"] > SLA_MS:
                faults.append(f"{client} missed the SLA")
            if not abs(row["predicted_ms"] / row["measured_ms"] - 1) <= 0.15:
                faults.append(f"the prediction for {client} is more than 15% off")
    return faults


if __name__ == "__main__":
    sys.exit(main())
