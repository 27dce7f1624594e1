"""Users' files in: CSV, TSV, space-separated text, workbooks and JSON.

    bytes → grid (text, workbook, json_table) → one upright table (clutter, regions, sideways) → its rows (layout)
          → columns (sheet, long_table) → times (time_numbers, time_parts, time_axis) → names (matching)
          → values (numbers, dates)

What the file leaves open is asked, by an error that names an option of `Reading`. What is inferred is told, in notes.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from tvpfit.spec.base import validated
from tvpfit.spec.limits import Limits
from tvpfit.tables.observations import File, FileOptions, with_file, with_files

__all__ = ["File", "Table", "read_table", "table_of", "with_file", "with_files"]


class Table(dict[str, list[Any]]):
    """Heading → cells. `notes` tells how the file was read, and what was left out."""

    notes: list[str]


def table_of(spec: Any, content: bytes, filename: str | None, limits: Limits | None = None) -> Table:
    """The file under the `reading` and `columns` of a request."""
    options = validated(FileOptions, spec)
    sheet = options.sheet_of(File(filename, content), limits)
    if columns := sheet.named(options.columns or {}):
        table = Table({name: sheet.values(column) for name, column in columns.items()})
    else:
        columns = {column.heading: column for column in sheet.columns}
        table = Table({heading: sheet.shown(column) for heading, column in columns.items()})
    table.notes = [*sheet.notes, *(note for column in columns.values() for note in column.notes)]
    return table


def read_table(
    source: str | PathLike[str] | bytes,
    *,
    columns: Mapping[str, str | int | list[str | int]] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Table:
    """Read a file, given by its path or its content, as a dict of columns with `notes` on how it was read.

    Cells are numbers, dates as ISO text, text such as "<0.01" beyond a limit, or None where they are missing. With
    `columns` (our name → the file's heading) only those are read, and the table can be a request's `observations`.
    `reading` takes the options of a request's key of that name. A bad cell or an ambiguous file raises RequestError.
    """
    content, name = (source, None) if isinstance(source, bytes) else (Path(source).read_bytes(), Path(source).name)
    return table_of({"columns": columns, "reading": reading}, content, name)
