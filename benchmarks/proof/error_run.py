"""Runs the errors scenario, and prints what the generator found."""

import asyncio
import json
import math
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from proof.error_judge import Phase, attainment_faults, good_share, phase_of, recovery_faults
from proof.error_scenario import RECENT_SECONDS, ErrorScenario
from proof.error_system import SLA_MS, ErrorSystem
from proof.recovery import MOST_BOOTS, WINDOW_SECONDS


def prove_errors(router: str, boot_seconds: float, short: bool, as_json: bool) -> list[str]:
    """Returns the claims that failed. The short form times nothing: there, any 2xx is good."""
    with ExitStack() as stack:
        system = ErrorSystem(Path(stack.enter_context(TemporaryDirectory())), stack, boot_seconds, True, router)
        scenario = ErrorScenario(system, short)
        record = asyncio.run(scenario.run())
    replies = [reply for own in record.replies.values() for reply in own]
    sla_ms, window = (math.inf, RECENT_SECONDS) if short else (SLA_MS, WINDOW_SECONDS)
    phases = {name: phase_of(replies, *record.span(name), sla_ms, window) for _, name in record.phases}
    shown, real = scenario.attainment, good_share(replies)
    if as_json:
        result = {"phases": {name: phase._asdict() for name, phase in phases.items()}, "struck": scenario.struck}
        failed = {
            "vsps": record.reports[-1][1]["attainment"]["error_share"],
            "generator": 1 - good_share(replies, math.inf),
        }
        result |= {"attainment": {"vsps": shown, "generator": real}, "failed_share": failed}
        print(json.dumps(result | {"actions": record.actions}))
    else:
        _print_phases(phases, scenario.struck, window)
        if shown is not None:
            print(f"vsps shows an attainment of {shown:.2%}; the generator counted {real:.2%}.")
        stall_ms = max(phase.stall_ms for phase in phases.values())
        print(f"The load generator itself was up to {stall_ms:,.0f} ms late, which counts as latency.")
    if short:
        return list(recovery_faults(phases, math.inf))
    return [*recovery_faults(phases, MOST_BOOTS * boot_seconds), *attainment_faults(shown, real)]


def _print_phases(phases: dict[str, Phase], struck: dict[str, str], window: int) -> None:
    print(f"| Phase | Requests | 500 | 503 | Good | Worst {window} s | Recovered in |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, phase in phases.items():
        title = f"{struck[name]}: {name}" if name in struck else name
        errors = " | ".join(f"{phase.faults.get(f'HTTP {code}', 0):,}" for code in (500, 503))
        back = (
            "" if name not in struck else "never" if phase.recovery_seconds is None else f"{phase.recovery_seconds} s"
        )
        print(
            f"| {title} | {phase.requests:,} | {errors} | {phase.good_share:.1%} | {phase.worst_share:.1%} | {back} |"
        )
    print()
