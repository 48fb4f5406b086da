import asyncio
from types import SimpleNamespace

from vsps.adapters.contracts import Synced
from vsps.control.actions import Reason, Route
from vsps.service.actuate import outlets
from vsps.service.actuate.outlets import RouterOutlet
from vsps.service.runtime.pacing import Losses

LOSS = object()


class SlowRouter:
    """Writes one client at a time, and calls `meanwhile` after each."""

    poll_seconds = 60

    def __init__(self):
        self.held, self.written, self.meanwhile = {}, [], lambda: None

    async def sync(self, wanted, datacenters, permit):
        for client, weights in wanted.items():
            if self.held.get(client) != weights and permit(client, self.held.get(client, {})):
                self.held[client] = weights
                self.written.append(client)
                self.meanwhile()
        return Synced(applied={client for client in wanted if self.held.get(client) == wanted[client]})


class Healthy:
    def clear(self):
        pass

    async def attempt(self, call):
        await call()


def moves(clients):
    return {client: Route(client, {"a": 1.0}, Reason.MOVE, seq) for seq, client in enumerate(clients)}


async def written(routes, news, losses=None):
    """The order of the router's writes, if the next of the `news` arrives after each.

    The news `LOSS` is the report alone. The failover of x is decided a moment later.
    """
    router, news, losses = SlowRouter(), iter(news), losses or Losses()
    gate = SimpleNamespace(allows=lambda *_, **__: True)
    outlet = RouterOutlet(router, Healthy(), gate, "ab", lambda _: None, losses.settled)

    def decided(route):
        routes[route.client] = route
        outlet.want(dict(routes), ())

    def fail_over():
        with losses.taken_up():
            decided(Route("x", {"b": 1.0}, Reason.FAILOVER, 9))

    def meanwhile():
        if (item := next(news, None)) is LOSS:
            losses.report()
            asyncio.get_running_loop().call_later(0.01, fail_over)
        elif item:
            decided(item)

    router.meanwhile = meanwhile
    outlet.want(dict(routes), ())
    running = asyncio.create_task(outlet.run())
    try:
        async with asyncio.timeout(20):
            while outlet.unapplied({client: route.weights for client, route in routes.items()}):
                await asyncio.sleep(0)
    finally:
        running.cancel()
    return "".join(router.written)


async def test_a_failover_overtakes_the_planned_steps_that_a_router_is_writing():
    assert await written(moves("uvwxy"), [Route("x", {"b": 1.0}, Reason.FAILOVER, 9)]) == "uxvwy"


async def test_another_planned_step_waits_its_turn():
    assert await written(moves("uvwxy"), [Route("x", {"b": 1.0}, Reason.MOVE, 9)]) == "uvwxyx"


async def test_a_run_of_failovers_does_not_starve_the_other_clients():
    flapping = [Route("x", {"a": n / 10, "b": 1 - n / 10}, Reason.FAILOVER, 9 + n) for n in range(1, 9)]
    assert (await written(moves("uvwxy"), flapping)).startswith("uxvwy")


async def test_planned_steps_stop_at_the_report_of_a_loss_and_go_on_after_its_failover(monkeypatch):
    monkeypatch.setattr(outlets, "_WAIT_SECONDS", 60)
    assert await written(moves("uvwxy"), [LOSS]) == "uxvwy"


async def test_a_failover_that_is_never_decided_does_not_stop_a_router(monkeypatch):
    monkeypatch.setattr(outlets, "_WAIT_SECONDS", 0.01)
    losses = Losses()
    losses.report()
    assert await written(moves("uvwxy"), [], losses) == "uvwxy"
