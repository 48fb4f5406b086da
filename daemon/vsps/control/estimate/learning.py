"""From measurements to what plans may rely on: read the reports, revise the beliefs, and put those on trial."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from vsps.control.estimate.capacity.readings import Moment, Reading, Times
from vsps.control.estimate.capacity.server_type import ServerType
from vsps.control.estimate.findings import Capacity, Findings
from vsps.control.estimate.in_force import Site
from vsps.control.estimate.trials.book import Book, Step
from vsps.control.estimate.trials.moving import Moves
from vsps.control.estimate.trials.returning import Returns
from vsps.control.estimate.trials.scene import Scene
from vsps.control.observe.observation import Observation
from vsps.control.track.fleet import Fleet
from vsps.model.learned import effective_servers
from vsps.model.plan import Flows
from vsps.model.problem import Problem


class Traffic(NamedTuple):
    # Each datacenter's load where that is known, and the most that it may be while routes change.
    load_rps: Mapping[str, float]
    most_rps: Mapping[str, float]
    flows_rps: Flows
    # Clients that have a delay wherever they could go.
    delayed_clients: Collection[str]


class Learning:
    def __init__(self) -> None:
        self.sites: dict[str, Site] = {}
        self.book = Book()
        self.returns = Returns(self.book)

    @property
    def has_lessons(self) -> bool:
        """Whether plans differ from the config's even while nothing is measured."""
        learned = any(site.since or site.condition.delay_ms or site.kind.curve for site in self.sites.values())
        return bool(learned or self.returns.left or self.book.running)

    def configure(self, config: Problem, percentile: float | None) -> None:
        """What was learned stays only where the stated model and the SLA do. A canary starts again."""
        old, book, self.sites = self.sites, self.book, {}
        kinds = {(site.kind.stated, site.kind.sla_ms, site.kind.percentile): site.kind for site in old.values()}
        for name, dc in config.datacenters.items():
            key = dc.capacity, config.sla_ms, percentile
            kind = kinds[key] = kinds.get(key) or ServerType(*key)
            self.sites[name] = old[name] if name in old and old[name].kind is kind else Site(name, kind, book)
        kept = {name for name, site in self.sites.items() if site is old.get(name)}
        book.running = {key: trial for key, trial in book.running.items() if key[0] in kept and key[1] != Step.MOVE}
        book.setbacks = {key: setback for key, setback in book.setbacks.items() if key[0] in kept}
        self.returns.left = {dc: probe for dc, probe in self.returns.left.items() if dc in kept}
        for kind in kinds.values():
            kind.misled &= kept
        self._moves = Moves(book, self.returns)

    def update(
        self, seen: Observation, last: Problem, fleet: Fleet, traffic: Traffic, times: Times, boots: Mapping[str, float]
    ) -> Findings:
        """`last` is the problem of the cycle before, and `boots` are the boot times that differ from the stated one."""
        arrivals: dict[str, dict[str, float]] = defaultdict(dict)
        for client, split in traffic.flows_rps.items():
            for dc, rps in split.items():
                arrivals[dc][client] = rps
        # Fractions of a unit count here, or the load on a server would seem to jump with the mix of pools.
        ready: dict[str, Any] = {name: state.ready for name, state in seen.states.items()}
        for name in fleet.sizes.keys() & ready.keys():
            sizes = fleet.sizes[name]
            ready[name] = sum(sizes[key] * seen.all_states[key].ready for key in sizes if key in seen.counted)
        local, readings = {name: times._replace(boot=boots.get(name, times.boot)) for name in self.sites}, {}
        for name, site in self.sites.items():
            if reading := _read(site, seen, ready.get(name, 0), traffic, arrivals[name], local[name]):
                readings[name] = reading
                site.take(reading, self._moves.excuses(name, times), local[name])
                site.kind.revise(times.now, times.period)
            elif site.last and not site.is_active(times):
                site.rest()

        active = {name: site for name, site in self.sites.items() if site.is_active(times)}
        closed = seen.out_of_service | seen.silent_datacenters
        whole = {name: math.floor(units) for name, units in ready.items()}
        scene = Scene(last, arrivals, readings, active, traffic.delayed_clients, closed, whole)
        # A trial that spans datacenters waits for the slowest of them.
        slowest = max((local[name] for name in active), key=lambda each: each.boot, default=times)
        recovered_at = {name: dc.recovered_at for name, dc in fleet.datacenters.items() if name in seen.measured}
        self.returns.update(scene, recovered_at, slowest)
        self._moves.update(scene, slowest)
        return self._findings(active, traffic.load_rps, times)

    def _capacities(self, active: Mapping[str, Site], times: Times) -> dict[str, Capacity]:
        # An idle datacenter has the others' delay only if none of them is known to be free of it.
        delays = [site.condition.delay_ms for site in active.values() if site.condition.delay_ms or site.outcomes.good]
        busy = [site for site in active.values() if site.is_busy(times)]
        watched = defaultdict[ServerType, list[bool]](list)
        for site in active.values():
            watched[site.kind].append(not site.last or site.last.signals != {"latency"})
        return {
            name: site.capacity(busy, min(delays, default=0.0), any(watched[site.kind] or [True]), times)
            for name, site in self.sites.items()
        }

    def _findings(self, active: Mapping[str, Site], load_rps: Mapping[str, float], times: Times) -> Findings:
        moves, returns, failing = self._moves, self.returns, self.returns.failing
        bounds = {n: site.bounds(load_rps.get(n, 0.0), moves.excuses(n, times), times) for n, site in active.items()}
        canaries = defaultdict[str, set[str]](set)
        for canary in moves.canaries.values():
            for client, places in canary.places.items():
                canaries[client].update(places)
            for name, servers in canary.standby.items():
                wanted, keep = bounds.get(name, (0, 0))
                bounds[name] = max(wanted, servers), keep
        doubted = {
            name: {"utilization": "not_the_limit"} | site.reader.doubted
            if name in site.kind.misled
            else site.reader.doubted
            for name, site in self.sites.items()
        }
        capacity = self._capacities(active, times)
        return Findings(
            capacity=capacity,
            trials=tuple(self.book.running.values()),
            bounds=bounds,
            left=frozenset(returns.left),
            failing=failing,
            failing_anyway={
                name: site.outcomes.failed or 0.0
                for name, site in active.items()
                if site.outcomes.fails_at_any_load and name not in failing
            },
            failing_clients=frozenset(client for clients in moves.carriers.values() for client in clients),
            puzzling=frozenset(
                n for n, s in active.items() if any(s.outcomes.late.reports) and not s.condition.delay_ms
            ),
            probed=frozenset(returns.left).union(
                n for n, s in self.sites.items() if s.condition.delay_ms and capacity[n].delay_ms
            ),
            canaries=dict(canaries),
            ramps_at=dict(returns.ramps_at),
            cold={name: s.reader.new_share for name, s in self.sites.items() if s.kind.starts_cold.value},
            doubted={name: dict(signals) for name, signals in doubted.items() if signals},
        )


def _read(
    site: Site, seen: Observation, ready: int, traffic: Traffic, clients: Collection[str], times: Times
) -> Reading | None:
    name, kind, state = site.name, site.kind, seen.current_state(site.name)
    rps = traffic.load_rps.get(name, 0.0) if state and state.healthy else 0.0
    ready = ready if state else 0
    servers = effective_servers(kind.stated, ready, kind.budget_ms) if ready else 0.0
    # A client that is late at any load does not count.
    rtts, farthest_ms = (seen.rtt_ms[c].get(name, math.inf) for c in clients), kind.sla_ms - site.in_force.points[0][1]
    reach_ms = max((ms for ms in rtts if ms <= farthest_ms), default=0.0)
    moment = Moment(times.now, rps, max(rps, traffic.most_rps.get(name, 0.0)), ready, servers)
    return site.reader.read(moment, seen.measured.get(name, {}), reach_ms, times)
