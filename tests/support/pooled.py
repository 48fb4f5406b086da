"""Datacenters with pools that are lost on cue, under the controller of `vsps decide`. They share no model with it."""

import math

from vsps.inputs.config.schema import Config
from vsps.tools.decide import Decider

STEP = 15
EACH_RPS = 100


class Servers:
    """An order beyond the `stock` stays open and unbilled, and a shrink takes the newest servers first."""

    def __init__(self, price, size, boot_seconds):
        self.price, self.size, self.boot_seconds = price, size, boot_seconds
        self.desired, self.stock, self.ready_at, self.cold_seconds = 0, math.inf, [], 0

    def advance(self, now):
        launched = min(self.desired, self.stock)
        self.ready_at = (self.ready_at + [now + self.boot_seconds] * (launched - len(self.ready_at)))[:launched]
        self.ready = sum(at <= now for at in self.ready_at)
        # A cold server works at half speed.
        self.units = self.size * (self.ready + sum(at + self.cold_seconds <= now for at in self.ready_at)) / 2


def spot(name, **more):
    return {"name": name, "cost_per_hour": 1, "spot": True} | more


class PoolDrill:
    """`pools` are by datacenter. Own servers cost 3, and all the demand starts in the first datacenter, on those."""

    def __init__(self, pools, demand=4000, own=None, sla=None, redundancy=0, **control):
        capacity = {"model": "profile", "points": [[EACH_RPS, 20]]}
        datacenters = [
            {"name": dc, "cost_per_hour": 3, "capacity": capacity, "pools": listed} | (own or {})
            for dc, listed in pools.items()
        ]
        self.config = {
            "sla": {"response_ms": 120} | (sla or {"attainment_percent": 97}),
            "datacenters": datacenters,
            "clients": [{"name": "city", "demand": demand, "rtt_ms": dict.fromkeys(pools, 10)}],
            "redundancy": redundancy,
            "control": {"headroom": 0.1} | control,
        }
        self.pools = {dc: Servers(3, 1, 120) for dc in pools} | {
            f"{dc}/{pool['name']}": Servers(pool["cost_per_hour"], pool.get("size", 1), pool.get("boot_seconds", 120))
            for dc, listed in pools.items()
            for pool in listed
        }
        self.datacenters, self.demand, self.now = list(pools), demand, 1_800_000_000
        self.weights = {self.datacenters[0]: 1.0}
        self.start(self.datacenters[0], math.ceil(1.1 * demand / EACH_RPS))
        # Further messages for the next cycle alone, and a change to each report.
        self.mail, self.edit, self.decider = [], lambda topic, payload: payload, None

    def start(self, key, servers):
        self.pools[key].desired, self.pools[key].ready_at = servers, [0] * servers

    def restart(self):
        self.decider = None

    def override(self, key, **payload):
        self.mail.append((f"override/{key}", payload))

    @property
    def counts(self):
        return {key: pool.desired for key, pool in self.pools.items() if pool.desired}

    @property
    def bill(self):
        return sum(len(pool.ready_at) * pool.price for pool in self.pools.values())

    @property
    def findings(self):
        return self.decider.decision.situation.estimates.pools

    def units(self, dc):
        return sum(pool.units for key, pool in self.pools.items() if key.split("/")[0] == dc)

    def load(self, dc):
        return self.demand * self.weights.get(dc, 0)

    def excess_rps(self, dc):
        return max(self.load(dc) - EACH_RPS * self.units(dc) - 1e-6, 0)

    def _reports(self):
        mail, self.mail = self.mail, []
        yield from mail
        yield "demand/city", {"rps": self.demand}
        for key, pool in self.pools.items():
            dc = key.split("/")[0]
            share = 1 if key == dc else pool.units / (self.units(dc) or 1)
            counts = {"desired": pool.desired, "launched": len(pool.ready_at), "ready": pool.ready}
            yield f"state/{key}", counts | {"load_rps": self.load(dc) * share}

    def run(self, minutes, each=lambda minute: None):
        """Sets what happened in this time. No shrink may ever leave its datacenter short, or shorter than it was."""
        self.decider = self.decider or Decider(Config.model_validate(self.config))
        self.short_seconds, self.bad_share, self.scales, self.holds, self.bills = 0, 0.0, [], set(), []
        steps = round(minutes * 60 / STEP)
        for step in range(steps):
            self.now += STEP
            each(step * STEP / 60)
            for pool in self.pools.values():
                pool.advance(self.now)
            edited = ((topic, self.edit(topic, payload)) for topic, payload in self._reports())
            answer = self.decider.cycle(self.now, [(topic, body) for topic, body in edited if body is not None])
            assert "rejected" not in answer
            for topic, payload in answer["messages"]:
                if topic.startswith("route/"):
                    self.weights = payload["weights"]
                else:
                    self._scale(topic.removeprefix("scale/"), payload)
            self.holds |= {(hold["datacenter"], hold["reason"]) for hold in answer["holds"]}
            excess = sum(map(self.excess_rps, self.datacenters))
            self.short_seconds += STEP * (excess > 0)
            self.bad_share += excess / self.demand / steps
            self.bills.append(self.bill)
        return self

    def _scale(self, key, payload):
        dc = key.split("/")[0]
        before = self.excess_rps(dc)
        self.pools[key].desired = payload["servers"]
        self.pools[key].advance(self.now)
        self.scales.append((key, payload["servers"], payload["reason"]))
        assert self.excess_rps(dc) <= before, f"{key}: {payload} removes servers that are needed"
