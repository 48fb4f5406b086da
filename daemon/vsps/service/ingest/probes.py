"""Probes each `health_url`, and decides from the results which datacenters are unhealthy."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import partial
from itertools import count

import structlog

from vsps.adapters.sources.health_url import failure_of
from vsps.control.observe.observation import FleetState
from vsps.inputs.config.schema import Config
from vsps.model.problem import datacenter_of
from vsps.model.wording import some
from vsps.service.ingest.inbox import Inbox
from vsps.service.status.board import ALL_PROBES

log = structlog.get_logger()

# The first rounds follow each other this closely, so that a start does not send traffic to a dead datacenter.
_FIRST_INTERVAL_SECONDS = 0.5


class Probes:
    def __init__(self, config: Config, inbox: Inbox) -> None:
        self._settings, self._inbox = config.health_checks, inbox
        self._seconds = self._settings.interval_seconds or config.schedule.fast_seconds / 3
        self.calls: dict[str, Callable[[], Awaitable[str | None]]] = {
            dc.name: partial(failure_of, dc.health_url, self._settings) for dc in config.datacenters if dc.health_url
        }
        # Of the last round: the cause of each failure, or None.
        self.failures: Mapping[str, str | None] = {}
        # The rounds in a row whose failures may all lie at this end.
        self._doubtful_rounds = 0
        # The rounds in a row that have contradicted what is believed of each datacenter.
        self._contrary: Counter[str] = Counter()
        self._all_fail_since: float | None = None
        # Datacenters and pools whose last servers were just ordered away, which their state may not show yet.
        self.emptying: Collection[str] = ()
        # Those without servers whose probe failed while another's succeeded. It tells nothing about the network.
        self._silent_when_empty: set[str] = set()

    @property
    def faults(self) -> dict[str, str]:
        failed = {dc: cause for dc, cause in self.failures.items() if cause and not self._is_empty(dc)}
        if self._doubtful_rounds >= self._settings.unhealthy_after:
            causes = some([f"{dc}: {cause}" for dc, cause in failed.items()], 2)
            return {ALL_PROBES: f"all probes fail, so vsps suspects its own network and moves nothing ({causes})"}
        return {f"health_url of {dc}": cause for dc, cause in failed.items()}

    async def run(self) -> None:
        telemetry = self._inbox.telemetry
        for dc in (telemetry.failing_probes | telemetry.starting) - self.calls.keys():
            self._inbox.take_probe(dc, healthy=True)
        for rounds in count(1) if self.calls else ():
            early = rounds < self._settings.unhealthy_after
            pause = min(self._seconds, _FIRST_INTERVAL_SECONDS) if early else self._seconds
            await asyncio.gather(self._round(), asyncio.sleep(pause))

    async def settle(self) -> None:
        """For a preview: as many rounds as it takes to find a datacenter unhealthy."""
        for _ in range(self._settings.unhealthy_after):
            await self._round()
            if not any(self.failures.values()):
                return

    async def _round(self) -> None:
        """All at once, so that a fault at this end shows in every result of a round."""
        self.take(dict(zip(self.calls, await asyncio.gather(*(call() for call in self.calls.values())), strict=True)))

    def take(self, failures: Mapping[str, str | None]) -> None:
        """A failed probe of a datacenter without servers is no news. If it counted, none would ever start there."""
        self.failures = failures
        empty = {dc for dc, cause in failures.items() if cause and self._is_empty(dc)}
        self._silent_when_empty = empty & self._silent_when_empty if all(failures.values()) else empty
        self._doubtful_rounds = self._doubtful_rounds + 1 if self._may_be_cut_off(empty) else 0
        if self._doubtful_rounds == self._settings.unhealthy_after:
            log.warning("all_probes_fail", text=self.faults[ALL_PROBES])
        for dc, cause in failures.items():
            self._judge(dc, cause, dc in empty)

    def _judge(self, dc: str, cause: str | None, empty: bool) -> None:
        settings, telemetry = self._settings, self._inbox.telemetry
        healthy, starting = before = dc not in telemetry.failing_probes, dc in telemetry.starting
        contradicts = bool(cause) == healthy and not (self._doubtful_rounds or empty)
        self._contrary[dc] = self._contrary[dc] + 1 if contradicts else 0
        # An unhealthy datacenter gets no orders, so one that is set to no servers could never recover.
        stuck = not healthy and self._expects_none(dc)
        if stuck or self._contrary[dc] >= (settings.unhealthy_after if healthy else settings.healthy_after):
            healthy, self._contrary[dc] = not healthy, 0
            log.warning("probe_health_changed", datacenter=dc, healthy=healthy, cause=cause)
        starting = bool(cause) and (starting or empty)
        if (healthy, starting) != before:
            self._inbox.take_probe(dc, healthy, starting)

    def _reported(self, dc: str) -> dict[str, FleetState]:
        """Of its own servers and its pools, which all stand behind the one `health_url`."""
        telemetry = self._inbox.telemetry
        keys = telemetry.problem.sizes.get(dc, [dc])
        return {key: telemetry.states[key][1] for key in keys if key in telemetry.states}

    def _is_empty(self, dc: str) -> bool:
        states = self._reported(dc)
        serving = (key for key, state in states.items() if min(state.ready, state.desired))
        return all(key in self.emptying for key in serving) if states else dc in self.emptying

    def _expects_none(self, dc: str) -> bool:
        """An order of spot may stay open for hours, so only those of its servers count that exist."""
        states, pools = self._reported(dc), self._inbox.telemetry.problem.pools
        counts = (s.ready or s.launched if k in pools and pools[k].spot else s.desired for k, s in states.items())
        return bool(states) and not any(counts)

    def _may_be_cut_off(self, empty: set[str]) -> bool:
        """A lone probe has no other to be compared with, so a later report from another datacenter vouches for it."""
        # Those that were known to fail before have not failed at once with the others.
        telling = self.failures.keys() - self._silent_when_empty - self._inbox.telemetry.failing_probes
        if not (all(self.failures.values()) and telling - empty):
            self._all_fail_since = None
            return False
        since = self._all_fail_since = self._all_fail_since or self._inbox.clock.steady()
        others = (at for key, (at, _) in self._inbox.telemetry.states.items() if datacenter_of(key) not in telling)
        return len(telling) > 1 or not any(at > since for at in others)
