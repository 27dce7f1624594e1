"""Workbooks, MATLAB files and Parquet as grids. They are unpacked in another process; see `unpackers`."""

import json
import signal
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from io import BytesIO
from tempfile import TemporaryFile
from zipfile import BadZipFile, ZipFile

from tvpfit.errors import RequestError, suggest
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables.grid import FILE, Grid, as_cell, hold_size, quoted, unreadable, unsettled
from tvpfit.tables.headings import speaks_of_time
from tvpfit.tables.layout import find_layout
from tvpfit.tables.merged import Range, with_merged_cells
from tvpfit.tables.regions import one_table
from tvpfit.tables.unpackers import child
from tvpfit.tables.unpackers.workbook import other_sheets

# The unpacked text, a copy of it, and the cells made from it.
_COPIES = 4
# No sheet or variable has a longer name, and a command line has to hold it.
_LONGEST_NAME = 500


@dataclass(frozen=True)
class Format:
    """A binary format, and the words for it."""

    # Its module in `unpackers`.
    reader: str
    name: str
    # What it calls one of its tables.
    part: str
    # What to install, where its library is missing.
    package: str
    if_unreadable: str
    if_empty: str
    if_too_large: str


WORKBOOK = Format(
    reader="workbook",
    name="workbook",
    part="sheet",
    package="python-calamine",
    if_unreadable="it is damaged, has a password, or is another kind of document. Save it again as xlsx or CSV.",
    if_empty="is empty. If it holds formulas, open and save it so that their values are kept.",
    if_too_large="Delete cells far from the table, or save as CSV.",
)
MATLAB = Format(
    reader="matlab",
    name="MATLAB file",
    part="variable",
    package="scipy",
    if_unreadable="it is damaged or cut short. Save it again with save -v7, or as CSV.",
    if_empty="holds no vectors or matrices. Only MATLAB can open its tables, timetables and other objects, so save "
    "their columns as vectors, or use writetable.",
    if_too_large="Save only the variables that you need.",
)
PARQUET = Format(
    reader="parquet",
    name="Parquet file",
    part="table",
    package="'tvpfit[parquet]'",
    if_unreadable="it is damaged, cut short or encrypted. Save it again, or as CSV.",
    if_empty="has no rows. Was it saved before the run?",
    if_too_large="Save only the rows and columns that you need.",
)


def _hold_unpacked_size(content: bytes, reading: Reading, limits: Limits) -> None:
    """An archive states the size of its parts."""
    try:
        with ZipFile(BytesIO(content)) as archive:
            skipped = other_sheets(archive, reading.sheet)
            unpacked = sum(part.file_size for part in archive.infolist() if part.filename not in skipped)
    except (BadZipFile, ValueError, NotImplementedError):
        return
    remedy = "the workbook unpacks to need that many MB, so name one sheet in reading.sheet, or save it as CSV"
    limits.hold("memory_mb", _COPIES * unpacked / 2**20, FILE, remedy)


def _grids(lines: Iterable[bytes], wanted: str | None, limits: Limits | None) -> dict[str, Grid]:
    """From what an unpacker prints, by the name of each table."""
    grids: dict[str, Grid] = {}
    merged: dict[str, list[Range]] = {}
    grid = Grid([], [])
    row_number = cells = size = 0
    for line in lines:
        size += len(line)
        if limits:
            limits.hold("memory_mb", _COPIES * size / 2**20, FILE, "the file unpacks to too much text; save less of it")
        item = json.loads(line)
        if isinstance(item, list):
            row_number += 1
            if any(row := tuple(map(as_cell, item))):
                grid.rows.append(row)
                grid.lines.append(row_number)
            continue
        cells += item["rows"] * item["columns"]
        hold_size(limits, item["rows"], cells)
        row_number = 0
        grid = Grid([], [], place="row")
        if item.get("headings"):
            grid.headings = tuple(map(as_cell, item["headings"]))
        if not item.get("hidden") or item["name"] == wanted:
            grids[item["name"]] = grid
            merged[item["name"]] = item.get("merged", [])
    return {name: with_merged_cells(grid, merged[name]) for name, grid in grids.items()}


def _failure(form: Format, exit_code: int, limits: Limits | None) -> RequestError:
    if exit_code == child.NO_LIBRARY:
        remedy = f"Install it with: pip install {form.package}. Or save the table as CSV."
        return unreadable(f"this is a {form.name}, and the library that reads it is not installed. {remedy}")
    # Rust aborts where it gets no memory, and the system kills.
    if exit_code in (child.TOO_LARGE, -signal.SIGABRT, -9):
        bound = f"the limit 'memory_mb' of {limits.memory_mb:,}" if limits else "the memory of this machine"
        return unreadable(f"the {form.name} unpacks to more than {bound}. {form.if_too_large}")
    return unreadable(f"this is not a {form.name} that can be read: {form.if_unreadable}")


def _unpacked(content: bytes, form: Format, wanted: str | None, limits: Limits | None) -> dict[str, Grid]:
    megabytes = limits.memory_mb if limits else 0
    name = json.dumps(wanted and wanted[:_LONGEST_NAME])
    command = [sys.executable, "-P", child.__file__, form.reader, str(megabytes), name]
    with TemporaryFile() as source:
        source.write(content)
        source.seek(0)
        with subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout is not None
            whole_lines = (line for line in process.stdout if line.endswith(b"\n"))
            try:
                grids = _grids(whole_lines, wanted, limits)
            except BaseException:
                process.kill()
                raise
    if process.returncode:
        raise _failure(form, process.returncode, limits)
    return grids


def _holds_table(grid: Grid) -> bool:
    """As opposed to a sheet of notes or settings."""
    try:
        layout = find_layout(one_table(grid, Reading()), Reading())
    except RequestError as error:
        return error.faults[0].path != FILE
    return len(layout.data) > 1 and (bool(layout.headings) or layout.value_columns > 1)


def _likely_tables(grids: dict[str, Grid]) -> list[str]:
    names = [name for name, grid in grids.items() if grid.rows]
    if len(names) < 2:
        return names
    # Beside the times and their readings, a lone vector holds settings or a result.
    if any(any(map(speaks_of_time, grids[name].headings or ())) for name in names):
        return [name for name in names if len(grids[name].rows[0]) > 1] or names
    return [name for name in names if _holds_table(grids[name])] or names


def binary_grid(content: bytes, form: Format, reading: Reading, limits: Limits | None) -> Grid:
    if limits and form is WORKBOOK:
        _hold_unpacked_size(content, reading, limits)
    grids = _unpacked(content, form, reading.sheet, limits)
    if reading.sheet is None:
        names = _likely_tables(grids)
    elif reading.sheet in grids:
        names = [reading.sheet]
    else:
        hint = suggest(reading.sheet, filter(None, grids))
        raise unsettled("sheet", f"the {form.name} has no such {form.part}. {hint}")
    if not names:
        raise unreadable(f"the {form.name} {form.if_empty}")
    if len(names) > 1:
        raise unsettled("sheet", f"several {form.part}s hold a table; name one in reading.sheet. {suggest('', names)}")
    grid = grids[names[0]]
    if form is WORKBOOK:
        grid.notes.append(f"The table is on the sheet {quoted(names[0])}.")
    elif len(grids) > 1:
        grid.notes.append(f"The table is that of {quoted(names[0])}, one of {len(grids):,} in the file.")
    return grid
