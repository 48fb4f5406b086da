"""The unusual states that the step is working around. Each is shown for as long as it lasts."""

from collections.abc import Collection, Mapping

from vsps.control.actions import Hold, Reason
from vsps.control.estimate.situation import Situation
from vsps.control.memory import DatacenterMemory


def conditions_of(
    situation: Situation, datacenters: Mapping[str, DatacenterMemory], panic: Collection[str]
) -> list[Hold]:
    seen, estimates = situation.observation, situation.estimates
    holds = [Hold(name, Reason.PANIC) for name in panic]
    for name, dc in datacenters.items():
        if dc.supply.missing.value or seen.now < dc.supply.stall.until:
            holds.append(Hold(name, dc.supply.cause))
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
        kind, name, *_ = topic.split("/")
        holds.append(Hold(name, Reason.CLOCK_OFFSET) if kind == "state" else Hold(None, Reason.CLOCK_OFFSET, name))
    return holds
