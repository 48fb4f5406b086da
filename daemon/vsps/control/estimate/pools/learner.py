"""All that is learned of pools, in the form that the later stages use."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from vsps.control.estimate.pools.reclaims import Reclaims
from vsps.control.estimate.pools.sizes import Sizes
from vsps.control.estimate.pools.spot import Outlook, SpotPrices
from vsps.control.observe.observation import Observation
from vsps.control.settings import Policy
from vsps.control.track.fleet import Fleet
from vsps.model.problem import Problem
from vsps.model.units import Premiums


@dataclass(frozen=True)
class PoolFindings:
    """Of the spot pools. By DC/POOL, unless it says otherwise."""

    # How often each is lost, which others are likely to go with it, and what its risk adds.
    losses_per_hour: Mapping[str, float] = field(default_factory=dict)
    companions: Mapping[str, list[str]] = field(default_factory=dict)
    premiums: Mapping[str, Premiums] = field(default_factory=dict)
    # By datacenter: servers that are kept for losses, as a share of what its clients need otherwise.
    spare: Mapping[str, float] = field(default_factory=dict)
    # From a loss until other servers take its traffic.
    recovery_seconds: float = 0.0
    # Pools of any kind whose first servers have come, and whose size is still being measured; and those of them that no
    # other datacenter has measured.
    unmeasured: frozenset[str] = frozenset()
    unknown: frozenset[str] = frozenset()


class PoolLearner:
    def __init__(self) -> None:
        self.sizes, self.reclaims = Sizes(), Reclaims([])

    def configure(self, config: Problem, policy: Policy) -> None:
        old, self.reclaims = self.reclaims, Reclaims([key for key, pool in config.pools.items() if pool.spot])
        self.reclaims.take_over(old)
        self.sizes.configure(config)
        self._policy, self._prices = policy, SpotPrices(config, self.reclaims)

    def update(self, seen: Observation, fleet: Fleet, outlook: Outlook) -> PoolFindings:
        policy, reclaims, prices = self._policy, self.reclaims, self._prices
        if policy.settings.learn:
            self.sizes.update(seen, policy.report_seconds, policy.settings.boot_seconds)
            longest = max(policy.settings.stale_seconds, 2 * policy.cycle_seconds)
            reclaims.update(seen.now, fleet, longest, outlook.recovery_seconds)
        if reclaims.keys:
            prices.update(seen, fleet, outlook)
        # Once vsps has left, nobody replaces servers that are lost.
        leaving = seen.overrides.handing_back
        return PoolFindings(
            dict(zip(reclaims.keys, reclaims.per_hour.tolist(), strict=True)),
            reclaims.companions(),
            dict(prices.last_resort if leaving else prices.premiums),
            {name: review.spare for name, review in prices.reviews.items() if review.spare and not leaving},
            outlook.recovery_seconds,
            self.sizes.unmeasured,
            self.sizes.unknown,
        )
