"""Which of the broker, the scalers and the routers still carry out actions."""

from collections.abc import Sequence
from typing import NamedTuple

from vsps.model.wording import some

CUT_OFF = "not connected"


class Outlet(NamedTuple):
    kind: str
    name: str
    # Why no action goes to it, or None if actions do.
    why_not: str | None
    fault: str | None


def still_acting(outlets: Sequence[Outlet]) -> str | None:
    """Said only while one of them is out of order, which is when a reader might think that all have stopped."""
    acting = [outlet for outlet in outlets if not outlet.why_not]
    if not any(outlet.why_not == CUT_OFF for outlet in outlets) and not any(outlet.fault for outlet in acting):
        return None
    if not acting:
        return "No action leaves, because the broker is the only outlet."
    working, failing = ([f"{o.kind} {o.name}" for o in acting if bool(o.fault) is fails] for fails in (False, True))
    parts = [f"Still acting: {some(working)}."] if working else []
    parts += [f"Failing, and still tried: {some(failing)}."] if failing else []
    return " ".join([*parts, "`vsps pause` on the daemon's machine stops them all."])
