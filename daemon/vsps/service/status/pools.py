"""The part of a report that is about pools: a row for each, and what they add up to in their datacenter."""

import math
from collections.abc import Callable, Iterable, Mapping

from vsps.control.actions import Action, Stage
from vsps.control.estimate.situation import Situation
from vsps.control.step import Decision
from vsps.inputs.payloads import Payload
from vsps.model.tariff import UNIT_TOLERANCE
from vsps.model.wording import duration, some


def counts_of(decision: Decision, key: str, planned: int, stage_of: Callable[[Action], Stage]) -> Payload:
    """What a datacenter without pools and a pool have in common."""
    seen, known = decision.situation.observation, decision.memory.datacenters[key]
    state, pending = seen.all_states.get(key), known.pending
    return {
        "name": key,
        "cost_per_hour": decision.situation.pool_limits[key].cost_per_hour,
        "ready": state.ready if state else None,
        "desired": state.desired if state else None,
        "launched": state.launched if state else None,
        "floor": state.floor if state else None,
        "decided": pending.servers if pending else None,
        "stage": stage_of(pending) if pending else None,
        "planned": planned,
        "missing": known.supply.lacking if seen.current_state(key) else None,
        "contested": seen.now < known.contested_until,
        "healthy": state.healthy if state else None,
        "silent": seen.current_state(key) is None,
    }


def with_pools(
    decision: Decision, name: str, planned: Mapping[str, int], stage_of: Callable[[Action], Stage]
) -> Payload:
    """The figures of a datacenter that its pools change. Its counts are those of all its servers, of any size."""
    situation, states = decision.situation, decision.situation.observation.all_states
    keys = situation.fleet.sizes[name]
    rows = [counts_of(decision, key, planned[key], stage_of) | _details(decision, key, keys[key]) for key in keys]
    launches = any(row["launched"] is not None for row in rows)
    return {
        **{figure: _total(row[figure] for row in rows) for figure in ("ready", "desired", "floor", "planned")},
        "launched": sum(states[key].billed for key in keys if key in states) if launches else None,
        # Spot that cannot be had is normal, and is no shortfall of the datacenter's.
        "missing": _total(row["missing"] for row in rows if not row["spot"]),
        "contested": any(row["contested"] for row in rows),
        "decided": None,
        "stage": None,
        "units": {
            "ready": ready_units(situation, name) if name in states else None,
            "planned": sum(row["size"] * row["planned"] for row in rows),
        },
        "pools": rows,
    }


def _total(counts: Iterable[int | None]) -> int | None:
    known = [count for count in counts if count is not None]
    return sum(known) if known else None


def _details(decision: Decision, key: str, size: float) -> Payload:
    situation = decision.situation
    seen, estimates, stated = situation.observation, situation.estimates, situation.config.pools.get(key)
    state, supply = seen.current_state(key), decision.memory.datacenters[key].supply
    return {
        "spot": bool(stated and stated.spot),
        "size": size,
        "stated_size": stated.size if stated else 1.0,
        "no_stock": bool(state and supply.no_stock.value),
        # The load in a datacenter's own state is that of all its pools.
        "load_rps": state.load_rps if state and stated else None,
        "boot_seconds": estimates.settings_in(key).boot_seconds,
        "stated_boot_seconds": estimates.stated_boot_seconds.get(key, estimates.settings.boot_seconds),
        "losses_per_hour": estimates.pools.losses_per_hour.get(key),
        "companions": estimates.pools.companions.get(key, []),
    }


def ready_units(situation: Situation, name: str) -> int:
    """A datacenter's ready servers as reported, in units. A pool that is unhealthy by itself takes no traffic."""
    states = situation.observation.all_states
    if name not in situation.fleet.sizes:
        return states[name].ready
    pools = ((size, states[key]) for key, size in situation.fleet.sizes[name].items() if key in states)
    return math.floor(sum(size * s.ready for size, s in pools if s.healthy == states[name].healthy) + UNIT_TOLERANCE)


def loss_rate(pool: Payload) -> str:
    """Of a spot pool's row."""
    per_hour, along = pool["losses_per_hour"], f", often with {some(pool['companions'], 3)}" * bool(pool["companions"])
    return f"lost {per_hour:.2g} times an hour, or once in {duration(3600 / per_hour)}{along}"


def pool_rows(report: Payload) -> list[Payload]:
    """Each datacenter's own servers are among them, if it has pools."""
    return [pool for dc in report["datacenters"] for pool in dc.get("pools", ())]
