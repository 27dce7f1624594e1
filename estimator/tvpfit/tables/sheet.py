"""A file as named columns. Each is read only when asked for, so that a fault in an unused one does no harm."""

from collections import Counter
from functools import cached_property
from typing import Any

from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables import dates, workbook
from tvpfit.tables.cells import MISSING, Kind, kind_of, plain
from tvpfit.tables.column import Column
from tvpfit.tables.grid import FILE, Grid, cell_at, hold_size, unreadable
from tvpfit.tables.headings import name_and_unit, says_date, seconds_in, speaks_of_time
from tvpfit.tables.json_table import is_json, json_grid
from tvpfit.tables.layout import Layout, find_layout
from tvpfit.tables.numbers import marks_shown, read_numbers
from tvpfit.tables.text import decode, text_grid
from tvpfit.tables.time_axis import joined_dates, joined_milliseconds, with_stated_times

_SAMPLE = 200


def _grid(content: bytes, filename: str | None, reading: Reading, limits: Limits | None) -> Grid:
    """The content decides, as instruments call their text files .xls."""
    if content.startswith(workbook.SIGNATURES):
        return workbook.workbook_grid(content, reading, limits)
    text, notes = decode(content, reading)
    grid = (json_grid if is_json(text, filename) else text_grid)(text, reading, limits)
    grid.notes[:0] = notes
    return grid


class Sheet:
    def __init__(self, content: bytes, filename: str | None, reading: Reading, limits: Limits | None = None) -> None:
        grid = _grid(content, filename, reading, limits)
        layout = find_layout(grid, reading, limits)
        if not layout.data:
            raise unreadable("the table has no rows. Give one row for each time.")
        if limits:
            limits.hold("rows", len(layout.data), FILE, "thin or split the record")
        self._reading = reading
        self._delimiter = grid.delimiter
        self._missing = MISSING | {code.strip().casefold() for code in reading.missing if isinstance(code, str)}
        self.rows = len(layout.data)
        self.has_headings = bool(layout.headings)
        self.columns = with_stated_times(
            joined_milliseconds(joined_dates(self._columns(grid, layout, limits))), grid, layout
        )
        _tell_apart(self.columns)
        ends = f"{grid.where(layout.data[0])} to {grid.lines[layout.data[-1]]}"
        self.notes = [f"Read {self.rows:,} row{'s' * (self.rows > 1)}, from {ends}.", *grid.notes, *layout.notes]

    def _columns(self, grid: Grid, layout: Layout, limits: Limits | None) -> list[Column]:
        rows, lines = [grid.rows[index] for index in layout.data], [grid.lines[index] for index in layout.data]
        width = max(len(layout.headings), max(map(len, rows)))
        hold_size(limits, 0, width * len(rows))
        columns = []
        for index in range(width):
            heading = " ".join(cell_at(layout.headings, index).split()).encode(errors="replace").decode()
            cells = [row[index] if index < len(row) else "" for row in rows]
            if heading or any(cells):
                unit = cell_at(layout.units, index).strip("()[] ") or name_and_unit(heading)[1]
                column = Column(heading or f"column {index + 1}", unit, index + 1, cells, lines, grid.place)
                column.seconds = seconds_in(unit)
                self._classify(column)
                columns.append(column)
        return columns

    def _present(self, cells: list[str]) -> list[str]:
        """The cells in plain characters, with every missing one empty."""
        missing = self._missing
        return ["" if cell.casefold() in missing else cell if cell.isascii() else plain(cell) for cell in cells]

    def _sample(self, column: Column) -> list[str]:
        spread = list(filter(None, self._present(column.cells[:: len(column.cells) // _SAMPLE + 1])))
        return spread or list(filter(None, self._present(list(filter(None, column.cells)))))[:_SAMPLE]

    def _classify(self, column: Column) -> None:
        sample = self._sample(column)
        values = [cell for cell in sample if kind_of(cell) is Kind.VALUE]
        if not sample:
            column.kind = "empty"
        elif 2 * len(values) <= len(sample):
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
        if column.values is None:
            cells = self._present(column.cells)
            if column.kind == "dates":
                column.values = dates.read_dates(column, cells, self._reading)
            elif column.kind == "clock":
                column.values, column.seconds = dates.read_clock(column, cells, self._reading), 1.0
            else:
                column.values = self._numbers(column, cells)
            if column.kind != "empty" and (gaps := column.values.count(None)):
                first = f"{column.place} {column.lines[column.values.index(None)]}"
                column.note(
                    f"a cell is missing on {first}."
                    if gaps == 1
                    else f"{gaps:,} cells are missing, the first on {first}."
                )
        return column.values

    def _numbers(self, column: Column, cells: list[str]) -> list[Any]:
        numbers = read_numbers(column, cells, self._reading, self._marks, self._delimiter)
        column.seconds = seconds_in(column.unit)
        if speaks_of_time(column.heading) and not column.seconds:
            serial = says_date(column.heading) and "stamp" not in column.heading.casefold()
            if moments := dates.dates_from_numbers(column, numbers, serial):
                column.kind = "dates"
                return moments
            # Unix time, in seconds or milliseconds, between 2001 and 2096.
            if says_date(column.heading) and (first := next(filter(None, numbers), 0)):
                column.seconds = next((unit for unit in (1.0, 1e-3) if 1e9 < first * unit < 4e9), None)
        return numbers

    def shown(self, column: Column) -> list[Any]:
        """As `values`, but a column of text stays text."""
        return [cell or None for cell in column.cells] if column.kind == "text" else self.values(column)


def _tell_apart(columns: list[Column]) -> None:
    counts = Counter(column.heading for column in columns)
    for column in columns:
        if counts[column.heading] > 1:
            column.heading = f"{column.heading} (column {column.number})"
            while counts[column.heading]:
                column.heading += "'"
