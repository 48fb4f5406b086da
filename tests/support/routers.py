import asyncio
from contextlib import asynccontextmanager

from tests.support.daemon import two_sites
from tests.support.envoy import Leading
from vsps.adapters.contracts import Serving
from vsps.inputs.config.schema import Config
from vsps.service.runtime.tasks import cancel
from vsps.service.systems import Systems

DCS = ["near", "cheap"]
SPLIT = {"city": {"near": 0.2, "cheap": 0.8}}


def allowed(client, held):
    return True


def router_for(access, only=None, beside=()):
    config = two_sites(routers=[access, *beside])
    config["clients"] = [config["clients"][0] | {"only": only}, {"name": "town"}]
    return Systems.of(Config.model_validate(config)).routers[0]


@asynccontextmanager
async def serving(router, authority=None):
    """Any router, made ready for `sync` as the daemon would."""
    tasks = [asyncio.create_task(router.serve(authority or Leading()))] if isinstance(router, Serving) else []
    try:
        while tasks and not tasks[0].done() and not router._authority:
            await asyncio.sleep(0.01)
        yield router
    finally:
        await cancel(tasks)


async def settled(router, wanted):
    """Syncs until all is applied. The result has every change on the way."""
    changed = set()
    async with asyncio.timeout(60):
        while (result := await router.sync(wanted, DCS, allowed)).applied != set(wanted):
            changed |= result.changed
            await asyncio.sleep(0.05)
    result.changed |= changed
    return result
