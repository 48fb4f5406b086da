"""A replay's results: the summary, the table, and the HTML report."""

import math
from collections import defaultdict
from dataclasses import dataclass
from html import escape
from typing import Any

from vsps.cli.terminal import money
from vsps.cli.views import reservations
from vsps.cli.views.bill import PART_HEADINGS, has_parts
from vsps.cli.views.charts import line_chart
from vsps.sim.replay.hpa import cheapest_at
from vsps.sim.replay.outcome import Outcome
from vsps.sim.replay.run import Step
from vsps.sim.replay.servers import Servers

NINES_HEADINGS = ("Goal", "Cost", "Over the goal above", "Within SLA", "Scale actions")
_USUAL_TARGET, _USUAL_ATTAINMENT = 0.7, 0.999
_POINTS, _MOST_SITES = 700, 8
_STYLE = """
:root{color-scheme:light dark}body{font:15px/1.5 system-ui,sans-serif;max-width:900px;margin:2em auto;padding:0 1em}
h2{font-size:1.05em;margin:1.8em 0 0}table{border-collapse:collapse;width:100%}svg{width:100%}
td,th{padding:.35em .6em;border-bottom:1px solid #8884;text-align:right}:is(td,th):first-child{text-align:left}
text{font-size:12px;fill:currentColor;opacity:.75}.grid{stroke:#8884}.legend{margin:.2em 0;font-size:13px}
.legend span{margin-right:1.2em}.legend i{display:inline-block;width:.8em;height:.8em;margin-right:.35em}
"""


@dataclass(frozen=True)
class Results:
    ours: Outcome
    hpa: dict[float, Outcome]
    floor: float
    hours: float
    servers: Servers
    # By `sla.attainment_percent`, rising. Empty unless asked for.
    nines: dict[float, Outcome]
    reserving: reservations.Reservations | None

    @property
    def has_parts(self) -> bool:
        return has_parts(outcome.bill._asdict() for outcome in (self.ours, *self.hpa.values()))

    @property
    def headings(self) -> tuple[str, ...]:
        return "Policy", "Cost", "Within SLA", "Scale actions", *(PART_HEADINGS if self.has_parts else ())

    @property
    def matched(self) -> float | None:
        return cheapest_at(self.hpa, self.ours.within_sla)

    @property
    def saving(self) -> float | None:
        cost = self.hpa[self.matched].cost if self.matched else 0.0
        return 1 - self.ours.cost / cost if cost else None

    def summary(self) -> dict[str, Any]:
        sweep = {target: {"target": target, **outcome.to_dict()} for target, outcome in self.hpa.items()}
        return self.ours.to_dict() | {
            "hours": self.hours,
            "saving": self.saving,
            "floor_cost": self.floor,
            "hpa": sweep[self.matched] if self.matched else None,
            "hpa_sweep": list(sweep.values()),
            "measured": self.servers.seed is not None,
            **({"nines": self._priced_nines()} if self.nines else {}),
            **({"reservations": self.reserving.summary()} if self.reserving else {}),
        }

    def _priced_nines(self) -> list[dict[str, Any]]:
        before = [None, *(outcome.cost for outcome in self.nines.values())]
        return [
            {
                "attainment_percent": goal,
                **outcome.to_dict(),
                "extra_cost": None if last is None else outcome.cost - last,
            }
            for (goal, outcome), last in zip(self.nines.items(), before, strict=False)
        ]

    def nines_rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = []
        last = 0.0
        for goal, outcome in self.nines.items():
            cost, *rest = _cells(outcome)
            rows.append((f"{goal:.10g}%", cost, f"{outcome.cost / last - 1:+.1%}" if last else "", *rest))
            last = outcome.cost
        return rows

    def rows(self) -> list[tuple[str, ...]]:
        policies = {"vsps": self.ours}
        labels = {_USUAL_TARGET: "", cheapest_at(self.hpa, _USUAL_ATTAINMENT): " (cheapest at 99.9%)"}
        for target, label in (labels | {self.matched: " (equal attainment)"}).items():
            policies |= {f"Nearest DC + HPA at {target:.0%}{label}": self.hpa[target]} if target else {}
        rows = [(name, *_cells(outcome), *map(money, outcome.bill)) for name, outcome in policies.items()]
        rows.append(("Clairvoyant floor", money(self.floor), *[""] * 5))
        return [row[: len(self.headings)] for row in rows]

    def verdict(self) -> str:
        opening = f"Over {self.hours:,.1f} simulated hours,"
        if self.matched is None:
            return f"{opening} no HPA target was within the SLA as often as vsps."
        if self.saving is None:
            return f"{opening} the HPA cost nothing, so there is nothing to save."
        comparison = f"{self.saving:.1%} less" if self.saving >= 0 else f"{-self.saving:.1%} more"
        return f"{opening} vsps cost {comparison} than the cheapest HPA that was within the SLA as often."

    def conditions(self) -> list[str]:
        """How the servers differ from the config, and who could see it."""
        speed, slow = self.servers.speed, self.servers.slowdown
        lines = [f"The servers run at {speed:.0%} of the config's speed."] if speed != 1 else []
        if slow:
            where = ", ".join(sorted(slow.datacenters)) or "every datacenter"
            span = f"from hour {slow.from_seconds / 3600:g} to {min(slow.until_seconds / 3600, self.hours):g}"
            lines.append(f"In {where} they are {1 - slow.speed:.0%} slower {span}.")
            lines.append("The HPA acts on utilisation, so it sees that; one on req/s would not.")
        if self.servers.seed is not None:
            return [*lines, "vsps was sent noisy latency, utilisation and load."]
        return [*lines, "vsps was sent no measurements."] if lines else []


def _cells(outcome: Outcome) -> tuple[str, ...]:
    # Rounded down, so that 100% means none was late.
    within = f"{math.floor(outcome.within_sla * 1e5 + 1e-7) / 1e3:.3f}%"
    return money(outcome.cost), within, f"{outcome.scale_actions:,}"


class Curves:
    """Means over a fixed number of spans, whatever the trace's length."""

    def __init__(self, steps: int) -> None:
        self._span = math.ceil(steps / _POINTS)
        self._sums: list[defaultdict[str, float]] = []
        self._seen = 0

    def add(self, step: Step) -> None:
        if self._seen % self._span == 0:
            self._sums.append(defaultdict(float, hours=step.seconds / 3600))
        self._seen += 1
        values = {"steps": 1, "demand": step.demand_rps, "late": step.late_rps, "cost": step.bill.total}
        values |= dict(zip(PART_HEADINGS, step.bill, strict=True))
        values |= {"headroom": 100 * step.headroom} | {f"/{site.datacenter}": site.billed for site in step.datacenters}
        for key, value in values.items():
            self._sums[-1][key] += value

    def of(self, key: str) -> list[tuple[float, float]]:
        return [(span["hours"], span.get(key, 0.0) / span["steps"]) for span in self._sums]

    def busiest_sites(self) -> list[str]:
        keys = {key for span in self._sums for key in span if key.startswith("/")}
        return sorted(keys, key=lambda key: (-sum(y for _, y in self.of(key)), key))[:_MOST_SITES]


def html_report(title: str, results: Results, curves: Curves) -> str:
    def nines(outcome: Outcome) -> tuple[float, float]:
        return outcome.cost, min(6.0, -math.log10(max(1 - outcome.within_sla, 1e-9)))

    near = [outcome for outcome in results.hpa.values() if outcome.cost <= 2 * results.ours.cost]
    frontier = {"vsps": [nines(results.ours)], "HPA targets": sorted(map(nines, near))}
    parts = {part.lower(): curves.of(part) for part in PART_HEADINGS if results.has_parts}
    charts = [
        line_chart("Nines of requests within the SLA (3 is 99.9%; 6 at most)", "Cost", frontier, dots=True),
        line_chart("Demand, req/s", "Hours", {"all": curves.of("demand"), "late under vsps": curves.of("late")}),
        line_chart("Cost an hour", "Hours", {"vsps": curves.of("cost"), **parts}),
        line_chart(
            "Servers in the busiest datacenters", "Hours", {k[1:]: curves.of(k) for k in curves.busiest_sites()}
        ),
        line_chart("Headroom, %", "Hours", {"vsps": curves.of("headroom")}),
    ]
    goals = _html_table(NINES_HEADINGS, results.nines_rows()) if results.nines else ""
    advice = ""
    if reserving := results.reserving:
        advice = f"<h2>Reservations</h2><p>{escape(' '.join(reserving.verdict()))}</p>"
        advice += _html_table(reservations.HEADINGS, reserving.rows())
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>"
        f"<p>{escape(results.verdict())} The fleet is simulated, and response times come from the capacity model. "
        f"{escape(' '.join(results.conditions()))}</p>"
        f"{_html_table(results.headings, results.rows())}{goals}{advice}{''.join(charts)}</html>"
    )


def _html_table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{heading}</th>' for heading in headings)}</tr>{body}</table>"
