"""The unit of a column of demand, from wherever the table states it."""

import re

from vsps.inputs.errors import InputError, quoted
from vsps.inputs.traces import units
from vsps.inputs.traces.table import Table, folded, split_unit
from vsps.inputs.traces.units import Unit

_STATISTIC_AND_PERIOD = re.compile(r" (Sum|Average|Minimum|Maximum|SampleCount|[a-zA-Z]{1,2}[\d.]+) (\d+)$")


def _above(table: Table, title: str, column: int) -> str:
    return next((cells[column] for _, cells in table.above if cells[0] == title and column < len(cells)), "")


def full_label(table: Table, column: int) -> str:
    """Only CloudWatch's exports have one."""
    return _above(table, "Full label", column) if column else ""


def unit_of(table: Table, column: int) -> Unit:
    """Req/s, unless its heading, a row of units, CloudWatch's label or a title says otherwise."""
    heading = table.header[column]
    where = f"{table.path}:{table.header_line}: column {quoted(heading)}"
    if (status := _above(table, "StatusCode", column)) not in ("", "Complete"):
        raise InputError(f"{where}: CloudWatch marks it as {status}; export a shorter time or a longer period")
    # The brackets of a query hold no unit.
    words = ["" if "{" in heading else split_unit(heading)[1], *(cells[column] for _, cells in table.unit_rows)]
    words += [cells[column] for _, cells in table.above if folded(cells[0]) in ("unit", "units") and cells[column:]]
    stated = [_understood(text, where) for text in words if text not in ("", "-")]
    if len(set(stated)) > 1:
        raise InputError(f"{where}: is said to be in both {stated[0]} and {stated[-1]}; {units.ASK}")
    if label := full_label(table, column):
        return _of_cloudwatch(label, stated, where)
    # In a long table, the heading is no client's name, and may be the unit itself.
    stated += filter(None, [None if table.client_column is None else units.parse(heading), units.stated_in(heading)])
    titles = [unit for _, cells in table.above if (unit := units.stated_in(" ".join(cells)))]
    # "Requests" or "thousands" under a title that gives the period.
    if (
        stated
        and titles
        and (stated[0].seconds is None or (stated[0] != units.RPS and not units.stated_in(" ".join(words))))
    ):
        return Unit(max(stated[0].requests, titles[0].requests), titles[0].seconds)
    return (*stated, *titles, units.RPS)[0]


def _understood(text: str, where: str) -> Unit:
    if (unit := units.parse(text)) is None:
        raise InputError(f"{where}: the unit {quoted(text)} is not understood; {units.ASK}")
    return unit


def _of_cloudwatch(label: str, stated: list[Unit], where: str) -> Unit:
    """Its full label ends with the statistic and the period, unless it is that of an expression."""
    found = _STATISTIC_AND_PERIOD.search(label)
    if found and found[1] == "Sum" and re.search("count|request|invocation", label, re.IGNORECASE):
        return Unit(1, int(found[2]) or None)
    if unit := next(iter(stated), None) or units.stated_in(label):
        return unit
    raise InputError(f"{where}: {quoted(label)} is not a Sum of requests; export that, or {units.ASK}")
