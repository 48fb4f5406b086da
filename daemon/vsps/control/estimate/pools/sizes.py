"""The size of each pool's servers. A local balancer that follows speed gives a server load in proportion to it."""

import math
from collections.abc import Mapping
from statistics import median_low

from vsps.control.estimate.capacity.readings import NOTICEABLE
from vsps.control.observe.observation import Observation
from vsps.model.problem import LEAST_SIZE, MOST_SIZE, Pool, Problem, datacenter_of

# Samples that are remembered for each pool, and the fewest that count.
_SAMPLES, _LEAST_SAMPLES = 15, 3
# New servers may be slow for so many boots. A pool that has grown by this factor is not measured until then.
_COLD_BOOTS, _LEAST_GROWTH = 2, 1.1
# Report windows after that, and after the boot of servers to compare it with. A pool that has shown no size by then is
# taken at its word.
_MOST_WAIT_REPORTS = 10
# Factor by which a learned size may differ from the stated one.
_MOST_CHANGE = 10.0
# Shares of a datacenter. A smaller pool has too few requests to be measured. The load of its own servers is what the
# pools leave, and so takes up the errors of all their reports.
_LEAST_SHARE, _LEAST_OWN_SHARE = 0.02, 0.2
# A pool that was dropped shows nothing more, so after this long it is tried again at its stated size.
_MEMORY_SECONDS = 7 * 86_400.0


class Sizes:
    def __init__(self) -> None:
        # By pool: its last samples, and the time of the newest.
        self.samples: dict[str, tuple[list[float], float]] = {}
        self.stated: Mapping[str, Pool] = {}
        # The size of each pool where it clearly differs from the stated one.
        self.believed: dict[str, float] = {}
        # The pools that have had load too briefly to have been measured, and when the wait for each pool ends.
        self.unmeasured = frozenset[str]()
        self._awaited_until: dict[str, float] = {}
        # By datacenter: its ready counts, and when the next sample of them is due.
        self._steady: dict[str, tuple[list[int], float]] = {}
        # By pool: a ready count, and when that many are warm.
        self._warm: dict[str, tuple[int, float]] = {}
        # The datacenters that have reported how their requests fare.
        self._watched: set[str] = set()

    def configure(self, config: Problem) -> None:
        """What was measured stays where the stated size does."""
        old, self.stated, self._by_datacenter, self._steady = self.stated, config.pools, config.sizes, {}
        same = {key for key, pool in config.pools.items() if key in old and old[key].size == pool.size}
        self.samples = {key: kept for key, kept in self.samples.items() if key in same}
        self._awaited_until = {key: until for key, until in self._awaited_until.items() if key in same}
        self._revise()

    def restore(self, key: str, stated: float, samples: list[float], at: float) -> None:
        if key in self.stated and self.stated[key].size == stated:
            self.samples[key] = samples[-_SAMPLES:], at
            self._revise()

    def update(self, seen: Observation, report_seconds: float, boot_seconds: float) -> None:
        now, warm_seconds = seen.now, _COLD_BOOTS * boot_seconds
        for name in self._by_datacenter.keys() & seen.states.keys():
            keys, whole = self._by_datacenter[name], seen.states[name]
            states = {key: state for key in keys if (state := seen.current_state(key)) and state.healthy}
            for key, state in states.items():
                count, warm_at = self._warm.get(key, (state.ready, now))
                grown = state.ready > count * _LEAST_GROWTH
                self._warm[key] = (state.ready, now + warm_seconds) if grown else (min(count, state.ready), warm_at)
            if any(state.load_rps for state in states.values()):
                until = now + boot_seconds + warm_seconds + _MOST_WAIT_REPORTS * report_seconds
                for key in (
                    k for k, state in states.items() if k != name and state.ready and state.load_rps is not None
                ):
                    self._awaited_until.setdefault(key, until)
            if (whole.latency_ms, whole.latency_buckets, whole.error_rps) != (None, None, None):
                self._watched.add(name)
            ready = [states[key].ready if key in states else -1 for key in keys]
            before, due = self._steady.get(name, (None, 0.0))
            if ready != before:
                # A report's window must not hold any other count, and it may cover more time than it is taken to.
                self._steady[name] = ready, now + 2 * report_seconds
            elif now >= due:
                self._steady[name] = ready, now + report_seconds / 3
                self._sample(name, {key: state.ready for key, state in states.items() if state.ready}, seen)
        for key in [key for key, (_, at) in self.samples.items() if now > at + _MEMORY_SECONDS]:
            del self.samples[key]
            self._awaited_until.pop(key, None)
        awaited = (key for key, until in self._awaited_until.items() if now < until)
        self.unmeasured = frozenset(key for key in awaited if self._measured(key) is None)
        self._revise()

    @property
    def unknown(self) -> frozenset[str]:
        """The unmeasured pools whose kind is not measured in any other datacenter either."""
        kinds = {self._kind(key) for key in self.samples if self._measured(key)} if self.unmeasured else ()
        return frozenset(key for key in self.unmeasured if self._kind(key) not in kinds)

    def _kind(self, key: str) -> tuple[str, float]:
        return key.partition("/")[2], self.stated[key].size

    def _measured(self, key: str) -> float | None:
        samples = self.samples[key][0] if key in self.samples else []
        return median_low(samples) if len(samples) >= _LEAST_SAMPLES else None

    def _sample(self, name: str, ready: Mapping[str, int], seen: Observation) -> None:
        whole_rps, pools = seen.states[name].load_rps, self.stated
        loads = {key: rps for key in ready if key != name and (rps := seen.pool_states[key].load_rps) is not None}
        if not loads:
            return
        sizes = {key: self._measured(key) or (pools[key].size if key in pools else 1.0) for key in ready}
        units = sum(sizes[key] * servers for key, servers in ready.items())
        if ready.get(name, 0) > _LEAST_OWN_SHARE * units and len(loads) == len(ready) - 1 and whole_rps:
            loads[name] = whole_rps - sum(loads.values())
        telling = (k for k in loads if sizes[k] * ready[k] > _LEAST_SHARE * units and seen.now >= self._warm[k][1])
        each_rps = {key: loads[key] / ready[key] for key in telling}
        loaded = [key for key in each_rps if loads[key] > _LEAST_SHARE * sum(loads.values())]
        if len(each_rps) < 2 or not loaded:
            return
        # The others are measured against the datacenter's own servers, or else against the busiest pool that was.
        # Failing that, the pool that looks best is taken at its word, so that no size rises on no evidence.
        known = (
            [name] if name in loaded else sorted(filter(self._measured, loaded), key=loads.__getitem__, reverse=True)
        )
        anchor = known[0] if known else max(loaded, key=lambda key: each_rps[key] / sizes[key])
        for key in sorted(each_rps.keys() - {anchor, name}):
            stated, size = pools[key].size, each_rps[key] / each_rps[anchor] * sizes[anchor]
            size = min(max(size, stated / _MOST_CHANGE, LEAST_SIZE), stated * _MOST_CHANGE, MOST_SIZE)
            samples = self.samples[key][0] if key in self.samples else []
            self.samples[key] = [*samples, size][-_SAMPLES:], seen.now

    def _revise(self) -> None:
        """A pool with no samples goes by the pools of its name and stated size in other datacenters."""
        pools, by_kind = self.stated, dict[tuple[str, float], list[float]]()
        measured = {key: size for key in self.samples if (size := self._measured(key))}
        for key, size in measured.items():
            by_kind.setdefault(self._kind(key), []).append(size)
        believed = {}
        for key, pool in pools.items() if measured else ():
            size = measured.get(key) or median_low(by_kind.get(self._kind(key), [pool.size]))
            # A balancer that ignores speed gives small servers too much. Only measured requests would show that.
            if not _near(size, pool.size) and (size < pool.size or datacenter_of(key) in self._watched):
                # Each change of size moves the counts, so noise must not make one.
                last = self.believed.get(key, math.inf)
                believed[key] = last if _near(size, last) else float(f"{size:.3g}")
        self.believed = believed


def _near(size: float, other: float) -> bool:
    return other / NOTICEABLE < size < other * NOTICEABLE
