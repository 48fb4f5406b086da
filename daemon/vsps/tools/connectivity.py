"""Tries every system that a config names, without changing anything."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.contracts import Caveat, Scaler
from vsps.adapters.errors import OutsideError
from vsps.adapters.sources.health_url import failure_of
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.doubts import embedded_broker_doubt
from vsps.inputs.config.schema import Config, HealthChecks
from vsps.service.ingest.inbox import Inbox, topics_for
from vsps.service.ingest.readers import Read, readers, requests_reader
from vsps.service.ingest.requests import RequestsReader
from vsps.service.ingest.signals import SIGNALS
from vsps.service.runtime.clock import Clock
from vsps.service.status.health import describe
from vsps.service.systems import Systems, lock_for

_LISTEN_SECONDS = 2.0
_NO_SERIES = "unless all are idle, the query is wrong"
_NO_ERRORS = "no series means unknown, so the query must give 0 where nothing failed"
_NO_HISTOGRAM = "no histogram of that name matches `selector`, or its targets have not all been scraped twice"


class Finding(NamedTuple):
    system: str
    ok: bool
    detail: str

    @property
    def verdict(self) -> str:
        return "FAILED" if not self.ok else "warn" if isinstance(self.detail, Caveat) else "ok"


async def _broker(config: Config) -> str:
    if config.mqtt.url is None:
        if not config.has_broker:
            return "there is none, as `mqtt: false` says"
        return Caveat(doubt) if (doubt := embedded_broker_doubt(config)) else "an embedded one will start on loopback"
    link = Link(config.mqtt.url, config.mqtt, config.service, (*topics_for(config.problem()), "status"))
    async with link.connected():
        for _ in range(round(_LISTEN_SECONDS / 0.1)):
            if link.heard:
                return f"connected to {config.mqtt.url}, and messages arrive"
            await asyncio.sleep(0.1)
    return Caveat(
        f"connected to {config.mqtt.url}, but nothing arrived under vsps/{config.service}/ in {_LISTEN_SECONDS:g} s; "
        "if something is being published, the broker's ACL does not let this user read it"
    )


async def _health_url(url: str, settings: HealthChecks, scalers: list[Scaler]) -> str:
    """`scalers` are those of all the datacenter's servers, or none."""
    if not (cause := await failure_of(url, settings)):
        return "it answers"
    with suppress(OutsideError):
        if scalers and not any([(await scaler.read()).ready for scaler in scalers]):
            return Caveat(f"{cause}, but it has no ready server, so this says nothing yet")
    raise OutsideError(cause)


async def _state_dir(config: Config) -> str:
    existing = next(folder for folder in (config.state_dir, *config.state_dir.parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise OutsideError(f"{existing} is not a writable folder")
    return f"{config.state_dir} can be written"


async def _query(name: str, read: Read, inbox: Inbox) -> str:
    await read()
    if name == "demand" and (stale := sorted(inbox.observe().stale_clients)):
        raise OutsideError(f"no current value for {len(stale)} clients, such as {stale[0]}")
    if name not in SIGNALS:
        return "the query gives usable series"
    return _coverage(SIGNALS[name].name, inbox, _NO_ERRORS if name == "errors" else _NO_SERIES)


async def _requests(reader: RequestsReader, inbox: Inbox) -> str:
    await reader.read()
    if not reader.signals:
        return Caveat("it gives nothing, because each of its signals has a query of its own")
    by_coverage: dict[str, list[str]] = {}
    for signal in reader.signals:
        by_coverage.setdefault(_coverage(signal, inbox, _NO_HISTOGRAM), []).append(signal)
    if labels := await reader.unseen_labels():
        return Caveat(f"no series has the label {labels[0]} of `failed`; unless only failures have it, it is misspelt")
    return "; ".join(f"{', '.join(signals)}: {coverage}" for coverage, signals in by_coverage.items())


def _coverage(signal: str, inbox: Inbox, cause: str) -> str:
    """The daemon takes an empty result for an idle fleet. Here it is more likely a misspelt metric."""
    measured, names = inbox.observe().measured, inbox.telemetry.problem.datacenters
    lacking = [dc for dc in names if signal not in measured.get(dc, {})]
    if len(lacking) == len(names):
        raise OutsideError(f"no current value for any datacenter; {cause}")
    rest = f"; the others, such as {lacking[0]}, may be idle" if lacking else ""
    return f"a current value for {len(names) - len(lacking)} of {len(names)} datacenters{rest}"


async def _with_pool_loads(check: Callable[[], Awaitable[str]], label: str, inbox: Inbox) -> str:
    found, pools = await check(), inbox.telemetry.problem.pools
    if heard := pools.keys() & inbox.telemetry.measured.keys():
        return type(found)(f"{found}; a load for {len(heard)} of {len(pools)} pools")
    return Caveat(f"{found}; but no series has a pool's name in the label {label}, so unless all are idle, it is wrong")


async def try_systems(config: Config) -> list[Finding]:
    problem, systems = config.problem(), Systems.of(config)
    checks: dict[str, Callable[[], Awaitable[str]]] = {
        "broker": partial(_broker, config),
        "state_dir": partial(_state_dir, config),
    }
    if lock := lock_for(config):
        checks["leader"] = lock.check
    checks |= {f"scaler {key}": partial(s.check, problem.all_pools[key]) for key, s in systems.scalers.items()}
    checks |= {f"router {router.name}": partial(router.check, problem.usable) for router in systems.routers}
    for dc in config.datacenters:
        if dc.health_url:
            keys = [
                key
                for key in problem.sizes.get(dc.name, [dc.name])
                if key in systems.scalers or problem.all_pools[key].limit
            ]
            scalers = [systems.scalers[key] for key in keys] if systems.scalers.keys() >= set(keys) else []
            checks[f"health_url {dc.name}"] = partial(_health_url, dc.health_url, config.health_checks, scalers)
    inbox = Inbox(Telemetry(problem, config.control), Clock())
    for (kind, name), read in readers(config, systems, inbox).items():
        if kind == "prometheus":
            checks[f"{kind} {name}"] = partial(_query, name, read, inbox)
    if requests := requests_reader(config, systems, inbox):
        checks["prometheus requests"] = partial(_requests, requests, inbox)
    for name in ("load", "requests") if problem.pools else ():
        if (query := getattr(config.prometheus, name, None)) and query.pool_label:
            checks[f"prometheus {name}"] = partial(
                _with_pool_loads, checks[f"prometheus {name}"], query.pool_label, inbox
            )

    async def attempt(system: str, check: Callable[[], Awaitable[str]]) -> Finding:
        try:
            return Finding(system, True, await check())
        except Exception as error:
            return Finding(system, False, describe(error))

    return await asyncio.gather(*(attempt(system, check) for system, check in checks.items()))
