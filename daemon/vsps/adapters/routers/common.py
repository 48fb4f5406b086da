"""What routers with whole weights share."""

from collections.abc import Mapping

from vsps.adapters.errors import OutsideError
from vsps.control.routing.rounding import WEIGHT_STEPS
from vsps.model.weights import Weights
from vsps.model.wording import some


def whole_weights(weights: Mapping[str, float]) -> dict[str, int]:
    """The controller's weights are already whole steps. Never all zero, which each router reads its own way."""
    whole = {dc: round(weight * WEIGHT_STEPS) for dc, weight in weights.items()}
    return {dc: steps for dc, steps in whole.items() if steps} or dict.fromkeys(weights, 1)


def shares(whole: Mapping[str, int]) -> Weights:
    total = sum(whole.values())
    return Weights({dc: steps / total for dc, steps in whole.items() if steps})


def require_entries(system: str, missing: list[str]) -> None:
    if missing:
        raise OutsideError(f"{system}: has no {some(missing, 5)}", retry=False)
