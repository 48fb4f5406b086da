"""Judges the errors run by the load generator's own record. A request is good if it got a 2xx within the SLA."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from proof.error_scenario import FAILING, SHEDDING
from proof.error_system import PERCENTILE, SLA_MS
from proof.recovery import WINDOW_SECONDS, back_after, windows
from vsps.adapters.sources.load import Reply

MOST_GAP = 0.005
_SYMPTOMS = {FAILING: "HTTP 500", SHEDDING: "HTTP 503"}


class Phase(NamedTuple):
    requests: int
    faults: dict[str, int]
    good_share: float
    worst_share: float
    # When the good share was back at the SLA's percentile for good. None if it was not by the end.
    recovery_seconds: float | None
    stall_ms: float


def good_share(replies: Sequence[Reply], sla_ms: float = SLA_MS) -> float:
    return sum(not reply.fault and reply.ms <= sla_ms for reply in replies) / len(replies) if replies else 0.0


def phase_of(
    replies: Sequence[Reply], began: float, ended: float, sla_ms: float, window: int = WINDOW_SECONDS
) -> Phase:
    own = [reply for reply in replies if began <= reply.due < ended]
    shares = [good_share(part, sla_ms) for part in windows(own, began, ended, window)]
    return Phase(
        len(own),
        dict(Counter(reply.fault for reply in own if reply.fault)),
        good_share(own, sla_ms),
        min(shares),
        back_after([share < PERCENTILE / 100 for share in shares]),
        max((reply.lag_ms for reply in own), default=0.0),
    )


def recovery_faults(phases: dict[str, Phase], most_seconds: float) -> Iterator[str]:
    for name, symptom in _SYMPTOMS.items():
        phase = phases[name]
        if symptom not in phase.faults or phase.worst_share >= PERCENTILE / 100:
            yield f'"{name}" proves nothing: too few requests got {symptom}'
        elif phase.recovery_seconds is None:
            yield f'the good share did not come back to {PERCENTILE}% after "{name}"'
        elif phase.recovery_seconds > most_seconds:
            yield f'the good share took {phase.recovery_seconds:g} s to come back after "{name}", not {most_seconds:g}'


def attainment_faults(shown: float | None, real: float) -> Iterator[str]:
    if shown is None or not abs(shown - real) <= MOST_GAP:
        text = "none" if shown is None else f"{shown:.2%}"
        yield f"vsps shows an attainment of {text}, and the generator counted {real:.2%}"
