"""The sheets of a workbook (xlsx, xls, xlsb or ods) as grids."""

import json
import subprocess
import sys
from collections.abc import Iterable
from io import BytesIO
from tempfile import TemporaryFile
from zipfile import BadZipFile, ZipFile

from tvpfit.errors import RequestError, suggest
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables import unpack
from tvpfit.tables.grid import FILE, SPARE_LINES, Grid, as_cell, hold_size, quoted, unreadable, unsettled
from tvpfit.tables.layout import find_layout
from tvpfit.tables.regions import one_table

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAMAGED = "this is not a workbook that can be read: it is damaged, has a password, or is another kind of archive. "
# The unpacked text, a copy of it, and the cells made from it.
_COPIES = 4
_INTERPRETER_MB = 200


def _hold_unpacked_size(content: bytes, reading: Reading, limits: Limits) -> None:
    try:
        with ZipFile(BytesIO(content)) as archive:
            skipped = unpack.other_sheets(archive, reading.sheet)
            unpacked = sum(part.file_size for part in archive.infolist() if part.filename not in skipped)
    except (BadZipFile, ValueError, NotImplementedError):
        return
    remedy = "the workbook unpacks to need that many MB, so name one sheet in reading.sheet, or save it as CSV"
    limits.hold("memory_mb", _COPIES * unpacked / 2**20, FILE, remedy)


def _grids(lines: Iterable[bytes], reading: Reading, limits: Limits | None) -> dict[str, Grid]:
    grids: dict[str, Grid] = {}
    grid, number, cells, size = Grid([], []), 0, 0, 0
    for line in lines:
        item = json.loads(line)
        if isinstance(item, dict):
            cells += item["rows"] * item["columns"]
            hold_size(limits, item["rows"], cells)
            grid, number = Grid([], [], place="row"), 0
            if not item["hidden"] or item["name"] == reading.sheet:
                grids[item["name"]] = grid
            continue
        number, size = number + 1, size + len(line)
        if limits:
            limits.hold("memory_mb", _COPIES * size / 2**20, FILE, "the workbook holds too much text; save it as CSV")
        if any(row := tuple(map(as_cell, item))):
            grid.rows.append(row)
            grid.lines.append(number)
    return grids


def _sheets(content: bytes, reading: Reading, limits: Limits | None) -> dict[str, Grid]:
    bounds = (limits.memory_mb + _INTERPRETER_MB, limits.rows + SPARE_LINES) if limits else (0, 0)
    command = [
        sys.executable,
        "-P",
        unpack.__file__,
        *map(str, bounds),
        json.dumps(reading.sheet and reading.sheet[:200]),
    ]
    with TemporaryFile() as source:
        source.write(content)
        source.seek(0)
        with subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            assert child.stdout is not None
            try:
                grids = _grids((line for line in child.stdout if line.endswith(b"\n")), reading, limits)
            except BaseException:
                child.kill()
                raise
    if child.returncode == unpack.UNREADABLE:
        raise unreadable(_DAMAGED + "Save it again as xlsx or CSV.")
    if child.returncode:
        bound = f"the limit 'memory_mb' of {limits.memory_mb:,}" if limits else "the memory of this machine"
        raise unreadable(f"the workbook unpacks to more than {bound}. Delete cells far from the table, or save as CSV.")
    return grids


def _holds_table(grid: Grid) -> bool:
    try:
        layout = find_layout(one_table(grid, Reading()), Reading())
    except RequestError as error:
        return error.faults[0].path != FILE
    return len(layout.data) > 1 and (bool(layout.headings) or layout.value_columns > 1)


def workbook_grid(content: bytes, reading: Reading, limits: Limits | None) -> Grid:
    if limits:
        _hold_unpacked_size(content, reading, limits)
    sheets = _sheets(content, reading, limits)
    if reading.sheet is not None:
        if reading.sheet not in sheets:
            raise unsettled("sheet", f"the workbook has no such sheet. {suggest(reading.sheet, sheets)}")
        names = [reading.sheet]
    else:
        names = [name for name, grid in sheets.items() if grid.rows]
        if len(names) > 1:
            names = [name for name in names if _holds_table(sheets[name])] or names
    if not names:
        raise unreadable("the workbook is empty. If it holds formulas, open and save it so that their values are kept.")
    if len(names) > 1:
        raise unsettled("sheet", f"several sheets hold a table; name one in reading.sheet. {suggest('', names)}")
    grid = sheets[names[0]]
    grid.notes.append(f"The table is on the sheet {quoted(names[0])}.")
    return grid
