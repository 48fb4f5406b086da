"""Each datacenter's load in req/s, and its reach: the RTT of the farthest client that it serves."""

from collections.abc import Collection, Mapping

from vsps.model.problem import LOAD_TOLERANCE, Problem

ByClient = Mapping[str, Mapping[str, float]]
_NO_RTTS: Mapping[str, float] = {}


class Loads:
    """Adds up flows. `rtt_ms` says which pairs count towards reach; any other pair adds load alone."""

    def __init__(
        self,
        problem: Problem,
        rtt_ms: ByClient,
        flows_rps: ByClient | None = None,
        factors: Mapping[str, float] | None = None,
    ) -> None:
        """With `factors`, each client's flows are multiplied by its own: weights by demand, for one."""
        self._problem, self._rtt_ms = problem, rtt_ms
        self.load_rps: dict[str, float] = {}
        self.reach_ms: dict[str, float] = {}
        # This is `add` for each flow, without the call: a cycle adds up every route some twenty times.
        loads, reaches = self.load_rps, self.reach_ms
        for client, split in (flows_rps or {}).items():
            factor, rtts = 1.0 if factors is None else factors.get(client, 0.0), rtt_ms.get(client, _NO_RTTS)
            for dc, flow in split.items():
                if (rps := flow * factor) > 0:
                    rtt = rtts.get(dc, 0.0)
                    if dc not in loads:
                        loads[dc], reaches[dc] = rps, rtt
                        continue
                    loads[dc] += rps
                    if rtt > reaches[dc]:
                        reaches[dc] = rtt

    def copy(self) -> "Loads":
        twin = Loads(self._problem, self._rtt_ms)
        twin.load_rps, twin.reach_ms = dict(self.load_rps), dict(self.reach_ms)
        return twin

    def add(self, client: str, dc: str, rps: float) -> None:
        self.load_rps[dc] = self.load_rps.get(dc, 0.0) + rps
        rtt = self._rtt_ms[client].get(dc, 0.0) if client in self._rtt_ms else 0.0
        if rtt >= self.reach_ms.get(dc, 0.0):
            self.reach_ms[dc] = rtt

    def servers(self, dc: str, guess: int = 1) -> int:
        """The fewest that carry the load within the SLA."""
        if dc not in self.load_rps:
            return 0
        return self._problem.servers_for(dc, self.load_rps[dc], self.reach_ms[dc], guess)

    def room_rps(self, dc: str, servers: int, rtt_ms: float = 0.0) -> float:
        """Spare capacity for a client this far away. A farther client lowers the capacity for all."""
        reach = self.reach_ms.get(dc, 0.0)
        return self._problem.capacity_rps(dc, servers, max(rtt_ms, reach)) - self.load_rps.get(dc, 0.0)

    def fits(self, dc: str, servers: int) -> bool:
        return self.room_rps(dc, servers) >= -LOAD_TOLERANCE * self.load_rps.get(dc, 0.0)


class ChangedLoads:
    """Loads under routes that differ from `flows_rps` for a few clients, as failover routes do."""

    def __init__(self, problem: Problem, rtt_ms: ByClient, flows_rps: ByClient) -> None:
        self._problem, self._rtt_ms, self._flows_rps = problem, rtt_ms, flows_rps
        self._members: dict[str, list[tuple[str, float, float]]] = {}
        for client, split in flows_rps.items():
            for dc, rps in split.items():
                if rps > 0:
                    self._members.setdefault(dc, []).append((client, rps, rtt_ms.get(client, {}).get(dc, 0.0)))

    def under(self, changes: ByClient, also: Collection[str] = ()) -> Loads:
        """Holds the datacenters that the changes touch and those in `also`, each added up afresh."""
        loads = Loads(self._problem, self._rtt_ms, changes)
        left = [dc for client in changes for dc in self._flows_rps.get(client, ())]
        for dc in dict.fromkeys([*loads.load_rps, *left, *also]):
            if staying := [member for member in self._members.get(dc, ()) if member[0] not in changes]:
                _, rates, rtts = zip(*staying, strict=True)
                loads.load_rps[dc] = loads.load_rps.get(dc, 0.0) + sum(rates)
                loads.reach_ms[dc] = max(loads.reach_ms.get(dc, 0.0), *rtts)
        return loads
