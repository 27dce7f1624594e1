"""A data frame, or what `read_table` gave, as a sheet. Its columns are then found and checked as a file's are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.spec.observations import cells_of, holds_durations, no_unit_for_durations
from tvpfit.spec.reading import Reading
from tvpfit.tables.column import Column
from tvpfit.tables.grid import as_cell
from tvpfit.tables.headings import name_and_unit, seconds_in
from tvpfit.tables.sheet import Heading, Sheet


class Table(dict[str, list[Any]]):
    """Heading → cells. `notes` tells how the file was read, and what was left out."""

    notes: list[str]

    def __init__(self, cells: Any = (), origins: Mapping[str, Column] | None = None) -> None:
        super().__init__(cells)
        self._origins = {
            heading: replace(column, cells=[], lines=[], values=self[heading])
            for heading, column in (origins or {}).items()
        }

    def origin(self, heading: str) -> Column | None:
        """What the file said of a column, such as its unit. That no longer holds once its cells are replaced."""
        column = self._origins.get(heading)
        return column if column and column.values is self.get(heading) else None


def is_frame(table: Any) -> bool:
    """As opposed to a plain mapping, whose keys are written by hand, so that an unknown one is a mistake."""
    return isinstance(table, Table) or (hasattr(table, "columns") and not isinstance(table, Mapping))


def _index_columns(frame: Any, times: Heading) -> list[tuple[str, Any]]:
    """The levels of the index that have a name. One with none counts only if it holds times that the columns lack."""
    labels = set(map(str, frame.columns))
    lacks_times = str("t" if times is None else times) not in labels
    columns = []
    for number in range(frame.index.nlevels):
        level = frame.index.get_level_values(number)
        if level.name is not None and str(level.name) not in labels:
            columns.append((str(level.name), level))
        elif level.name is None and level.dtype.kind in "mM" and lacks_times:
            columns.append(("index", level))
    return columns


def columns_of(table: Any, times: Heading = None) -> list[tuple[str, Any]]:
    """Headings, which may repeat, and their cells. `times` is what the request's `columns` says of `t`."""
    if isinstance(table, Mapping):
        return [(str(heading), cells) for heading, cells in table.items()]
    if hasattr(table, "iloc"):
        return _index_columns(table, times) + [(str(heading), cells) for heading, cells in table.items()]
    return [(str(heading), table[heading]) for heading in table.columns]


def _column(table: Any, number: int, heading: str, given: Any, time_unit: str | None) -> Column:
    are_durations = holds_durations(given)
    cells = cells_of(given, "second")
    if not isinstance(cells, list):
        raise refusal(("observations", heading), "give a list of cells.")
    texts = [as_cell(int(cell) if isinstance(cell, bool) else cell) for cell in cells]
    column = Column(heading, name_and_unit(heading)[1], number, texts, list(range(1, len(texts) + 1)), "row")
    if isinstance(table, Table) and (origin := table.origin(heading)):
        column.unit = "s" if origin.kind == "clock" else origin.unit
        column.number = origin.number
        column.other_numbers = origin.other_numbers
        column.aliases = origin.aliases
        column.own_heading = origin.own_heading
        column.is_time = origin.is_time
    if are_durations:
        column.unit = "s"
        column.doubt = None if time_unit else no_unit_for_durations(heading)
    column.seconds = seconds_in(column.unit)
    return column


def sheet_of_frame(table: Any, reading: Reading, times: Heading, time_unit: str | None) -> Sheet:
    columns = [
        _column(table, number, heading, cells, time_unit)
        for number, (heading, cells) in enumerate(columns_of(table, times), start=1)
    ]
    if not columns or not columns[0].cells:
        raise refusal(("observations",), "the table has no rows; give one for each time.")
    first = columns[0]
    for column in columns:
        if len(column.cells) != len(first.cells):
            problem = f"has {len(column.cells)} cells but '{shorten(first.heading)}' has {len(first.cells)}"
            raise refusal(("observations", column.heading), f"{problem}; fill gaps with None.")
    return Sheet.of_columns(columns, reading, times)
