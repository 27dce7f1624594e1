"""A file as named columns. Each is read only when asked for, so that a fault in an unused one does no harm."""

import re
from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from tvpfit.errors import refusal
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables import clutter, dates, dosing_terms, long_table, spaced, summer_time, time_numbers, time_parts
from tvpfit.tables.cells import MISSING, Kind, kind_of, plain
from tvpfit.tables.column import Column
from tvpfit.tables.formats import grid_of
from tvpfit.tables.grid import FILE, Grid, cell_at, hold_size, unreadable
from tvpfit.tables.headings import name_and_unit, says_date, says_time, seconds_in, unit_of_times
from tvpfit.tables.layout import Layout, find_layout
from tvpfit.tables.lookup import column_called
from tvpfit.tables.numbers import marks_shown, read_numbers
from tvpfit.tables.regions import one_table
from tvpfit.tables.time_axis import with_stated_times

# How a request names a column. The times may take several.
Heading = str | int | list[str | int] | None
# Such as "2,5,8", which no number looks like.
_LIST_OF_CODES = re.compile(r"\d\d?(,\d\d?){2,}")
_SAMPLE = 200
_UNIX_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
# From 2001 to 2096.
_UNIX_FIRST = 1e9
_UNIX_LAST = 4e9


def _tidy(heading: str) -> str:
    """On one line, and without the halves of characters that JSON can hold."""
    return " ".join(heading.split()).encode(errors="replace").decode()


def _unit(heading: str, group: str, stated: str) -> str:
    """From a row of units, or else from the heading. Under a merged cell, the heading may be no more than the unit."""
    if unit := stated.strip("()[] ") or name_and_unit(heading)[1]:
        return unit
    return name_and_unit(f"{group} {heading}")[1] if group else ""


def _columns(grid: Grid, layout: Layout, limits: Limits | None) -> list[Column]:
    rows = [grid.rows[index] for index in layout.data]
    lines = [grid.lines[index] for index in layout.data]
    width = max(len(layout.headings), max(map(len, rows)))
    hold_size(limits, 0, width * len(rows))
    columns = []
    number = 1
    for index in range(width):
        heading = _tidy(cell_at(layout.headings, index))
        cells = [row[index] if index < len(row) else "" for row in rows]
        if grid.numbers:
            number = grid.numbers[index]
        taken = 1
        if grid.texts is not None:
            taken = spaced.columns_taken(cells, heading, grid.texts[layout.data[0]])
        if heading or any(cells):
            column = Column(heading or f"{grid.across} {number}", "", number, cells, lines, grid.place)
            column.across = grid.across
            if group := _tidy(cell_at(layout.groups, index)):
                column.heading = f"{group} {heading}".strip()
                column.own_heading = heading
            column.unit = _unit(heading, group, cell_at(layout.units, index))
            column.seconds = seconds_in(column.unit)
            if taken > 1:
                column.other_numbers = tuple(range(number + 1, number + taken))
                column.aliases = tuple(heading.split())
            columns.append(column)
        number += taken
    return columns


def _as_list(heading: Heading) -> list[str | int]:
    if heading is None:
        return []
    return heading if isinstance(heading, list) else [heading]


class Sheet:
    """`times` is what the request's `columns` says of `t`."""

    def __init__(
        self,
        content: bytes,
        filename: str | None,
        reading: Reading,
        limits: Limits | None = None,
        times: Heading = None,
    ) -> None:
        self.reading = reading
        grid = dosing_terms.without_comment_rows(grid_of(content, filename, reading, limits))
        grid = one_table(clutter.without_formats(clutter.without_settings_beside(grid)), reading)
        layout = find_layout(grid, reading, limits)
        if not layout.data:
            raise unreadable("the table has headings but no rows. Give one row for each time.")
        if limits:
            limits.hold("rows", len(layout.data), FILE, "thin or split the record")
        count = len(layout.data)
        ends = f"{grid.where(layout.data[0])} to {grid.lines[layout.data[-1]]}"
        self.notes = [f"Read {count:,} row{'s' * (count > 1)}, from {ends}.", *grid.notes, *layout.notes]
        self._delimiter = grid.delimiter
        self.has_headings = bool(layout.headings)
        self.columns = with_stated_times(self._understood(_columns(grid, layout, limits), times, limits), grid, layout)
        _tell_apart(self.columns)

    @classmethod
    def of_columns(cls, columns: list[Column], reading: Reading, times: Heading) -> Self:
        """A table that needs no finding, as it comes from a program and not from a file."""
        sheet = cls.__new__(cls)
        sheet.reading = reading
        sheet.notes = []
        sheet._delimiter = None
        sheet.has_headings = True
        if dosing_terms.are_dosing_headings(column.heading for column in columns):
            comments = set(dosing_terms.comment_rows(columns[0].heading, columns[0].cells))
            rows = [row for row in range(len(columns[0].cells)) if row not in comments]
            if comments and rows:
                columns = [long_table.only_rows(column, rows) for column in columns]
                sheet.notes.append(f"Left out {len(comments):,} of the rows: marked as comments.")
        sheet.columns = sheet._understood(columns, times, None)
        _tell_apart(sheet.columns)
        return sheet

    @property
    def rows(self) -> int:
        return len(self.columns[0].cells)

    @cached_property
    def _missing(self) -> Set[str]:
        return MISSING | {code.strip().casefold() for code in self.reading.missing if isinstance(code, str)}

    def _understood(self, columns: list[Column], times: Heading, limits: Limits | None) -> list[Column]:
        listed = _as_list(times)
        columns = self._reshaped(columns, listed, limits)
        for column in columns:
            self.classify(column)
        return self._with_times(columns, listed)

    def _reshaped(self, columns: list[Column], times: list[str | int], limits: Limits | None) -> list[Column]:
        reading = self.reading
        for column in columns:
            if column.heading in (*reading.where, reading.runs, reading.names):
                column.cells = long_table.labels_of(column)
        if reading.where:
            columns = long_table.rows_where(columns, reading)
            self.notes.append(f"reading.where keeps {len(columns[0].cells):,} of them.")
        is_long = reading.names is not None or reading.values is not None
        if is_long and reading.doses:
            columns = long_table.with_values_apart(columns, reading, limits)
        elif is_long:
            for column in columns:
                self.classify(column)
            timed = [column_called(columns, ("columns", "t"), heading) for heading in times]
            columns = long_table.widened(columns, reading, timed, limits)
            self.notes.append(f"As a long table, it gives {len(columns[0].cells):,} rows with a column for each name.")
        return columns

    def _with_times(self, columns: list[Column], listed: list[str | int]) -> list[Column]:
        for column in filter(time_numbers.may_be_times, columns):
            beside_dates = any(other.kind == "dates" for other in columns)
            time_numbers.recognise(column, self.reading, is_axis=False, beside_dates=beside_dates)
        if len(listed) > 1:
            parts = list(dict.fromkeys(column_called(columns, ("columns", "t"), heading) for heading in listed))
            if len(parts) > 1:
                columns = time_parts.with_parts_joined(parts, columns, self.reading)
        return time_parts.with_plain_parts_joined(columns)

    @cached_property
    def naming(self) -> Column | None:
        """The column that names the runs."""
        if self.reading.runs is None:
            return None
        return column_called(self.columns, ("reading", "runs"), self.reading.runs)

    def named(self, given: Mapping[str, Heading]) -> dict[str, Column]:
        """The columns that a request's `columns` names."""
        found = {}
        for name, heading in given.items():
            if isinstance(heading, list) and (name != "t" or not heading):
                problem = "give one heading. A list is for the parts of 't', or for a batch with a job for each column."
                raise refusal(("columns", name), problem)
            if heading is not None:
                first = heading[0] if isinstance(heading, list) else heading
                column = column_called(self.columns, ("columns", name), first)
                found[name] = self.as_times(column) if name == "t" else column
        return found

    def as_times(self, column: Column) -> Column:
        """Its numbers may stand for dates or clock times, though its heading gave no sign of that."""
        time_numbers.recognise(column, self.reading, is_axis=True)
        if column.kind == "numbers" and not column.seconds:
            unit = unit_of_times(column.own_heading or column.heading, column.unit)
            if seconds := seconds_in(unit):
                column.unit = unit
                column.seconds = seconds
        return column

    def present(self, cells: list[str]) -> list[str]:
        """The cells in plain characters, with every missing one empty."""
        missing = self._missing
        return ["" if cell.casefold() in missing else cell if cell.isascii() else plain(cell) for cell in cells]

    def _sample(self, column: Column) -> list[str]:
        spread = list(filter(None, self.present(column.cells[:: len(column.cells) // _SAMPLE + 1])))
        return spread or list(filter(None, self.present(list(filter(None, column.cells)))))[:_SAMPLE]

    def classify(self, column: Column) -> None:
        time_numbers.undate_durations(column)
        sample = self._sample(column)
        values = [cell for cell in sample if kind_of(cell) is Kind.VALUE]
        if not sample:
            column.kind = "empty"
        elif 2 * len(values) <= len(sample) or any(map(_LIST_OF_CODES.fullmatch, sample)):
            column.kind = "text"
        elif 2 * sum(map(dates.is_date, values)) > len(values):
            column.kind = "dates"
        else:
            column.kind = "clock" if 2 * sum(map(dates.is_clock, values)) > len(values) else "numbers"

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the file's columns of numbers show."""
        shown = (marks_shown(self._sample(column)) for column in self.columns if column.kind == "numbers")
        return {marks.most_common(1)[0][0] for marks in shown if marks}

    def values(self, column: Column) -> list[Any]:
        """Numbers, or dates as ISO text, with None for a missing cell. Any other cell is refused."""
        if column.doubt:
            raise column.doubt
        if column.values is None:
            cells = self.present(column.cells)
            if column.kind == "dates":
                column.values = self._dates(column, cells, self.reading)
            elif column.kind == "clock":
                column.values = dates.read_clock(column, cells, self.reading)
                column.seconds = 1.0
            else:
                column.values = self._numbers(column, cells)
            if column.kind != "empty" and (gaps := column.values.count(None)):
                first = f"{column.place} {column.lines[column.values.index(None)]}"
                if gaps == 1:
                    column.note(f"a cell is missing on {first}.")
                else:
                    column.note(f"{gaps:,} cells are missing, the first on {first}.")
        return column.values

    def _dates(self, column: Column, cells: list[str], reading: Reading) -> list[str | None]:
        stamps = dates.read_dates(column, cells, reading)
        if reading.time_zone:
            return summer_time.in_zone(column, stamps, reading.time_zone)
        return stamps

    def dates_in_order(self, column: Column, order: str) -> list[str | None]:
        """What its dates would be with that `date_order`."""
        reading = self.reading.model_copy(update={"date_order": order})
        return self._dates(replace(column, notes=[]), self.present(column.cells), reading)

    def _numbers(self, column: Column, cells: list[str]) -> list[Any]:
        numbers = read_numbers(column, cells, self.reading, self._marks, self._delimiter)
        column.seconds = seconds_in(column.unit)
        first = next(filter(None, numbers), None)
        # Under our own name for the time, numbers are in the unit of the equations.
        is_stamp = says_date(column.heading) or says_time(column.heading)
        if is_stamp and not column.seconds and isinstance(first, float):
            for unit, length in _UNIX_UNITS.items():
                if _UNIX_FIRST < first * length < _UNIX_LAST:
                    column.seconds = length
                    column.unit = column.unit or unit
                    column.note(f"numbers are read as Unix time, in {unit}.")
        return numbers

    def shown(self, column: Column) -> list[Any]:
        """As `values`, but a column of text stays text."""
        return [cell or None for cell in column.cells] if column.kind == "text" else self.values(column)


def _tell_apart(columns: list[Column]) -> None:
    counts = Counter(column.heading for column in columns)
    for column in columns:
        if counts[column.heading] > 1:
            column.own_heading = column.own_heading or column.heading
            column.heading = f"{column.heading} ({column.across} {column.number})"
            while counts[column.heading]:
                column.heading += "'"
