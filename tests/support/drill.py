"""A fleet that misbehaves on cue, under the controller of `vsps decide`. It shares no model with it."""

import math
import random

from vsps.inputs.config.schema import Config
from vsps.tools.decide import Decider

STEP = 15


class Drill:
    """Servers carry 100 req/s each, as the config says. Client n starts in datacenter n, on 104% of what it needs.

    With a `curve`, which gives a server's ms at a load, latency is reported, and decides what is late.
    """

    def __init__(self, costs=None, demand=None, limits=None, curve=None, utilization=True, capacity=None, **control):
        costs, self.demand = costs or {"east": 1, "west": 1.3}, dict(demand or {"city": 5000})
        homes = dict(zip(self.demand, costs, strict=False))
        self.rtt = {c: {dc: 10 if dc == homes[c] else 20 for dc in costs} for c in homes}
        capacity = capacity or {"model": "erlang_c", "service_rate": 100}
        self.config = {
            "sla": {"response_ms": 120},
            "datacenters": [
                {"name": dc, "cost_per_hour": cost, "capacity": capacity, "max_servers": (limits or {}).get(dc)}
                for dc, cost in costs.items()
            ],
            "clients": [{"name": c, "demand": rps, "rtt_ms": self.rtt[c]} for c, rps in self.demand.items()],
            "control": control,
        }
        self.ready = dict.fromkeys(costs, 0) | {dc: int(1.04 * self.demand[c] / 100) for c, dc in homes.items()}
        self.booting = {dc: [] for dc in costs}
        self.weights = {client: {dc: 1.0} for client, dc in homes.items()}
        self.now, self.dice, self.curve, self.utilization = 1_800_000_000, random.Random(1), curve, utilization
        # Knobs.
        self.boot_seconds, self.route_lag_steps, self.no_stock, self.forced_weights = 120, 0, set(), None
        self.speed, self.delay_ms = dict.fromkeys(costs, 1.0), dict.fromkeys(costs, 0.0)
        self.reports_load, self.edit = curve is not None, lambda topic, payload: payload
        # Further messages, for the next cycle alone.
        self.mail, self.decider, self._followed = [], None, []

    def desired(self, dc):
        return self.ready[dc] + len(self.booting[dc])

    def scale(self, dc, servers):
        self.booting[dc] += [self.now + self.boot_seconds] * (servers - self.desired(dc))
        self.ready[dc] = min(self.ready[dc], servers)
        del self.booting[dc][servers - self.ready[dc] :]

    def lose(self, dc, servers):
        count = self.desired(dc)
        self.ready[dc] = max(0, self.ready[dc] - servers)
        self.scale(dc, count)

    def load(self, dc):
        routings = self._followed or [self.weights]
        shares = [{c: (self.forced_weights or r[c]).get(dc, 0) for c in self.demand} for r in routings]
        return sum(rps * share[c] for share in shares for c, rps in self.demand.items()) / len(shares)

    def latency_ms(self, dc):
        each = self.load(dc) / self.ready[dc] / self.speed[dc] if self.ready[dc] else math.inf
        return min(self.curve(each) / self.speed[dc] + self.delay_ms[dc], 2000)

    def late_rps(self, dc):
        load = self.load(dc)
        if self.curve:
            return load * (load > 0 and self.latency_ms(dc) > 100)
        return load * (load > 100 * self.ready[dc] + 1e-6)

    def _reports(self):
        mail, self.mail = self.mail, []
        yield from mail
        yield from ((f"demand/{client}", {"rps": rps}) for client, rps in self.demand.items())
        for dc, ready in self.ready.items():
            state = {"desired": self.desired(dc), "ready": ready} | (
                {"load_rps": self.load(dc)} if self.reports_load else {}
            )
            if self.curve and ready and self.load(dc):
                state["latency_ms"] = self.latency_ms(dc) * self.dice.lognormvariate(0, 0.05)
                if self.utilization:
                    busy = min(self.load(dc) / ready / self.speed[dc] / 100, 1)
                    state["utilization"] = (0.1 + 0.7 * busy) * self.dice.gauss(1, 0.02)
            yield f"state/{dc}", state

    def run(self, minutes, each=lambda minute: None):
        """Sets what happened in this time: `late_minutes`, `counts`, `actions` and `holds`."""
        self.decider = self.decider or Decider(Config.model_validate(self.config))
        self.late_minutes, self.counts, self.actions, self.holds = 0.0, [], [], set()
        for step in range(round(minutes * 60 / STEP)):
            self.now += STEP
            for dc in self.ready.keys() - self.no_stock:
                self.ready[dc] += sum(at <= self.now for at in self.booting[dc])
                self.booting[dc] = [at for at in self.booting[dc] if at > self.now]
            each(step * STEP / 60)
            edited = ((topic, self.edit(topic, payload)) for topic, payload in self._reports())
            answer = self.decider.cycle(
                self.now, [(topic, payload) for topic, payload in edited if payload is not None]
            )
            for topic, payload in answer["messages"]:
                kind, _, name = topic.partition("/")
                self.scale(name, payload["servers"]) if kind == "scale" else self.weights.update(
                    {name: payload["weights"]}
                )
            self._followed = [*self._followed, dict(self.weights)][-self.route_lag_steps - 1 :]
            self.actions += answer["messages"]
            self.holds |= {(hold["datacenter"] or hold["client"], hold["reason"]) for hold in answer["holds"]}
            # A probe of a delayed datacenter is late by design.
            self.late_minutes += STEP / 60 * (sum(map(self.late_rps, self.ready)) > 0.01 * sum(self.demand.values()))
            self.counts.append(sum(map(self.desired, self.ready)))
        return self

    @property
    def situation(self):
        return self.decider.decision.situation

    def believed_rps(self, dc):
        """For one server, and a client 20 ms away."""
        return self.situation.believed.capacity_rps(dc, 100, 20) / 100


def changing(prefix, **changes):
    return lambda topic, payload: payload | changes if topic.startswith(prefix) else payload
