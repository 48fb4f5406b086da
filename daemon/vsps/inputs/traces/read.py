"""Reads a demand trace from a file: a wide table, a long one, or a monitoring system's JSON."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from vsps.inputs.errors import InputError, quoted, suggestion
from vsps.inputs.traces import numbers as trace_numbers
from vsps.inputs.traces import units
from vsps.inputs.traces.column_units import full_label, unit_of
from vsps.inputs.traces.json_forms import series_in
from vsps.inputs.traces.series import from_series
from vsps.inputs.traces.table import Row, Table, folded, names_in, read_table, table_text
from vsps.inputs.traces.time_columns import seconds_in, time_columns
from vsps.inputs.traces.trace import Trace, bridged
from vsps.inputs.traces.units import Unit
from vsps.model.arrays import Floats, Ints
from vsps.model.wording import some

_VALUE_HEADING = re.compile(r"value|demand|req|rate|traffic|load|count|sum|[rq]p[smh]", re.IGNORECASE)
_unit_in_cell = cache(units.parse)


def read_trace(
    path: Path,
    clients: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    unit: Unit | None = None,
) -> Trace:
    """`unit` takes the place of any that the headings state."""
    text = table_text(path, encoding)
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        return from_series(path, series_in(path, text, unit), clients)
    if found := re.search(r'^\s*\{\s*"', text[:2000], re.MULTILINE):
        raise InputError(
            f"{path}:1: is not part of the JSON that starts on line {text.count(chr(10), 0, found.end()) + 1}"
        )
    table = read_table(path, text, clients, "time,client,rps")
    if len(table.rows) < 2:
        raise InputError(f"{path}: needs at least two rows of demand under the header on line {table.header_line}")
    if (names := table.client_column) is None:
        columns = _client_columns(table, clients)
        clock = time_columns(table, columns)
    else:
        clock = time_columns(table, [names])
        columns = [_value_column(table, [names, *clock])]
    table.rows = _timed_rows(path, table.rows, clock, columns)
    times, notes = np.array(seconds_in(table, clock, date_order, decimal), dtype=float), table.notes[:5]
    if len(distinct := np.unique(times)) < 2:
        raise InputError(f"{path}: needs at least two different times")
    in_rows = next(
        (n for n, name in enumerate(table.header) if folded(name) in ("unit", "units") and n not in columns), None
    )
    usual = {column: unit or unit_of(table, column, clients, notes) for column in columns}
    rps = _rates(table, usual, None if unit else in_rows, decimal, distinct, notes)
    if unused := [name for n, name in enumerate(table.header) if name and n not in (*columns, *clock, names, in_rows)]:
        notes.append(f"ignored columns that name no client: {', '.join(map(quoted, unused[:10]))}")
    each = len(columns)
    places = np.tile(np.arange(each), len(rps)) if names is None else _client_places(table, names, clients, notes)
    lines = [line for line, _ in table.rows for _ in columns]
    return bridged(path, clients, *_merged(path, times.repeat(each), lines, places, rps.ravel(), len(clients)), notes)


def _value_column(table: Table, taken: list[int]) -> int:
    others = [n for n in range(len(table.header)) if n not in taken and table.header[n]]
    numeric = [n for n in others if any(re.match(r"[-+.,]?\d", cells[n]) for _, cells in table.rows[:1000])]
    if len(numeric) > 1:
        numeric = [n for n in numeric if _VALUE_HEADING.search(table.header[n])]
    if len(numeric) != 1:
        raise InputError(
            f"{table.path}:{table.header_line}: cannot tell which column holds the demand; name only it 'rps'"
        )
    return numeric[0]


def _client_places(table: Table, names: int, clients: Sequence[str], notes: list[str]) -> Ints:
    """For each row of a long table, its client's place among `clients`, or -1."""
    places = {folded(client): n for n, client in enumerate(clients)} | {client: n for n, client in enumerate(clients)}
    named = [cells[names] for _, cells in table.rows]
    columns = np.array([places.get(name, places.get(folded(name), -1)) for name in named])
    strangers = sorted({name for name, column in zip(named, columns, strict=True) if column < 0})
    for client in (client for n, client in enumerate(clients) if n not in columns):
        raise InputError(f"{table.path}: has no rows for the client {quoted(client)}{suggestion(client, strangers)}")
    notes += [f"ignored rows that name no client: {some([*map(quoted, strangers)], 10)}"] if strangers else []
    return columns


def _client_columns(table: Table, clients: Sequence[str]) -> list[int]:
    path, line, header = table.path, table.header_line, table.header
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for column, heading in enumerate(header):
        exact.setdefault(heading, []).append(column)
        for name in names_in(heading) | {folded(word) for word in re.split(r"[\s/:]", full_label(table, column))}:
            loose.setdefault(name, []).append(column)
    columns, known = [], set(clients)
    for client in clients:
        found = exact.get(client) or [n for n in loose.get(folded(client), []) if header[n] not in known]
        if not found:
            hint = suggestion(client, [heading for heading in header if heading not in known])
            raise InputError(f"{path}:{line}: the header has no column for the client {quoted(client)}{hint}")
        if len(found) > 1:
            raise InputError(f"{path}:{line}: columns {found[0] + 1} and {found[1] + 1} both name {quoted(client)}")
        columns.append(found[0])
    if len(set(columns)) < len(columns):
        shared = next(column for column in columns if columns.count(column) > 1)
        raise InputError(f"{path}:{line}: the column {quoted(header[shared])} names two clients")
    return columns


def _timed_rows(path: Path, rows: list[Row], clock: list[int], columns: list[int]) -> list[Row]:
    timed = [row for row in rows if row[1][clock[0]] or any(row[1][column] for column in columns)]
    for line, cells in timed:
        if not cells[clock[0]]:
            raise InputError(f"{path}:{line}: has demand but no time")
    return timed


def _rates(
    table: Table, usual: Mapping[int, Unit], in_rows: int | None, decimal: str | None, times: Floats, notes: list[str]
) -> Floats:
    """Req/s for each row and each column of `usual`. A cell's own unit comes first, then its row's in `in_rows`."""
    columns = list(usual)
    path, split = table.path, [[trace_numbers.split_cell(cells[n]) for n in columns] for _, cells in table.rows]
    try:
        mark = decimal or trace_numbers.decimal_mark((number for row in split for number, _ in row), table.delimiter)
    except trace_numbers.Ambiguous as doubt:
        line = next((line for line, cells in table.rows if any(str(doubt) in cell for cell in cells)), table.rows[0][0])
        raise InputError(
            f"{path}:{line}: the mark in {doubt} could separate decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,"
        ) from None
    rps, converted = np.empty((len(split), len(columns))), dict[Unit, None]()
    for place, column in enumerate(columns):
        by_unit = dict[Unit, list[int]]()
        for row, (line, cells) in enumerate(table.rows):
            number, words = split[row][place]
            words = words or (cells[in_rows] if in_rows is not None else "")
            try:
                rps[row, place] = trace_numbers.rate(number, mark)
                if (unit := _unit_in_cell(words) if words else usual[column]) is None:
                    raise ValueError(f"is not a number of req/s: the unit {quoted(words)} is not understood")
            except ValueError as fault:
                where = f"{path}:{line}: column {quoted(table.header[column])}"
                raise InputError(f"{where}: {quoted(cells[column])} {fault}") from None
            by_unit.setdefault(unit, []).append(row)
        for unit, rows in by_unit.items():
            rps[rows, place] = unit.to_rps(rps[rows, place], times)
            converted[unit] = None
    notes += [f"values are read as {unit}, and converted to req/s" for unit in converted if unit != units.RPS]
    return rps


def _merged(
    path: Path, times: Floats, lines: Sequence[int], places: Ints, values: Floats, width: int
) -> tuple[Floats, Floats]:
    """A row for each time, from values that each have a time, a line and a column. Repeats must agree."""
    distinct, rows = np.unique(times, return_inverse=True)
    rps, known = np.full((len(distinct), width), np.nan), np.flatnonzero(~np.isnan(values) & (places >= 0))
    # Backwards, so that the first of several stands.
    rps[rows[known[::-1]], places[known[::-1]]] = values[known[::-1]]
    for later in known[rps[rows[known], places[known]] != values[known]][:1].tolist():
        first = next(n for n in known.tolist() if (rows[n], places[n]) == (rows[later], places[later]))
        raise InputError(
            f"{path}:{lines[later]}: has the same time as line {lines[first]} but other demand; if clocks went back "
            "or times were rounded, export them in full and in UTC; if they are parts of one client, add them up"
        )
    return distinct, rps
