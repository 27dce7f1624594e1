from datetime import datetime, time, timedelta
from io import BytesIO
from zipfile import ZIP_DEFLATED, ZipFile

import pytest
from openpyxl import Workbook

from tvpfit import RequestError, read_table
from tvpfit.spec.limits import Limits
from tvpfit.tables import table_of, with_file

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


def merged(rows, *ranges):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(saved := BytesIO())
    return saved.getvalue()


DATA = [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]


@pytest.mark.parametrize(
    ("above", "ranges", "headings"),
    [
        (
            [["Run 7"], ["Time", "In", None, "Out"], [None, "T (°C)", "Flow", "T (°C)", "Flow"]],
            ["A1:E1", "A2:A3", "B2:C2", "D2:E2"],
            ["Time", "In T (°C)", "In Flow", "Out T (°C)", "Out Flow"],
        ),
        (
            [["Time", "Control", None, "Drug"], [None, 1, 2, 1, 2]],
            ["B1:C1", "D1:E1"],
            ["Time", "Control 1", "Control 2", "Drug 1", "Drug 2"],
        ),
        (
            [["Time", "OD"], [None, "wt", None, "mut"], [None, "a", "b", "a", "b"]],
            ["A1:A3", "B1:E1", "B2:C2", "D2:E2"],
            ["Time", "OD wt a", "OD wt b", "OD mut a", "OD mut b"],
        ),
        ([["Time", "OD", None, None, "pH"]], ["B1:D1"], ["Time", *(f"OD (column {n})" for n in (2, 3, 4)), "pH"]),
        ([["Growth"], ["Time", "a", "b", "c", "d"]], ["A1:E1"], ["Time", "a", "b", "c", "d"]),
    ],
    ids=["groups", "numbers", "three rows", "one row", "title"],
)
def test_merged_headings_name_each_column_under_them(above, ranges, headings):
    assert read_table(merged([*above, *DATA], *ranges)) == dict(
        zip(headings, map(list, zip(*DATA, strict=True)), strict=True)
    )


def test_a_column_under_a_merged_heading_also_answers_to_its_own():
    content = merged([["A", None, "B"], ["Time", "x", "Time", "y"], [0, 1, 0, 3], [1, 2, 5, 4]], "A1:B1", "C1:D1")
    assert read_table(content, columns={"x": "x", "y": "B y"}) == {"x": [1, 2], "y": [3, 4]}
    assert with_file({"model": {"equations": {"y": "-y"}}}, content, None)[0]["observations"] == {
        "t": [0, 5],
        "y": [3, 4],
    }


def test_a_merged_label_or_time_holds_for_its_rows_but_a_merged_reading_counts_once():
    rows = [["who", "t", "x", "mean"], ["a", 0, 1, 1.5], [None, None, 2], [None, 5, 3, 3.5], [None, None, 4]]
    table = read_table(merged(rows, "A2:A5", "B2:B3", "B4:B5", "D2:D3", "D4:D5"))
    assert table == {"who": ["a"] * 4, "t": [0, 0, 5, 5], "x": [1, 2, 3, 4], "mean": [1.5, None, 3.5, None]}


def test_units_may_stand_under_merged_headings():
    content = merged([["Time", "x", None], ["min", "°C", "°F"], [0, 20, 68], [1, 25, 77]], "B1:C1")
    spec = {"model": {"equations": {"x": "-x"}}, "time_unit": "second", "columns": {"x": "x °F"}}
    assert with_file(spec, content, None)[0]["observations"] == {"t": [0, 60], "x": [68, 77]}
