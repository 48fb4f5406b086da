"""Everything that can go wrong. To add a kind, write a method and give it a weight with `@small` or `@large`.

Small faults come many times in a cycle. Large ones come every few cycles, so that the daemon gets work done
between them. Each method returns a few words for the record of events.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from typing import Any

from simulation.ailments import Ailments
from simulation.hosts import Host
from simulation.saboteur import Saboteur
from simulation.scenario import MOST_SERVERS, price, reservation
from simulation.world import World

Fault = Callable[[Any], object]
_SMALL: dict[Fault, float] = {}
_LARGE: dict[Fault, float] = {}


def _listed_in(table: dict[Fault, float], weight: float) -> Callable[[Fault], Fault]:
    def enter(fault: Fault) -> Fault:
        table[fault] = weight
        return fault

    return enter


def small(weight: float) -> Callable[[Fault], Fault]:
    return _listed_in(_SMALL, weight)


def large(weight: float) -> Callable[[Fault], Fault]:
    return _listed_in(_LARGE, weight)


class Faults(Saboteur):
    def __init__(self, world: World, hosts: list[Host]) -> None:
        super().__init__(world, hosts)
        # Each seed leaves some kinds out, so that the rest meet each other more often.
        kept = self._dice.choice([0.3, 0.6, 1.0])
        always: list[Fault] = [Faults.demand_leaps, Faults.price_leaps]
        if len(hosts) > 1:
            always += [Faults.replica_restarts, Faults.lock_misbehaves]
        if world.first.measures:
            always += [Faults.service_ails]
        self._large = {f: weight for f, weight in _LARGE.items() if f in always or self._dice.random() < kept}
        self._large_share = self._dice.choice([0.04, 0.08, 0.16])

    def nag(self) -> None:
        """One small fault."""
        self._dice.choices(list(_SMALL), list(_SMALL.values()))[0](self)

    def begin(self) -> None:
        if self._world.scenario != self._world.first:
            self._reload(self._world.first)

    def strike(self) -> None:
        if self._dice.random() >= self._large_share:
            self.nag()
            return
        (fault,) = self._dice.choices(list(self._large), list(self._large.values()))

        def happen() -> None:
            self._stage.counts["large faults"] += 1
            self._stage.note(f"{fault.__name__.replace('_', ' ')}: {fault(self)}")

        if self._dice.random() < 0.5:
            self._stage.ambush(happen)
        else:
            happen()

    def end(self) -> None:
        """Puts everything right, so that the SLA can be met. Wrong clocks stay wrong, as they must not matter."""
        world = self._world
        self._stage.calm()
        self._stage.note("the faults end")
        world.rtt_ms = dict(world.first.rtt_ms)
        self._lift_overrides()
        # A handback may have ended in a pause before it heard that it was called off.
        self._stage.loop.call_later(15, self._lift_overrides)
        self._reload(replace(world.first, max_cost=None))

    def _lift_overrides(self) -> None:
        for key in sorted(self._world.overrides):
            self._world.broker.post(f"override/{key}", self._world.wording(key, False))

    @small(4)
    def demand_wobbles(self) -> None:
        client = self._client()
        self._set_demand(client, self._world.demand_rps[client] * self._dice.uniform(0.99, 1.01))

    @small(2)
    def rtt_wobbles(self) -> None:
        pair = self._client(), self._dc()
        self._world.rtt_ms[pair] = max(1.0, self._world.rtt_ms[pair] + self._dice.uniform(-1, 1))
        self._world.report_rtt(*pair)

    @small(2)
    def price_wobbles(self) -> None:
        dc = self._world.fleets[name := self._key()]
        dc.price = (dc.price or self._world.first.all_sites[name].cost) * self._dice.uniform(0.99, 1.01)

    @small(4)
    def message_repeats(self) -> None:
        self._world.broker.repeat()

    @small(2)
    def message_is_lost(self) -> None:
        self._stage.arm("drop")

    @small(3)
    def message_is_overtaken(self) -> None:
        self._stage.arm("delay")

    @small(1)
    def call_goes_wrong(self) -> None:
        self._stage.arm(self._dice.choice(["call fails", "call fails", "reply lost", "slow solve"]))

    @large(8)
    def demand_leaps(self) -> str:
        client = self._client()
        return self._set_demand(client, self._world.usual_rps[client] * self._dice.choice([0, 0.3, 0.6, 1, 1, 1.5, 3]))

    @large(4)
    def price_leaps(self) -> str:
        dc = self._world.fleets[self._key()]
        dc.price = price(self._dice)
        return f"{dc.name} to {dc.price}"

    @large(2)
    def rtt_leaps(self) -> str:
        pair = self._client(), self._dc()
        self._world.rtt_ms[pair] = self._dice.choice([self._world.first.rtt_ms[pair], self._dice.uniform(5, 120)])
        self._world.report_rtt(*pair)
        return f"{pair} to {self._world.rtt_ms[pair]:.0f}"

    @large(4)
    def datacenter_fails(self) -> str:
        words = self._trouble("down", dc := self._dc())
        self._world.report_state(dc)
        return words

    @large(2)
    def servers_die(self) -> str:
        dc = self._world.fleets[self._key()]
        dc.lose(servers := self._dice.randint(0, dc.desired))
        self._world.report_state(dc.name)
        return f"{servers} in {dc.name}"

    @large(1)
    def servers_keep_dying(self) -> str:
        dc = self._world.fleets[self._key()]
        return self._repeat("losses", dc.name, 15, lambda: dc.lose(1 + dc.desired // 15))

    @large(1)
    def rollout(self) -> str:
        dc = self._world.fleets[self._key()]
        return self._repeat("rollout", dc.name, 8, lambda: dc.lose(max(0, dc.ready - dc.desired * 3 // 4)))

    @large(1)
    def stock_runs_out(self) -> str:
        dc = self._world.fleets[self._key()]
        words = self._lasting("no stock", dc.name)
        dc.lose(servers := self._dice.choice([0, dc.desired // 2, dc.desired]))
        return f"{words}, and {servers} die"

    @large(1)
    def count_is_reset(self) -> str:
        dc, servers = self._world.fleets[self._key()], self._dice.randint(0, 20)
        return f"to {servers} in " + self._repeat("resets", dc.name, 35, lambda: dc.scale(servers))

    @large(2)
    def traffic_ignores_weights(self) -> str:
        """A datacenter gets traffic that no route sends there. Only its load and latency can show that."""
        dc = self._world.datacenters[self._dc()]
        dc.stray_rps = self._world.demand_rps[self._client()] * self._dice.choice([0.2, 1])
        return f"{dc.stray_rps:.0f} req/s to {self._lasting('stray traffic', dc.name)}"

    @large(1)
    def health_checks_fail(self) -> str:
        """In one datacenter after another, while all of them still serve."""
        names = self._dice.sample(list(self._world.datacenters), len(self._world.datacenters))
        every = self._dice.choice([1, 10])
        return self._repeat("checks", "", every, lambda: names and self._trouble("down", names.pop()))

    @large(2)
    def sample_is_absurd(self) -> str:
        """Half of the time the next one is too, and so confirms it. A longer run is just like real demand."""
        world, stage = self._world, self._stage
        if stage.has("absurd sample"):
            return "not again"
        stage.start("absurd sample", "", 300)
        signals = ["load_rps"] * world.first.reports_load + ["latency_ms"] * world.first.reports_latency
        signal, twice = self._dice.choice(["rps", *signals]), self._dice.random() < 0.5
        sender, report = (self._client(), world.report_demand) if signal == "rps" else (self._dc(), world.report_state)
        stage.arm(mishap := f"absurd {signal} of {sender}")
        report(sender)
        if twice:
            stage.arm(mishap)
        return f"{signal} of {sender}" + ", twice" * twice

    @large(1)
    def demand_reads_zero(self) -> str:
        words = self._trouble("reads zero", client := self._client())
        self._world.report_demand(client)
        return words

    @large(1)
    def demand_bursts(self) -> str:
        client, levels = self._client(), cycle([2.5, 1, 1])
        usual = self._world.usual_rps[client]
        return self._repeat("bursts", client, 15, lambda: self._set_demand(client, usual * next(levels)))

    @large(1)
    def reporter_is_renamed(self) -> str:
        self._world.reporters.renames[client := self._client()] += 1
        return client

    @large(1)
    def clock_goes_wrong(self) -> str:
        sender, seconds = self._dice.choice([self._client(), self._key()]), self._dice.choice([-3600, -120, 0, 120])
        self._world.reporters.ahead_seconds[sender] = seconds
        return f"{sender} is {seconds} s ahead"

    @large(4)
    def service_ails(self) -> str:
        ailments = Ailments(self._world, self._dice)
        return ailments.begin(ailments.pick(), 3 * self._seconds())

    @large(1)
    def boots_slow_down(self) -> str:
        return self._trouble("slow boots", self._key())

    @large(2)
    def reporter_falls_silent(self) -> str:
        return self._trouble("silent", self._dice.choice([self._client(), self._key()]))

    @large(2)
    def operator_scales(self) -> str:
        dc = self._world.fleets[self._key()]
        dc.scale(self._dice.randint(0, 60))
        self._world.report_state(dc.name)
        return f"{dc.name} to {dc.desired}"

    @large(1)
    def rival_writes(self) -> str:
        dc, servers = self._world.fleets[self._key()], self._dice.randint(0, 60)
        for turn in range(4):
            self._stage.loop.call_later(12 * turn, dc.scale, servers)
        return f"{dc.name} to {servers}, every 12 s"

    @large(5)
    def scaler_or_router_misbehaves(self) -> str:
        system = self._dice.choice([self._key(), *self._world.balancers])
        return self._trouble(self._dice.choice(["fails", "hangs", "lags", "rejects writes"]), system)

    @large(1)
    def router_forgets(self) -> str:
        """It falls back on the weights in its own config file."""
        world, dc = self._world, self._dc()
        for balancer in list(world.balancers.values())[-1:]:
            balancer.weights = {client: {dc: 1.0} for client in world.first.clients}
        return f"all to {dc}"

    @large(2)
    def broker_restarts(self) -> str:
        self._world.broker.stop(seconds := self._seconds(), forget := self._dice.random() < 0.5)
        return f"after {seconds} s, {'without' if forget else 'with'} its retained messages"

    @large(2)
    def broker_misbehaves(self) -> str:
        return self._trouble(self._dice.choice(["broker lags", "denied"]))

    @large(1)
    def link_breaks(self) -> str:
        process = self._host().process
        process.link.cut()
        return self._trouble("cut off", process.name)

    @large(1)
    def link_breaks_while_publishing(self) -> str:
        self._stage.arm("cut while publishing")
        return "the next actions"

    @large(1)
    def lock_misbehaves(self) -> str:
        return self._trouble(self._dice.choice(["fails", "hangs", "lags"]), f"lock of {self._host().process.name}")

    @large(1)
    def machine_misbehaves(self) -> str:
        return self._trouble(self._dice.choice(["solves fail", "disk full"]))

    @large(2)
    def replica_restarts(self) -> str:
        host, crash, wipe = self._host(), self._dice.random() < 0.7, self._dice.random() < 0.4
        host.restart(crash, seconds := self._dice.choice([1, 5, 40]), wipe)
        how = f"{'crashes' if crash else 'stops'} for {seconds} s{', and loses its state file' * wipe}"
        return f"{host.process.name} {how}"

    @large(2)
    def limits_change(self) -> str:
        return self._reload_site(
            least=self._dice.choice([0, 0, 3]), most=self._dice.choice([5, 15, 30, 400, MOST_SERVERS])
        )

    @large(1)
    def cost_changes(self) -> str:
        if self._world.first.kb_per_request and self._dice.random() < 0.5:
            return self._reload_site(reserved=reservation(self._dice))
        return self._reload_site(cost=price(self._dice))

    @large(1)
    def residency_changes(self) -> str:
        scenario, client = self._world.scenario, self._client()
        only = {client: (self._dice.choice(list(scenario.sites)), self._dc())} if self._dice.random() < 0.7 else {}
        self._reload(replace(scenario, only=only))
        return str(only)

    @large(1)
    def datacenters_change(self) -> str:
        """The one that was removed comes back, or else one is removed."""
        scenario, first = self._world.scenario, self._world.first
        gone = self._dc() if len(scenario.sites) == len(first.sites) else None
        sites = {dc: scenario.sites.get(dc, site) for dc, site in first.sites.items() if dc != gone}
        only = {client: dcs for client, dcs in scenario.only.items() if any(dc in sites for dc in dcs)}
        self._reload(replace(scenario, sites=sites, only=only))
        return " ".join(sites)

    @large(2)
    def operator_pauses(self) -> str:
        return self._order(self._dice.choice(["pause", "pause-shrink"]))

    @large(1)
    def operator_pins(self) -> str:
        return self._order(f"pin/{self._key()}", self._dice.randint(0, 40))

    @large(1)
    def operator_drains(self) -> str:
        return self._order(f"drain/{self._dc()}")

    @large(1)
    def operator_pauses_in_an_outage(self) -> str:
        """The broker goes down first, and the replica that is told restarts before it is back."""
        words, host = self.broker_restarts(), self._host()
        host.give("pause", self._world.wording("pause", True))
        self._stage.loop.call_later(1, host.restart, True, 1, False)
        self._lift_later(self._seconds() + 10, "pause")
        return f"{host.process.name} is told; the broker is back {words}"

    @large(1)
    def operator_hands_back(self) -> str:
        """And has second thoughts, before it ends or after. Sometimes the broker is down meanwhile."""
        outage = self._dice.random() < 0.3 and self.broker_restarts()
        self._give("pause", self._world.wording("pause", False))
        self._give("handback", self._world.wording("handback", True))
        self._lift_later(seconds := 3 * self._seconds(), "handback", "pause")
        return f"for {seconds} s" + (f"; the broker is back {outage}" if outage else "")

    @large(2)
    def operator_announces(self) -> str:
        """The demand may come, or stay away, or the announcement may be withdrawn."""
        client, notice, outcome = self._client(), self._dice.choice([0, 30, 120]), self._dice.random()
        rps = self._world.usual_rps[client] * self._dice.choice([0.5, 2, 3])
        key, body = self._world.announcement(client, rps, round(self._stage.now + notice), self._seconds())
        self._give(key, body)
        if outcome < 0.3:
            self._lift_later(self._seconds(), key)
        elif outcome < 0.8:
            self._stage.start("sale", key, notice + 1)
            self._stage.loop.call_later(notice, lambda: self._stage.has("sale", key) and self._set_demand(client, rps))
        return f"{rps:.0f} req/s of {client} in {notice} s"
