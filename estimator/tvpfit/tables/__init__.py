"""Users' files in: text tables, workbooks, JSON, MATLAB files and Parquet.

    bytes → grid (formats) → one upright table (clutter, regions, sideways) → its rows (layout)
          → columns (sheet, long_table, time_numbers, time_parts, time_axis) → values (numbers, dates)

A job then has names matched to columns (matching), and asks two questions of the table: which column is the time
(time_choice), and whether the rows are one series of readings (series, row_kinds).

A dosing table has its rows told apart (dosing_terms, dosing_rows), and gives each run events and constants besides
its readings (subjects, regimen, run_constants).

A data frame joins at the columns (frames, from_frames).

What the file leaves open is asked, by an error that names an option of `Reading`. What is inferred is told, in notes.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from tvpfit.errors import RequestError
from tvpfit.spec.base import validated
from tvpfit.spec.limits import Limits
from tvpfit.tables.column import Column
from tvpfit.tables.frames import Table
from tvpfit.tables.observations import File, FileOptions, with_file, with_files
from tvpfit.tables.record import require_one_record
from tvpfit.tables.sheet import Sheet
from tvpfit.tables.time_choice import time_column

__all__ = ["File", "Table", "read_table", "table_of", "with_file", "with_files"]


def _questions(sheet: Sheet, columns: dict[str, Column]) -> list[str]:
    """A table only shows the file, and so is not refused. But one with a `t` may be used as observations."""
    if "t" not in columns or sheet.reading.doses:
        return []
    try:
        time_column(sheet, columns)
        require_one_record(sheet, columns, measured=columns.keys() - {"t"})
    except RequestError as error:
        return [f"A job with this file would be refused: {fault.message}" for fault in error.faults]
    return []


def table_of(spec: Any, content: bytes, filename: str | None, limits: Limits | None = None) -> Table:
    """The file under the `reading` and `columns` of a request."""
    options = validated(FileOptions, spec)
    sheet = options.sheet_of(File(filename, content), limits)
    if columns := sheet.named(options.columns or {}):
        table = Table({name: sheet.values(column) for name, column in columns.items()}, columns)
        questions = _questions(sheet, columns)
    else:
        columns = {column.heading: column for column in sheet.columns}
        table = Table({heading: sheet.shown(column) for heading, column in columns.items()}, columns)
        questions = []
    table.notes = [*sheet.notes, *(note for column in columns.values() for note in column.notes), *questions]
    return table


def read_table(
    source: str | PathLike[str] | bytes,
    *,
    columns: Mapping[str, str | int | list[str | int]] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Table:
    """Read a file, given by its path or its content, as a dict of columns with `notes` on how it was read.

    Cells are numbers, dates as ISO text, text such as "<0.01" beyond a limit, or None where they are missing. With
    `columns` (our name → the file's heading) only those are read. Either way the table can be a request's
    `observations`. `reading` takes the options of a request's key of that name.

    A bad cell or an ambiguous file raises RequestError.
    """
    content, name = (source, None) if isinstance(source, bytes) else (Path(source).read_bytes(), Path(source).name)
    return table_of({"columns": columns, "reading": reading}, content, name)
