"""The share of requests that were within the SLA, which a failed one is not, and the goal that goes with it."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from vsps.inputs.payloads import Payload

# Each request has one. `unmeasured` did not fail, as far as is known, and has no latency.
RESULTS = ("within", "late", "failed", "unmeasured")
# Requests by result, and by these keys:
#   judged       in a datacenter that reports latency or errors
#   with_errors  in one that reports errors
#   bucketed     within or late by a histogram, and not by one latency for all
#   due          how many of those within or late should have been within
#   spent        of how many requests the error budget was used up
Tally = defaultdict[str, float]

_WINDOW_SECONDS, _SLOT_SECONDS = 3600.0, 60.0
# Shares are rounded to this, so that one that is just at its goal does not miss it by a float's error.
_DIGITS = 9


def added(tallies: Iterable[Mapping[str, float]]) -> Tally:
    total: Tally = defaultdict(float)
    for tally in tallies:
        for key, count in tally.items():
            total[key] += count
    return total


def _share(part: float, whole: float) -> float | None:
    return round(part / whole, _DIGITS) if whole else None


def too_many_fail(error_share: float | None, success_goal: float) -> bool:
    return error_share is not None and round(error_share + success_goal, _DIGITS) > 1


def figures_of(tally: Tally, success_goal: float) -> Payload:
    """Where only errors are reported, the successes are taken to be as timely as those that were timed.

    Leaving them out would set that datacenter's failures against the others' successes alone.
    """
    timed, judged = tally["within"] + tally["late"], tally["judged"]
    timely = tally["within"] / timed if timed else 1.0
    within = _share((judged - tally["failed"]) * timely, judged)
    goal = _share(tally["due"], timed) if timed else success_goal
    errors = _share(tally["failed"], judged) if tally["with_errors"] else None
    failing = too_many_fail(errors, success_goal)
    bases = {None: "errors_only", 0.0: "reported_latency", 1.0: "requests"}
    return {
        "within_sla": within,
        "basis": bases.get(_share(tally["bucketed"], timed), "mixed") if judged else None,
        "goal": goal,
        "error_share": errors,
        "too_many_fail": failing,
        "missed": failing or (within is not None and goal is not None and within < goal),
    }


class Attainment:
    def __init__(self) -> None:
        # Since the start, and in each slot of the window.
        self._totals = added([])
        self._slots: deque[tuple[float, Tally]] = deque()
        self._at: float | None = None

    def count(self, now: float, rps: Mapping[str, float], most_seconds: float, success_goal: float) -> Payload:
        """The rates stand for the time since the last call, up to `most_seconds`. Returns the figures so far."""
        seconds = 0.0 if self._at is None else min(now - self._at, most_seconds)
        self._at = now
        if not self._slots or now >= self._slots[-1][0] + _SLOT_SECONDS:
            self._slots.append((now - seconds, added([])))
        while self._slots[0][0] < now - _WINDOW_SECONDS and len(self._slots) > 1:
            self._slots.popleft()
        for key, rate in rps.items():
            self._slots[-1][1][key] += rate * seconds
            self._totals[key] += rate * seconds
        window = added(slot for _, slot in self._slots)
        everything = sum(window[result] for result in RESULTS)
        return figures_of(window, success_goal) | {
            "success_goal": success_goal,
            "measured_share": _share(everything - window["unmeasured"], everything) or 0.0,
            "errors_reported_share": _share(window["with_errors"], everything) or 0.0,
            "seconds": now - self._slots[0][0],
            "requests": {result: self._totals[result] for result in RESULTS},
            "error_budget": {"requests": self._totals["judged"], "spent": self._totals["spent"]},
        }
