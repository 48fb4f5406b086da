"""What trials have shown in one datacenter, as JSON values and back. A trial that was running starts again."""

import math

from vsps.control.estimate.restoring import HUGE, Json, number, past
from vsps.control.estimate.trials.book import Setback, Step
from vsps.control.estimate.trials.returning import Failing, Returns
from vsps.control.estimate.trials.sizing import Sizing

# Seconds. No wait after a failed trial is longer, so a clock that was set back cannot make one last.
_MOST_WAIT = 86_400.0


def record_of(sizing: Sizing, returns: Returns) -> Json:
    name, limit, outcomes = sizing.name, sizing.proof.limit, sizing.outcomes
    setbacks = ((step, returns.book.setbacks.get((name, step))) for step in Step)
    return {
        "trusted_rps": sizing.trust.trusted.each.capacity_rps(1, sizing.kind.budget_ms),
        "proven_rps": sizing.proof.proven_rps,
        "served_rps": sizing.proof.served_rps,
        "limit": [limit.rps, limit.speed] if limit.rps < math.inf and limit.found_in == name else None,
        "exempt": name in limit.exempt,
        "usual_errors": [outcomes.usual, outcomes.usual_since] if outcomes.usual else None,
        "failing": returns.failing[name].share if name in returns.failing else None,
        "setbacks": {step.value: list(setback) for step, setback in setbacks if setback},
    }


def restore(sizing: Sizing, returns: Returns, record: Json, most_rps: float, now: float) -> float:
    """Returns what one server was trusted to carry. A bad value leaves nothing half restored."""
    name, limit, outcomes = sizing.name, sizing.proof.limit, sizing.outcomes
    trusted, proven, served = (number(record[f"{key}_rps"], 0, most_rps) for key in ("trusted", "proven", "served"))
    setbacks = {
        (name, Step(step)): Setback(int(number(failures, 1, HUGE)), past(until, now + _MOST_WAIT))
        for step, (failures, until) in record["setbacks"].items()
    }
    usual, usual_since = record["usual_errors"] or (0.0, now)
    usual, usual_since = number(usual, 0, 1), past(usual_since, now)
    failing = None if record["failing"] is None else Failing(number(record["failing"], 0, 1), now)
    if record["limit"] is not None:
        rps, speed = record["limit"]
        limit.rps, limit.speed = number(rps, 0.99 * sizing.kind.least_rps, most_rps), number(speed, 0.1, 10)
        limit.found_in, limit.found_rps = name, limit.rps
    if record["exempt"] is True:
        limit.exempt.add(name)
    if failing:
        returns.failing[name] = failing
    returns.book.setbacks |= setbacks
    sizing.proof.proven_rps, sizing.proof.served_rps = proven, served
    outcomes.usual, outcomes.usual_since = usual, usual_since
    return trusted
