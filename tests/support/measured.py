"""A controller that watches one datacenter's servers under a load that swings, in virtual time."""

import math

from tests.support.daemon import two_sites
from vsps.control.controller import Controller
from vsps.control.observe.observation import Delivery, FleetState
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.schema import Config
from vsps.model.capacity import ErlangC

START, SERVERS = 1_790_000_000.0, 20


def queueing(**changes):
    """A server is said to complete 100 req/s."""
    config = two_sites(schedule={"fast_seconds": 15}) | {"control": {}} | changes
    for dc in config["datacenters"]:
        dc["capacity"] = {"model": "erlang_c", "service_rate": 100}
    return config


class Watcher:
    def __init__(self, config, now=START):
        config = Config.model_validate(config)
        self.controller, self.now = Controller(config.problem(), config.policy()), now
        self.telemetry = Telemetry(config.problem(), config.control)

    def cycle(self, demand_rps=1000, **states):
        self.now += 15
        for client in self.controller.config.demand_rps:
            self.telemetry.report_demand(client, demand_rps, self.now)
        for name, state in states.items():
            self.telemetry.report_state(name, state, self.now)
        return self.controller.assess(self.telemetry.observe(self.now, delivery=Delivery(watched={})))

    def watch(self, cycles, service_rate=70, delay_ms=0):
        for _ in range(cycles):
            busy = 0.75 + 0.22 * math.sin(self.now / 900)
            load = busy * SERVERS * service_rate
            ms = ErlangC(service_rate).delay_ms(SERVERS, load) + delay_ms
            near = FleetState(SERVERS, SERVERS, load_rps=load, latency_ms=ms, utilization=busy)
            situation = self.cycle(load, near=near, cheap=FleetState(0, 0))
        return situation
