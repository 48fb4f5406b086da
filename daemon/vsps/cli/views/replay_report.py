"""A replay's HTML report."""

import math
from collections import defaultdict
from html import escape

import numpy as np

from vsps.cli.views import reservations
from vsps.cli.views.bill import PART_HEADINGS
from vsps.cli.views.charts import dates_from, line_chart, numbers
from vsps.cli.views.replay import NINES_HEADINGS, Results, what_was_read
from vsps.inputs.traces.trace import Trace
from vsps.model.arrays import Floats
from vsps.sim.replay.hpa import TARGETS
from vsps.sim.replay.outcome import Outcome
from vsps.sim.replay.run import Step

_POINTS, _MOST_SITES = 700, 8
_STYLE = """
:root{color-scheme:light dark}body{font:15px/1.5 system-ui,sans-serif;max-width:900px;margin:2em auto;padding:0 1em}
h2{font-size:1.05em;margin:1.8em 0 0}table{border-collapse:collapse;width:100%}svg{width:100%}
td,th{padding:.35em .6em;border-bottom:1px solid #8884;text-align:right}:is(td,th):first-child{text-align:left}
text{font-size:12px;fill:currentColor;opacity:.75}.grid{stroke:#8884}.legend{margin:.2em 0;font-size:13px}
.legend span{margin-right:1.2em}.legend i{display:inline-block;width:.8em;height:.8em;margin-right:.35em}
.legend span{display:inline-block}h1{font-size:1.5em;overflow-wrap:anywhere}.table{overflow-x:auto}.narrow{display:none}
@media(max-width:600px){body{margin:1em auto}.wide{display:none}.narrow{display:block}
td,th{padding:.3em;font-size:13px}}
"""


class Curves:
    """Means over a fixed number of spans, whatever the trace's length."""

    def __init__(self, steps: int) -> None:
        self._span = math.ceil(steps / _POINTS)
        self._sums: list[defaultdict[str, float]] = []
        self._seen = 0
        self._hpa = np.zeros((math.ceil(steps / self._span), len(TARGETS)))
        self._without_spot = np.zeros(len(self._hpa))

    def add(self, step: Step) -> None:
        if self._seen % self._span == 0:
            self._sums.append(defaultdict(float, hours=step.seconds / 3600))
        self._seen += 1
        values = {"steps": 1, "demand": step.demand_rps, "late": step.late_rps, "cost": step.bill.total}
        values |= dict(zip(PART_HEADINGS, step.bill, strict=True))
        values |= {"headroom": 100 * step.headroom} | {f"/{site.datacenter}": site.billed for site in step.datacenters}
        for key, value in values.items():
            self._sums[-1][key] += value

    def add_hpa(self, step: int, costs: Floats) -> None:
        self._hpa[step // self._span] += costs

    def add_without_spot(self, number: int, step: Step) -> None:
        self._without_spot[number // self._span] += step.bill.total

    def of_hpa(self, target: float) -> list[tuple[float, float]]:
        return self._means(self._hpa[:, list(TARGETS).index(target)])

    def of_without_spot(self) -> list[tuple[float, float]]:
        return self._means(self._without_spot)

    def _means(self, sums: Floats) -> list[tuple[float, float]]:
        return [(span["hours"], each / span["steps"]) for span, each in zip(self._sums, sums.tolist(), strict=True)]

    def of(self, key: str) -> list[tuple[float, float]]:
        return [(span["hours"], span.get(key, 0.0) / span["steps"]) for span in self._sums]

    def busiest_sites(self) -> list[str]:
        keys = {key for span in self._sums for key in span if key.startswith("/")}
        return sorted(keys, key=lambda key: (-sum(y for _, y in self.of(key)), key))[:_MOST_SITES]


def html_report(title: str, results: Results, curves: Curves, trace: Trace) -> str:
    def nines(outcome: Outcome) -> tuple[float, float]:
        return outcome.cost, min(6.0, -math.log10(max(1 - outcome.within_sla, 1e-9)))

    on_demand = results.without_spot or results.ours
    near = [outcome for outcome in results.hpa.values() if outcome.cost <= 2 * on_demand.cost]
    frontier = {"vsps": [nines(results.ours)], "HPA targets": sorted(map(nines, near))}
    parts = {heading.lower(): curves.of(part) for part, heading in results.parts.items()}
    if results.without_spot:
        frontier["vsps without spot"] = [nines(results.without_spot)]
        parts = {"vsps without spot": curves.of_without_spot(), **parts}
    sites = "pools" if results.pools else "datacenters"
    target = results.matched or max(results.hpa, key=lambda target: results.hpa[target].within_sla)
    over_time = {
        "Demand, req/s": {"all": curves.of("demand"), "outside the SLA under vsps": curves.of("late")},
        "Cost an hour": {"vsps": curves.of("cost"), f"HPA at {target:.0%}": curves.of_hpa(target), **parts},
        f"Servers in the busiest {sites}": {key[1:]: curves.of(key) for key in curves.busiest_sites()},
        "Headroom, %": {"vsps": curves.of("headroom")},
    }
    label, axis = (f"UTC, from {trace.start:%Y-%m-%d}", dates_from(trace.start)) if trace.start else ("Hours", numbers)
    charts = [line_chart(title, label, series, axis) for title, series in over_time.items()]
    charts.append(line_chart("Nines of requests within the SLA (3 is 99.9%; 6 at most)", "Cost", frontier, dots=True))
    goals = _html_table(NINES_HEADINGS, results.nines_rows()) if results.nines else ""
    pools = f"<h2>Pools</h2>{_html_table(results.pools.headings, results.pools.rows())}" if results.pools else ""
    advice = ""
    if reserving := results.reserving:
        advice = f"<h2>Reservations</h2><p>{escape(' '.join(reserving.verdict()))}</p>"
        advice += _html_table(reservations.HEADINGS, reserving.rows())
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>"
        f"<p>{escape(' '.join(results.verdict()))} "
        "The fleet is simulated, and response times come from the capacity model. "
        f"{escape(' '.join(results.conditions()))}</p>"
        f"<p>{escape(results.setting)} The trace covers {escape(what_was_read(trace))}</p>"
        f"{_html_table(results.headings, results.rows())}{pools}{goals}{advice}{''.join(charts)}</html>"
    )


def _html_table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return (
        f"<div class=table><table><tr>{''.join(f'<th>{heading}</th>' for heading in headings)}</tr>{body}</table></div>"
    )
