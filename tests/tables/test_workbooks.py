from datetime import datetime, time, timedelta
from io import BytesIO
from zipfile import ZIP_DEFLATED, ZipFile

import pytest
from openpyxl import Workbook

from tvpfit import RequestError, read_table
from tvpfit.spec.limits import Limits
from tvpfit.tables import table_of

ROWS = [["t", "x"], [0, 1.234], [1, None], [2, 2.345]]


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := BytesIO())
    return saved.getvalue()


def test_the_sheet_with_the_table_is_found_under_its_title():
    content = workbook(About=[["Operator", "JS"], ["Gain", 3]], Data=[["Run 3"], [], *([None, *row] for row in ROWS)])
    table = read_table(content)
    assert table == {"t": [0, 1, 2], "x": [1.234, None, 2.345]}
    assert "The table is on the sheet 'Data'." in table.notes


def test_two_tables_need_the_name_of_one():
    content = workbook(A=ROWS, B=[["t", "x"], [0, 5], [1, 6]])
    with pytest.raises(RequestError, match=r"reading\.sheet.*A, B"):
        read_table(content)
    assert read_table(content, reading={"sheet": "B"})["x"] == [5, 6]


def test_typed_cells_keep_their_values_beside_text_with_decimal_commas():
    rows = [
        ["when", "note", "clock", "span", "x", "y"],
        [datetime(2024, 2, 1), "a", time(1, 30), timedelta(hours=23), 1.234, "0,5"],
        [datetime(2024, 2, 1, 6, 30), "b", time(2), timedelta(hours=49), 2.345, "1,5"],
    ]
    table = read_table(workbook(Data=rows))
    assert list(map(datetime.fromisoformat, table["when"])) == [rows[1][0], rows[2][0]]
    assert (table["clock"], table["span"]) == ([5400, 7200], [23 * 3600, 49 * 3600])
    assert (table["x"], table["y"]) == ([1.234, 2.345], [0.5, 1.5])


def test_an_error_cell_is_no_gap():
    with pytest.raises(RequestError, match="row 5, column 2 'x': '#DIV/0!'"):
        read_table(workbook(Data=[*ROWS, [3, "#DIV/0!"]]))


def test_a_damaged_workbook_is_refused():
    with pytest.raises(RequestError, match="damaged"):
        read_table(workbook(Data=ROWS)[:900])


def test_limits_hold_for_what_a_workbook_unpacks_to():
    with ZipFile(padded := BytesIO(workbook(Data=ROWS)), "a", ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 2**23)
    contents = [padded.getvalue()]
    for corner in ("ZZ100000", "XFD1048576"):
        book = Workbook()
        book.active["A1"] = book.active[corner] = 1
        book.save(sparse := BytesIO())
        contents.append(sparse.getvalue())
    for content in contents:
        assert len(content) < 20_000
        with pytest.raises(RequestError, match="'memory_mb' of 16"):
            table_of({}, content, None, Limits(memory_mb=16))
    with pytest.raises(RequestError, match="'rows' of 2"):
        table_of({}, workbook(Data=ROWS), None, Limits(rows=2))
