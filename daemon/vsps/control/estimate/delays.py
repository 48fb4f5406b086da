"""Delay that servers cannot cure, as from a slow dependency. To a client it is the same as a longer RTT."""

from dataclasses import replace

from vsps.control.estimate.findings import Findings
from vsps.control.estimate.trials.book import LARGEST_STEP
from vsps.control.observe.observation import Observation
from vsps.model.learned import LARGE_FLEET
from vsps.model.problem import Problem


def with_delays(problem: Problem, seen: Observation, findings: Findings) -> tuple[Observation, set[str]]:
    """The observation with the delays in its RTTs, and the clients that they leave with nowhere to be on time.

    Those keep their plain RTTs: they stay where they are, on the servers that they will need afterwards.
    """
    rtts, late, delays_ms = dict(seen.rtt_ms), set(), findings.shunned_ms
    no_refuge = seen.out_of_service | findings.puzzling

    def carries(dc: str, ms: float) -> float:
        return problem.capacity_rps(dc, LARGE_FLEET, ms) if dc in problem.datacenters else 0.0

    for client, table in seen.rtt_ms.items() if delays_ms else ():
        only = problem.only.get(client, problem.datacenters)
        if hit := [dc for dc in delays_ms if dc in table and dc in only and carries(dc, table[dc])]:
            # With next to no time left for queueing, the SLA would take any number of servers.
            least = {dc: carries(dc, table[dc]) / LARGEST_STEP for dc in hit}
            lost = {dc for dc in hit if carries(dc, table[dc] + min(delays_ms[dc], problem.sla_ms)) < least[dc]}
            others = (dc for dc in table if dc in only and dc not in lost and dc not in no_refuge)
            if any(carries(dc, table[dc]) and problem.datacenters[dc].limit for dc in others):
                added = {dc: problem.sla_ms if dc in lost else delays_ms[dc] for dc in hit}
                rtts[client] = {**table, **{dc: table[dc] + ms for dc, ms in added.items()}}
            else:
                late.add(client)
    return (replace(seen, rtt_ms=rtts) if delays_ms else seen), late
