"""Switches for the simulation alone, which turns them off to show that its judge can find a collapse."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Safeguards:
    # Off, a failed request counts as answered.
    count_errors: bool = True
    # Off, every signal is believed, and every belief is acted on without a trial.
    need_evidence: bool = True


ON = Safeguards()
