"""Trials, errors at any load and signals that are set aside, in sentences."""

from vsps.control.estimate.findings import Findings
from vsps.control.estimate.trials.book import Step, Trial, Why
from vsps.inputs.payloads import Payload

_TRIALS = {
    (Step.GROW, Why.ERRORS): "trying more servers, to see whether its errors come with load",
    (Step.GROW, Why.LATENCY): "trying more servers, because only its latency says that it needs them",
    (Step.SHRINK, Why.UNPROVEN_LOAD): "trying fewer servers, at a load on each that it has not carried before",
    (Step.SHRINK, Why.OLD_LIMIT): "trying a higher load on each server, because an earlier limit may be gone",
    (Step.MOVE, Why.ERRORS): "trying a little of its traffic elsewhere, to see whether the errors follow",
    (Step.MOVE, Why.LATENCY): "trying a little of its traffic elsewhere, to see whether the delay follows",
    (Step.RETURN, Why.GOOD_PROBE): "trying its traffic again, because its probe is good",
    (Step.RETURN, Why.HEALTHY): "trying its traffic again, because it reports itself healthy",
}
_SIGNALS = {"latency": "latency", "utilization": "utilisation"}
_FAULTS = {
    "too_low": "is far below that of an idle server; check its unit",
    "frozen": "has not changed although the load has",
    "not_the_limit": "was low while servers were short; send that of the tightest resource",
}


def _text(trial: Trial) -> str:
    return _TRIALS[trial.step, trial.why]


def trials_of(findings: Findings) -> list[Payload]:
    return [
        {
            "datacenter": trial.datacenter,
            "step": trial.step,
            "why": trial.why,
            "since": trial.began,
            "text": _text(trial),
        }
        for trial in findings.trials
    ]


def on_trials(findings: Findings, dc: str) -> str:
    return "; ".join(_text(trial) for trial in findings.trials if trial.datacenter == dc)


def on_doubts(findings: Findings, dc: str) -> str:
    return "; ".join(f"its {_SIGNALS[signal]} {_FAULTS[fault]}" for signal, fault in findings.doubted[dc].items())
