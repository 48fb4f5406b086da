"""A demand trace: a table with a time column, and a column of req/s for each client."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from vsps.inputs.errors import InputError, quoted, suggestion
from vsps.inputs.text import read_text
from vsps.inputs.traces import numbers as trace_numbers
from vsps.inputs.traces import times as trace_times
from vsps.model.arrays import Floats

MOST_MEGABYTES = 256
_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 30
_TIME_HEADING = re.compile(
    r"time|date|stamp|epoch|unix|^(t|ts|(milli)?seconds?|minutes?|hours?|days?|zeit|datum|fecha)\b", re.IGNORECASE
)
_FOOTER = re.compile(r"(grand )?totals?|sum|summe|average|mean|min|max", re.IGNORECASE)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Trace:
    """`rps` has a row for each time and a column for each client. Gaps are already bridged."""

    clients: list[str]
    times: Floats
    rps: Floats
    notes: list[str]

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0])

    def at(self, offsets: Floats) -> Floats:
        """Demand at seconds from the start, linear between rows."""
        return np.column_stack([np.interp(offsets + self.times[0], self.times, column) for column in self.rps.T])


def read_trace(
    path: Path,
    clients: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Trace:
    text = read_text(path, MOST_MEGABYTES, encoding, hint="save it as UTF-8, or name its encoding with --encoding")
    delimiter, (header_line, header) = _find_header(path, text, clients)
    columns = _client_columns(path, header_line, header, clients)
    notes: list[str] = []
    rows = _data_rows(path, text, delimiter, header_line, header, notes)
    time_columns = _time_columns(path, header_line, header, columns, rows)
    rows = _timed_rows(path, rows, time_columns, columns)
    stamps = [" ".join(cells[column] for column in time_columns) for _, cells in rows]
    try:
        times = np.array(
            trace_times.seconds(stamps, header[time_columns[0]], date_order, delimiter, decimal), dtype=float
        )
    except trace_times.BadTime as fault:
        raise InputError(f"{path}:{rows[fault.row][0]}: the time {quoted(stamps[fault.row])} {fault}") from None
    rps = _rates(path, rows, dict(zip(clients, columns, strict=True)), delimiter, decimal)
    times, rps = _in_order(path, times, rps, [line for line, _ in rows])
    unused = [name for column, name in enumerate(header) if name and column not in (*columns, *time_columns)]
    notes = notes[:5] + (
        [f"ignored columns that name no client: {', '.join(map(quoted, unused[:10]))}"] if unused else []
    )
    return Trace(list(clients), times, rps, notes + _bridge_gaps(path, times, rps, clients))


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cleaned = [_clean(cell) for cell in cells]
            if any(cleaned):
                yield reader.line_num, cleaned
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: not valid CSV ({error}); is a quote left open?") from None


def _clean(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b")
    # Spreadsheets protect text as ="001".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "-", unicodedata.normalize("NFKC", name).casefold().strip().lstrip("'"))


def _names_in(heading: str) -> set[str]:
    """Besides itself: without a unit in brackets, and the label values of a Prometheus series."""
    return set(map(_folded, [heading, re.sub(r"\s*[(\[].*[)\]]$", "", heading), *re.findall(r'="([^"]*)"', heading)]))


def _find_header(path: Path, text: str, clients: Sequence[str]) -> tuple[str, Row]:
    """The header is the row, under whichever separator, that names the most clients."""
    wanted = set(map(_folded, clients))

    def score(option: tuple[str, Row]) -> tuple[int, int]:
        cells = option[1][1]
        named = len(wanted & {name for cell in cells for name in _names_in(cell)})
        return named, min(len(cells), 2) if named else sum(bool(re.search("[^\\W\\d]", cell)) for cell in cells)

    options, faults = [], []
    for delimiter in _DELIMITERS:
        try:
            options += [(delimiter, row) for row in islice(_rows(path, text, delimiter), _ROWS_ABOVE_HEADER)]
        except InputError as fault:
            faults.append(fault)
    if not options:
        raise faults[0] if faults else InputError(f"{path}: is empty")
    return max(options, key=score)


def _client_columns(path: Path, line: int, header: list[str], clients: Sequence[str]) -> list[int]:
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for column, heading in enumerate(header):
        exact.setdefault(heading, []).append(column)
        for name in _names_in(heading):
            loose.setdefault(name, []).append(column)
    columns, known = [], set(clients)
    for client in clients:
        found = exact.get(client) or [n for n in loose.get(_folded(client), []) if header[n] not in known]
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


def _data_rows(
    path: Path, text: str, delimiter: str, header_line: int, header: list[str], notes: list[str]
) -> list[Row]:
    width = max(column for column, name in enumerate(header) if name) + 1
    rows: list[Row] = []
    for line, cells in _rows(path, text, delimiter):
        if line <= header_line or cells == header or _FOOTER.fullmatch(next(filter(None, cells))):
            continue
        if cells[0].startswith("# ") or (len(cells) == 1 and not cells[0][0].isdigit()):
            notes.append(f"line {line} is skipped as a remark: {quoted(cells[0])}")
            continue
        if not rows and not re.search(r"\d", "".join(cells)):
            continue  # Units under the header.
        if len(cells) < width or any(cells[len(header) :]):
            raise InputError(f"{path}:{line}: has {len(cells)} cells, but the header has {width}")
        rows.append((line, cells + [""] * (len(header) - len(cells))))
    if len(rows) < 2:
        raise InputError(f"{path}: needs at least two rows of demand under the header on line {header_line}")
    return rows


def _time_columns(path: Path, line: int, header: list[str], taken: list[int], rows: list[Row]) -> list[int]:
    others = [n for n in range(len(header)) if n not in taken and any(cells[n] for _, cells in rows[:5])]
    named = [column for column in others if _TIME_HEADING.search(header[column])] or others
    clocks = [column for column in named if ":" in rows[0][1][column]]
    bare_clocks = [column for column in clocks if re.match(r"\d\d?:", rows[0][1][column])]
    dates = [column for column in named if column not in clocks and re.search(r"\d[-/.]\d+[-/.]\d", rows[0][1][column])]
    if dates and bare_clocks:
        return [dates[0], bare_clocks[0]]
    if clocks or len(named) == 1 or (named and named != others):
        return (clocks or named)[:1]
    raise InputError(f"{path}:{line}: cannot tell which column holds the time; name it 'time'")


def _timed_rows(path: Path, rows: list[Row], time_columns: list[int], columns: list[int]) -> list[Row]:
    timed = [row for row in rows if row[1][time_columns[0]] or any(row[1][column] for column in columns)]
    for line, cells in timed:
        if not cells[time_columns[0]]:
            raise InputError(f"{path}:{line}: has demand but no time")
    return timed


def _rates(path: Path, rows: list[Row], columns: dict[str, int], delimiter: str, decimal: str | None) -> Floats:
    try:
        mark = decimal or trace_numbers.decimal_mark(
            (cells[n] for _, cells in rows for n in columns.values()), delimiter
        )
    except trace_numbers.Ambiguous as doubt:
        line = next((line for line, cells in rows if any(str(doubt) in cell for cell in cells)), rows[0][0])
        raise InputError(
            f"{path}:{line}: the mark in {doubt} could separate decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,"
        ) from None
    rps = np.empty((len(rows), len(columns)))
    for row, (line, cells) in enumerate(rows):
        for place, (client, column) in enumerate(columns.items()):
            try:
                rps[row, place] = trace_numbers.rate(cells[column], mark)
            except ValueError as fault:
                raise InputError(f"{path}:{line}: column {quoted(client)}: {quoted(cells[column])} {fault}") from None
    return rps


def _in_order(path: Path, times: Floats, rps: Floats, lines: list[int]) -> tuple[Floats, Floats]:
    """Sorted by time. Rows of the same time are merged, unless they disagree."""
    kept: list[int] = []
    for row in np.argsort(times, kind="stable").tolist():
        if not kept or times[row] > times[kept[-1]]:
            kept.append(row)
        elif np.any(np.abs(rps[row] - rps[kept[-1]]) > 0):
            raise InputError(
                f"{path}:{lines[row]}: has the same time as line {lines[kept[-1]]} but other demand; "
                "if clocks went back or times were rounded, export them in full and in UTC"
            )
        else:
            rps[kept[-1]] = np.fmax(rps[row], rps[kept[-1]])
    if len(kept) < 2:
        raise InputError(f"{path}: needs at least two different times")
    return times[kept], rps[kept]


def _bridge_gaps(path: Path, times: Floats, rps: Floats, clients: Sequence[str]) -> list[str]:
    gaps, steps = int(np.isnan(rps).sum()), np.diff(times)
    for client, column in zip(clients, rps.T, strict=True):
        known = ~np.isnan(column)
        if not known.any():
            raise InputError(f"{path}: the column {quoted(client)} has no values")
        column[:] = np.interp(times, times[known], column[known])
    notes = [f"{gaps} empty cells are gaps; demand is interpolated across them"] if gaps else []
    if steps.max() > 3 * np.median(steps):
        notes.append(f"rows are up to {steps.max():g} s apart; demand is interpolated between them")
    return notes
