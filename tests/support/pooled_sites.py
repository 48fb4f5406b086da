"""Any sites and clients with pools, set up in a given state under the controller of `vsps decide`, for its views."""

from vsps.inputs.config.schema import Config
from vsps.tools.decide import Decider

STEP = 15
# A server carries 100 req/s at any reach.
FLAT = {"model": "profile", "points": [[100, 10]]}


def site(name, cost=1, pools=(), **keys):
    return {"name": name, "cost_per_hour": cost, "capacity": FLAT, "pools": list(pools), **keys}


def spot(name="spot", cost=0.3, **keys):
    return {"name": name, "cost_per_hour": cost, "spot": True, **keys}


class Pooled:
    """`ready` is by DC and DC/POOL. A pool in `no_stock` launches nothing, and `states` adds keys to a report."""

    def __init__(self, datacenters, clients, ready, **keys):
        self.config = {"sla": {"response_ms": 100}, "datacenters": datacenters, "clients": clients, **keys}
        self.decider = Decider(config := Config.model_validate(self.config))
        self.demand = {client.name: client.demand for client in config.clients}
        self.ready = dict.fromkeys(config.all_pools, 0) | ready
        self.desired, self.booting = dict(self.ready), {key: [] for key in self.ready}
        self.now, self.boot_seconds, self.no_stock, self.states, self.mail = 1_800_000_000, 120, set(), {}, []

    def reclaim(self, key):
        self.ready[key], self.booting[key] = 0, []
        self.no_stock.add(key)

    def order(self, key, **payload):
        self.mail.append((f"override/{key}", payload))
        return self

    def messages(self):
        mail, self.mail = self.mail, []
        mail += [(f"demand/{client}", {"rps": rps}) for client, rps in self.demand.items()]
        for key, desired in self.desired.items():
            booting = self.booting[key]
            booting += (
                [self.now + self.boot_seconds] * (desired - self.ready[key] - len(booting)) * (key not in self.no_stock)
            )
            self.ready[key] = min(self.ready[key] + sum(at <= self.now for at in booting), desired)
            booting[:] = [at for at in booting if at > self.now][: desired - self.ready[key]]
            state = {"desired": desired, "ready": self.ready[key], "launched": self.ready[key] + len(booting)}
            mail.append((f"state/{key}", state | self.states.get(key, {})))
        return mail

    def cycles(self, count=1):
        for _ in range(count):
            self.now += STEP
            for topic, payload in self.decider.cycle(self.now, self.messages())["messages"]:
                if topic.startswith("scale/"):
                    self.desired[topic.removeprefix("scale/")] = payload["servers"]
        return self

    def run(self, minutes):
        return self.cycles(round(minutes * 60 / STEP))

    @property
    def decision(self):
        return self.decider.decision
