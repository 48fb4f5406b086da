"""Benders' master problem: the cheapest fleet that satisfies the cuts found so far."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from vsps.model.arrays import Floats
from vsps.solvers import tuning
from vsps.solvers.budget import Budget
from vsps.solvers.lp.highs import INFINITY, Program, run_lp, run_mip, values_of
from vsps.solvers.redundancy.scenarios import Scenarios


class Cut(NamedTuple):
    """The counts, weighted by `rates`, must add up to `least`."""

    rates: Floats
    least: float


class Master:
    """A cut says that the facilities of one scenario's bottleneck need more capacity between them.

    Cuts hold only for the reaches that the scenarios have now.
    """

    def __init__(self, scenarios: Scenarios, cuts: Sequence[Cut] = ()) -> None:
        """`cuts` must hold for any reaches."""
        self._scenarios, self._unit_cost = scenarios, float(scenarios.costs.mean()) or 1.0
        program = Program()
        self._servers, self._bought = scenarios.add_fleet(program, self._unit_cost)
        program.put(program.rows(1), self._servers, 1)
        if scenarios.network.pair_cost.any():
            self._add_traffic(program)
        self._highs = program.load(presolve="off")
        # Of the servers and the avoidable traffic, under the cuts so far.
        self.least_cost = 0.0
        self.cuts: list[Cut] = []
        for cut in cuts:
            self._add(cut)

    def _add(self, cut: Cut) -> None:
        members = np.flatnonzero(cut.rates).astype(np.int32)
        self._highs.addRow(cut.least, INFINITY, len(members), members, cut.rates[members])
        self.cuts.append(cut)

    def _add_traffic(self, program: Program) -> None:
        """The normal routes are billed, so the master chooses them along with the fleet."""
        scenarios, network, normal = self._scenarios, self._scenarios.network, self._scenarios.all[0]
        pairs = np.flatnonzero(network.pair_level <= normal.levels[network.pair_facility])
        client, facility = network.pair_client[pairs], network.pair_facility[pairs]
        shares = program.columns(len(pairs), network.pair_cost[pairs] * normal.demand[client] / self._unit_cost)
        program.put(program.rows(len(normal.demand), low=normal.demand > 0)[client], shares, 1)
        # These are the best rates at the normal reaches, so the cuts still have to see to it that there is enough.
        each_rps = np.full(len(self._servers), np.inf)
        np.minimum.at(each_rps, facility, np.maximum(scenarios.best_rates_rps()[pairs] * 1.001, 1e-9))
        loads = program.rows(len(each_rps), high=0.0)
        program.put(loads[facility], shares, normal.demand[client] / each_rps[facility])
        program.put(loads, self._servers, -1)

    def cut_off(self, servers: Floats, enough: Floats, tolerance_servers: float, budget: Budget) -> bool:
        """Adds the cuts that this fleet violates. False if there are none: it serves every scenario."""
        before, limits = len(self.cuts), self._scenarios.limits
        for number, found in self._scenarios.bottlenecks(servers, enough, budget):
            for name in np.flatnonzero(found.shortage_rps).tolist():
                rates = np.where(found.names == name, found.marginal_rps, 0.0)
                if not (unit_rps := rates.max()):
                    continue
                rates /= unit_rps
                # The limits are known to be enough, whatever a linear capacity says.
                lacking = min(found.shortage_rps[name] / unit_rps, rates @ (limits - servers))
                if lacking > tolerance_servers:
                    self._add(Cut(rates, float(min(rates @ servers + max(lacking, 1e-5), rates @ limits))))
            # What the normal state lacks would only show again in every loss.
            if (number == 0 or budget.spent) and len(self.cuts) > before:
                break
        return len(self.cuts) > before

    def fractional_fleet(self, enough: Floats, budget: Budget) -> Floats:
        """The cheapest fleet found that serves every scenario, as `enough` does.

        The master's early fleets are wild, so cuts are sought halfway between them and the last fleet that served.
        """
        step = 0.5
        for _ in range(tuning.BENDERS_MOST_ITERATIONS):
            if budget.spent or not run_lp(self._highs, budget):
                break
            self.least_cost = float(self._highs.getObjectiveValue()) * self._unit_cost
            cheapest = self._fleet(values_of(self._highs))
            if self._close(cheapest, enough):
                break
            trial = step * cheapest + (1 - step) * enough
            if self.cut_off(trial, enough, tuning.BENDERS_TOLERANCE_SERVERS, budget):
                step = 0.5
            elif step < 1:
                enough, step = trial, 1.0
            else:
                return trial
        return enough

    def _close(self, cheapest: Floats, enough: Floats) -> bool:
        costs, surcharges = self._scenarios.costs, self._scenarios.surcharges(enough)
        apart = costs * (enough - cheapest) + surcharges - self._scenarios.surcharges(cheapest)
        # With traffic, a fleet with dearer servers can be the cheaper one.
        if self._scenarios.network.pair_cost.any():
            apart = np.abs(apart)
        return bool(apart.sum() <= tuning.BENDERS_GAP * (costs @ enough + surcharges.sum()))

    def whole_fleet(self, fractional: Floats, budget: Budget) -> Floats:
        """The cheapest whole counts found near a fractional fleet that serves every scenario."""
        rounded = np.minimum(np.ceil(fractional - 1e-7), self._scenarios.limits)
        found = [self._shed(rounded, budget.share(0.6))] if len(self._bought) else []
        highs, count, columns = self._highs, len(rounded), self._servers.astype(np.int32)
        most_moved = np.ceil(tuning.ROUNDING_MOST_SERVERS * self._scenarios.network.typical_sizes)
        low = np.maximum(rounded - most_moved, self._scenarios.fewest)
        high = np.minimum(rounded + most_moved, self._scenarios.limits)
        highs.changeColsBounds(count, columns, low, high)
        whole = np.concatenate([self._servers, self._bought]).astype(np.int32)
        highs.changeColsIntegrality(len(whole), whole, np.full(len(whole), highspy.HighsVarType.kInteger))
        highs.setOptionValue("presolve", "on")
        highs.setOptionValue("mip_rel_gap", tuning.ROUNDING_GAP)
        for _ in range(tuning.ROUNDING_MOST_ITERATIONS):
            if budget.spent or (values := run_mip(highs, budget.share(0.4))[0]) is None:
                break
            fleet = np.round(self._fleet(values))
            if not self.cut_off(fleet, rounded, 1e-9, budget):
                found.append(fleet)
                break
        if len(found) < 2:
            return found[0] if found else rounded
        scenarios = self._scenarios
        return min(found, key=lambda each: scenarios.fleet_cost(each, True) + scenarios.traffic_cost(each, budget))

    def _shed(self, enough: Floats, budget: Budget) -> Floats:
        """Under tariffs, takes all that is paid for and then steps down while every scenario is served, emptiest first.

        Rounding up can leave a large server nearly idle in every facility, and the MIP may find nothing in its time.
        """
        facilities = self._scenarios.network.facilities
        servers = np.array([each.rung_from(int(count)) for each, count in zip(facilities, enough, strict=True)], float)

        def step(index: int) -> tuple[float, int, int]:
            """What the step down saves for each unit that others have to take over, negated; and the count after it."""
            facility, count = facilities[index], int(servers[index])
            fewer = min(max(facility.rung_below(count - 1), facility.fewest), count)
            assert facility.curve
            before, after = facility.curve.whole(np.array([count, fewer]))
            return (after - before) / max(min(enough[index], count) - fewer, 1), index, fewer

        steps = sorted(step(index) for index, facility in enumerate(facilities) if facility.curve)
        while steps and not budget.spent:
            ratio, index, fewer = heapq.heappop(steps)
            trial = servers.copy()
            trial[index] = fewer
            if ratio < 0 and self._serves(trial, servers, budget):
                servers = trial
                heapq.heappush(steps, step(index))
        return servers

    def _serves(self, servers: Floats, enough: Floats, budget: Budget) -> bool:
        if any(cut.rates @ servers < cut.least - 1e-6 for cut in self.cuts):
            return False
        return next(self._scenarios.bottlenecks(servers, enough, budget), None) is None

    def _fleet(self, values: Floats) -> Floats:
        return np.clip(values[self._servers], self._scenarios.fewest, self._scenarios.limits)
