"""The unusual states that the step is working around. Each is shown for as long as it lasts."""

from collections.abc import Collection, Mapping

from vsps.control.actions import Hold, Reason
from vsps.control.estimate.situation import Situation
from vsps.control.memory import DatacenterMemory
from vsps.control.scaling.sizing import Sizing
from vsps.model.problem import datacenter_of


def target_to_save(situation: Situation, name: str, sizing: Sizing) -> tuple[int, float] | None:
    """Where an autoscaler's target keeps more servers than vsps would: vsps's count, and a target that allows it."""
    state = situation.observation.all_states[name]
    if state.autoscaler is None or state.floor is None:
        return None
    servers = sizing.decided
    if situation.observation.delivery.watched is not None:
        # In dry-run no floor is ever set, so it is compared with what its measured load would get.
        if not state.load_rps or datacenter_of(name) in situation.fleet.sizes:
            return None
        padded_rps = state.load_rps * (1 + situation.forecast.headroom)
        servers = situation.unlimited.servers_for(name, padded_rps, sizing.reach_ms, state.desired)
        servers = max(servers, situation.limits[name].min_servers)
    target = state.autoscaler.target_for(servers, state.desired)
    return (servers, target) if target else None


def conditions_of(
    situation: Situation,
    datacenters: Mapping[str, DatacenterMemory],
    sizing: Mapping[str, Sizing],
    panic: Collection[str],
) -> list[Hold]:
    seen, estimates = situation.observation, situation.estimates
    holds = [Hold(name, Reason.PANIC) for name in panic]
    for name, dc in datacenters.items():
        # Servers that were never ordered are not overdue.
        if name in seen.unscalable:
            holds.append(Hold(name, Reason.CANNOT_SCALE))
        elif dc.supply.missing.value or seen.now < dc.supply.stall.until:
            holds.append(Hold(name, dc.supply.cause))
        if dc.supply.no_stock.value:
            holds.append(Hold(name, Reason.NO_STOCK))
        if name in sizing and target_to_save(situation, name, sizing[name]):
            holds.append(Hold(name, Reason.ABOVE_FLOOR))
        if seen.now < dc.contested_until:
            holds.append(Hold(name, Reason.CONTESTED))
    holds += [Hold(name, Reason.UNROUTED_LOAD) for name, excess in estimates.demand.excess.items() if excess.notable]
    findings = estimates.findings
    for reason, names in (
        (Reason.DELAYED, findings.shunned_ms.keys() - findings.failing.keys() | situation.delays_ms.keys()),
        (Reason.FAILING, findings.failing),
        (Reason.FAILING_EVERYWHERE, () if findings.failing_clients else findings.failing_anyway),
        (Reason.SIGNAL_DOUBTED, findings.doubted),
        (Reason.TRIAL, {trial.datacenter for trial in findings.trials}),
    ):
        holds += [Hold(name, reason) for name in sorted(names)]
    holds += [Hold(None, Reason.DELAYED_EVERYWHERE)] if situation.delayed else []
    for reason, clients in (
        (Reason.FAILING_CLIENT, findings.failing_clients),
        (Reason.DEMAND_LEAP, estimates.demand.leaps),
        (Reason.DEMAND_CLIFF, estimates.demand.cliffs),
        (Reason.ANNOUNCED, estimates.forecast.announced.planned_rps),
        (Reason.SOURCE_REPLACED, seen.handing_over),
    ):
        holds += [Hold(None, reason, client) for client in sorted(clients)]
    for topic in sorted(seen.clock_offsets):
        kind, _, key = topic.partition("/")
        client = key.partition("/")[0]
        holds.append(Hold(key, Reason.CLOCK_OFFSET) if kind == "state" else Hold(None, Reason.CLOCK_OFFSET, client))
    return holds
