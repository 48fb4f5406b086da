"""The capacity that plans use. Datacenters of one type share their evidence, and idle ones go by the others."""

import math
from collections.abc import Collection, Mapping, Sequence
from statistics import median_low

from vsps.control import tuning
from vsps.control.estimate.capacity.fleet import Belief
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.findings import Capacity
from vsps.control.estimate.readings import Times
from vsps.control.estimate.trials.sizing import Sizing
from vsps.model.capacity import CapacityModel, Profile
from vsps.model.learned import Learned, up_to


def govern(
    like: Sequence[Sizing],
    beliefs: Mapping[str, Belief],
    idle: Collection[str],
    nearest_ms: Mapping[str, float],
    incurable: bool,
    times: Times,
) -> dict[str, float]:
    """Sets the belief in force in the datacenters of one type, and returns the most load on one server of each.

    `incurable` says that requests are late in every datacenter with traffic, and that servers have not helped.
    """
    kind, active = like[0].kind, [sizing for sizing in like if sizing.name not in idle]
    # Above the config's capacity, only a load at which refusals would show may be tried. Headroom keeps servers below
    # their capacity, so that has to lie above this load.
    watched = [sizing.proof.proven_rps for sizing in like if sizing.outcomes.shows_refusals]
    tried_rps = max([*watched, *(sizing.proof.served_rps for sizing in like)])
    blind = not watched and any(sizing.outcomes.last for sizing in active)
    ceiling_rps = max(kind.stated_rps, tried_rps * (1 if blind else 1 + tuning.EXPLORATION))
    for sizing in active:
        sizing.proof.refute_limit(sizing.outcomes)
        sizing.govern(beliefs[sizing.name], nearest_ms.get(sizing.name, 0.0), False, times)
    most_rps = {sizing.name: sizing.most_rps(times) for sizing in active}
    usual_rps = median_low(most_rps.values()) if active else None
    # An idle one carries what its like are trusted to, which during a trial is not yet what is believed.
    on_trial = any(sizing.in_force.each is not beliefs[sizing.name].each for sizing in active)
    profiles = sorted((sizing.in_force.each for sizing in active), key=lambda each: each.capacity_rps(1, kind.sla_ms))
    for sizing in like:
        name = sizing.name
        if name in idle:
            sizing.rest(incurable)
            belief = beliefs[name]._replace(each=profiles[(len(active) - 1) // 2]) if on_trial else beliefs[name]
            sizing.govern(belief, 0.0, bool(active), times)
            most_rps[name] = sizing.most_rps(times) if usual_rps is None else usual_rps
        if sizing.in_force.each is not kind.stated_profile:
            most_rps[name] = min(most_rps[name], ceiling_rps)
    return most_rps


class Capacities:
    def __init__(self) -> None:
        # When each datacenter began to carry about what it does now, and how much that was.
        self.since: dict[str, tuple[float, float]] = {}
        # A model that stays the same object spares the work of rebuilding the problem.
        self._models: dict[str, tuple[Profile, float, CapacityModel]] = {}

    def keep_only(self, datacenters: Collection[str]) -> None:
        self.since, self._models = {name: since for name, since in self.since.items() if name in datacenters}, {}

    def of(self, name: str, kind: ServerType, belief: Belief, most_rps: float, idle: bool, now: float) -> Capacity:
        most_rps = min(most_rps, belief.each.points[-1][0])
        each, rps, model = self._models.get(name, (None, math.inf, kind.stated))
        if each != belief.each or not rps <= most_rps < rps * (1 + tuning.CAPACITY_STEP):
            limited = up_to(belief.each, most_rps)
            model = kind.stated if limited is kind.stated_profile else Learned(kind.stated, limited, kind.budget_ms)
            self._models[name] = belief.each, most_rps, model
        if not isinstance(model, Learned):
            self.since.pop(name, None)
            return Capacity(model, belief.delay_ms, None, idle and belief.delay_ms > 0)
        carries = model.each.capacity_rps(1, kind.budget_ms)
        if name not in self.since or abs(carries - self.since[name][1]) > tuning.NOTABLE_CHANGE * self.since[name][1]:
            self.since[name] = now, carries
        return Capacity(model, belief.delay_ms, self.since[name][0], idle)
