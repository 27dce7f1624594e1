"""A program that turns a workbook into lines of JSON: one object for each sheet, then one list for each row.

It runs in a process of its own, under a cap on memory, because a few kilobytes of workbook can ask for gigabytes
(two cells far apart will do), and the reader then ends the process that it is in.

    unpack.py MEMORY_MB MOST_ROWS SHEET_AS_JSON < workbook
"""

import json
import os
import re
import sys
from contextlib import suppress
from datetime import date, time, timedelta
from io import BytesIO
from xml.etree import ElementTree
from zipfile import ZipFile, is_zipfile

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

UNREADABLE = 3
_LARGEST_INDEX = 2**22
# So that it ends even where the process that started it was ended at its deadline.
_MOST_SECONDS = 600
_ERROR_CELL = re.compile(rb'(<c [^>]*\bt=)"e"')


def _cap(megabytes: int) -> None:
    # Printing a backtrace takes memory too.
    os.environ["RUST_BACKTRACE"] = "0"
    if megabytes and sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS,) * 2)
            resource.setrlimit(resource.RLIMIT_AS, (megabytes * 2**20,) * 2)


def other_sheets(archive: ZipFile, wanted: str | None) -> set[str]:
    """The parts of an xlsx file that hold the sheets which are not wanted, and so need not be unpacked."""

    def entries(part: str) -> list[dict[str, str]]:
        with archive.open(part) as file:
            elements = ElementTree.fromstring(file.read(_LARGEST_INDEX)).iter()
        return [{key.rpartition("}")[2]: value for key, value in element.items()} for element in elements]

    if wanted is None:
        return set()
    try:
        others = {each["id"] for each in entries("xl/workbook.xml") if "sheetId" in each and each["name"] != wanted}
        targets = [each["Target"] for each in entries("xl/_rels/workbook.xml.rels") if each.get("Id") in others]
    except Exception:
        # Another format, or damage that the reader proper will tell of.
        return set()
    return {target[1:] if target.startswith("/") else f"xl/{target}" for target in targets}


def _with_errors_as_text(content: bytes, wanted: str | None) -> BytesIO:
    """Calamine gives #DIV/0! as an empty cell, which would pass for a gap."""
    if not content.startswith(b"PK") or not is_zipfile(BytesIO(content)):
        return BytesIO(content)
    copy = BytesIO()
    with ZipFile(BytesIO(content)) as source, ZipFile(copy, "w") as target:
        skipped = other_sheets(source, wanted)
        for name in dict.fromkeys(source.namelist()):
            part = b"" if name in skipped else source.read(name)
            target.writestr(name, _ERROR_CELL.sub(rb'\1"str"', part) if b't="e"' in part else part)
    copy.seek(0)
    return copy


def _text(cell: date | time | timedelta) -> str:
    return str(cell) if isinstance(cell, timedelta) else cell.isoformat()


def _unpack(content: bytes, most_rows: int, wanted: str | None) -> None:
    book = CalamineWorkbook.from_filelike(_with_errors_as_text(content, wanted))
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        if wanted not in (None, about.name):
            print(json.dumps({"name": about.name, "hidden": False, "rows": 0, "columns": 0}))
            continue
        sheet = book.get_sheet_by_name(about.name)
        rows, columns = (sheet.end[0] + 1, sheet.end[1] + 1) if sheet.end else (0, 0)
        hidden = about.visible != SheetVisibleEnum.Visible
        print(json.dumps({"name": about.name, "hidden": hidden, "rows": rows, "columns": columns}), flush=True)
        if most_rows and rows > most_rows:
            return
        for row in sheet.to_python(skip_empty_area=False):
            print(json.dumps(row, default=_text))


if __name__ == "__main__":
    _cap(int(sys.argv[1]))
    try:
        _unpack(sys.stdin.buffer.read(), int(sys.argv[2]), json.loads(sys.argv[3]))
    except Exception as error:
        sys.exit(1 if isinstance(error, MemoryError) or "limit exceeded" in str(error) else UNREADABLE)
