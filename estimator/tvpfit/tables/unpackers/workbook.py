"""The sheets of a workbook: xlsx, xls, xlsb or ods."""

import re
from collections.abc import Iterator
from io import BytesIO
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile, is_zipfile

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_LARGEST_INDEX = 2**22
_ERROR_CELL = re.compile(rb'(<c [^>]*\bt=)"e"')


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


def unpack(content: bytes, wanted: str | None) -> Iterator[dict[str, Any] | list[Any]]:
    book = CalamineWorkbook.from_filelike(_with_errors_as_text(content, wanted))
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        if wanted not in (None, about.name):
            yield {"name": about.name, "rows": 0, "columns": 0}
            continue
        sheet = book.get_sheet_by_name(about.name)
        last_row, last_column = sheet.end or (-1, -1)
        yield {
            "name": about.name,
            "rows": last_row + 1,
            "columns": last_column + 1,
            "hidden": about.visible != SheetVisibleEnum.Visible,
            "merged": sheet.merged_cell_ranges or [],
        }
        yield from sheet.to_python(skip_empty_area=False)
