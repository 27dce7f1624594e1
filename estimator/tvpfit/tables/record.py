"""The columns that a model needs from one file, checked and split into runs."""

from collections.abc import Collection
from typing import Any

import numpy as np

from tvpfit.errors import refusal, shorten
from tvpfit.spec.observations import SECONDS
from tvpfit.spec.parts import Model
from tvpfit.tables.cells import Kind, kind_of
from tvpfit.tables.claims import claims_of
from tvpfit.tables.clock import as_numbers
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unreadable
from tvpfit.tables.headings import folded
from tvpfit.tables.lookup import headings_of
from tvpfit.tables.row_kinds import require_only_readings
from tvpfit.tables.series import require_one_series
from tvpfit.tables.sheet import Sheet
from tvpfit.tables.time_parts import is_part_of_time

Table = dict[str, list[Any]]


def _other_layout(sheet: Sheet, lacking: str, observable: list[str]) -> str:
    """What else the file may be, where it seems to lack a column."""
    texts = [column for column in sheet.columns if column.kind == "text"]
    if lacking != "t":
        for column in texts:
            if set(map(folded, observable)) & set(map(folded, column.cells[:1_000])):
                return (
                    f" It seems to be a long table: set reading.names to {quoted(column.heading)}, and reading.values."
                )
        return ""
    has_numbers_for_headings = sum(kind_of(column.heading) is Kind.VALUE for column in sheet.columns) > 2
    if has_numbers_for_headings or sheet.columns[0] in texts:
        return " If it lies on its side, with a row for each quantity, set reading.transposed."
    if len(parts := list(filter(is_part_of_time, sheet.columns))) > 1:
        return f" For 't' you may list several, such as {headings_of(parts)}."
    return ""


def require_columns(sheet: Sheet, matched: dict[str, Column], model: Model) -> None:
    """The times, every input, and something that is measured."""
    observable = [*model.equations, *model.outputs]
    needed = {"t": "the times"} | {name: f"the input '{name}'" for name in model.inputs}
    if matched.keys().isdisjoint(observable):
        needed[observable[0]] = f"a state or output ({shorten(', '.join(observable))})"
    for name, what in needed.items():
        if name not in matched:
            free = unused_columns(sheet, matched)
            clocks = claims_of(sheet, matched.values()) if name == "t" else {}
            example = next(iter([*clocks, *free, *sheet.columns]))
            problem = f"no heading matches {what}. The table has {headings_of(sheet.columns)}"
            remedy = f'''name the right one in 'columns', as in {{"{name}": "{shorten(example.heading)}"}}'''
            raise refusal(("columns", name), f"{problem}; {remedy}.{_other_layout(sheet, name, observable)}")


def unused_columns(sheet: Sheet, matched: dict[str, Column], heeded: Collection[Column] = ()) -> list[Column]:
    used = {*matched.values(), *heeded, sheet.naming}
    return [column for column in sheet.columns if column not in used]


def require_one_record(
    sheet: Sheet, matched: dict[str, Column], measured: Collection[str], heeded: Collection[Column] = ()
) -> None:
    """That the columns hold numbers, and that the rows of each run are the readings of one series.

    The `heeded` columns, such as that of the doses, have been seen to and raise no question.
    """
    for name, column in matched.items():
        if column is matched["t"] and name in measured:
            raise refusal(("columns", name), f"the column {quoted(column.heading)} gives the times; choose another.")
        if column.kind in ("dates", "clock"):
            if name != "t":
                problem = f"the column {quoted(column.heading)} holds dates or times; give one of numbers."
                raise refusal(("columns", name), problem)
        elif name not in measured and str in (kinds := list(map(type, sheet.values(column)))):
            raise column.bad_cell(kinds.index(str), "is not a number, and only a measured state or output has limits.")
    readings = [column for name, column in matched.items() if name in measured]
    require_only_readings(sheet, readings, heeded)
    require_one_series(sheet, matched["t"], readings, unused_columns(sheet, matched, heeded))


def times_in_unit(times: Column, values: list[Any], unit: str | None) -> list[Any]:
    """Times whose own unit is known, in that of the equations."""
    if unit is None and times.kind == "clock":
        problem = f"'t' holds clock times, so give the unit of time in the equations: {', '.join(SECONDS)}."
        raise refusal(("time_unit",), problem)
    if unit is None or times.kind == "dates" or times.seconds in (None, SECONDS[unit]):
        return values
    times.note(f"times are converted from {times.unit or 'seconds'} to {unit}s, the request's time_unit.")
    return [value * times.seconds / SECONDS[unit] for value in values]


def _note_order(times: Column, values: list[Any]) -> None:
    """Allowed, but also what several runs or quantities in one table look like."""
    moments = as_numbers(values)
    rows = np.flatnonzero(~np.isnan(moments))
    if repeats := len(rows) - len(np.unique(moments[rows])):
        times.note(f"{repeats:,} of the times come again; their rows count as replicates of one run.")
    if len(falls := rows[1:][np.diff(moments[rows]) < 0]):
        times.note(f"time falls back on {times.place} {times.lines[falls[0]]}; rows count in the order of their times.")


def rows_by_run(sheet: Sheet, times: Column, table: Table) -> dict[str, list[int]]:
    naming = sheet.naming
    rows: dict[str, list[int]] = {}
    for row, time in enumerate(table["t"]):
        if time is None:
            if any(values[row] is not None for values in table.values()):
                raise unreadable(f"{times.at(row)}: the time is missing. Give the row a time, or remove it.")
            continue
        run = naming.cells[row].strip() if naming else ""
        if naming and not run:
            raise unreadable(f"{naming.at(row)}: the run's name is missing. Give it in every row.")
        rows.setdefault(run, []).append(row)
    if None in table["t"]:
        times.note("rows without a time are left out, as the other columns in use are empty there too.")
    return rows


def tables_by_run(sheet: Sheet, matched: dict[str, Column], time_unit: str | None) -> dict[str, Table]:
    """By the run's name in the column of `reading.runs`; or one table, under the name ""."""
    times = matched["t"]
    whole = {name: sheet.values(column) for name, column in matched.items()}
    if sheet.naming is None:
        _note_order(times, whole["t"])
    tables = {}
    for run, rows in rows_by_run(sheet, times, whole).items():
        table = {name: [cells[row] for row in rows] for name, cells in whole.items()}
        table["t"] = times_in_unit(times, table["t"], time_unit)
        tables[run] = table
    return tables or {"": {"t": []}}
