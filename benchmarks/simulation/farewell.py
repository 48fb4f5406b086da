"""The end of a calm run: an announced sale has to find its servers ready, and a handback has to leave a sound fleet."""

import asyncio

from simulation.capacity import FARTHEST_MS
from simulation.hosts import Host
from simulation.world import World

LET_DOWN = "operator let down"
# Longer than any scenario needs to prepare for a sale, or to hand back.
_NOTICE_SECONDS, _HANDBACK_SECONDS = 400, 900
# Factor by which a learned capacity may be too high at a load that was never seen. A stated one is exact here.
_LEARNING_ERROR = 1.15


async def hold_a_sale(world: World, hosts: list[Host]) -> None:
    stage, client = world.stage, world.stage.dice.choice(world.first.clients)
    rps, start = 3 * world.usual_rps[client], round(stage.now + _NOTICE_SECONDS)
    stage.dice.choice(hosts).give(*world.announcement(client, rps, start, 30))
    await asyncio.sleep(start - stage.now)
    stage.counts["sales"] += 1
    error = _LEARNING_ERROR if world.first.measures else 1.0
    if miss := world.misses_sla({c: each / error for c, each in (world.demand_rps | {client: rps}).items()}):
        stage.fail(LET_DOWN, f"as the announced {rps:.0f} req/s of {client} began, {miss}")


async def hand_back(world: World, hosts: list[Host]) -> None:
    stage, ended = world.stage, world.stage.counts["handbacks"]
    stage.dice.choice(hosts).give("handback", world.wording("handback", True))
    deadline = stage.now + _HANDBACK_SECONDS
    while stage.counts["handbacks"] == ended and stage.now < deadline and not stage.failure:
        await asyncio.sleep(1)
    if why := "it never ended" if stage.counts["handbacks"] == ended else _unsound(world):
        stage.fail(LET_DOWN, f"after the handback, {why}")


def _unsound(world: World) -> str | None:
    """On the truth, since nothing is hidden from the daemon any more."""
    if empty := [name for name in world.datacenters if not world.units(name)]:
        return f"{empty} had no server"
    for routes in world.routings():
        for client in world.first.clients:
            rtts = {dc: ms for (c, dc), ms in world.rtt_ms.items() if c == client and ms <= FARTHEST_MS}
            if any(rtts.get(dc) != min(rtts.values()) for dc in routes[client]):
                return f"{client} went to {routes[client]}, with RTTs of {rtts}"
    # From now on, nobody would replace spot servers that are lost.
    without_spot = world.first.has_spot and world.misses_sla(spot=False)
    return world.misses_sla() or (f"without its spot servers {without_spot}" if without_spot else None)
