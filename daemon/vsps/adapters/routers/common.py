"""What routers with whole weights share."""

from collections.abc import Mapping

from vsps.adapters.errors import OutsideError
from vsps.model.weights import Weights
from vsps.model.wording import some


def whole_weights(weights: Mapping[str, float], steps: int) -> dict[str, int]:
    """The controller's weights are already whole steps. Never all zero, which each router reads its own way."""
    whole = {dc: round(weight * steps) for dc, weight in weights.items()}
    return {dc: count for dc, count in whole.items() if count} or dict.fromkeys(weights, 1)


def shares(whole: Mapping[str, float]) -> Weights:
    total = sum(whole.values())
    return Weights({dc: steps / total for dc, steps in whole.items() if steps})


def require_entries(system: str, missing: list[str]) -> None:
    if missing:
        raise OutsideError(f"{system}: has no {some(missing, 5)}", retry=False)
