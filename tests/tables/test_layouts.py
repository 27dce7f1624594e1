"""Tables on their side, several in a file, long ones, and what stands around them. The files are of our making."""

import pytest

from tests.tables.test_workbooks import workbook
from tvpfit import RequestError, read_table
from tvpfit.spec.limits import Limits
from tvpfit.tables import table_of, with_file

SPEC = {"model": {"equations": {"x": "-x", "y": "x"}}}


def read(text, columns=None, **reading):
    return read_table(text.encode(), columns=columns, reading=reading)


def request(text, **spec):
    return with_file(SPEC | spec, text.encode(), None)[0]


def fault(action, *arguments, **options):
    with pytest.raises(RequestError) as caught:
        action(*arguments, **options)
    return caught.value.faults[0]


def plate(title, first):
    return f"{title}\nCycle,1,2,3\nTime [s],0,600.5,1200\nA1,,,\nA2,{first},0.2,0.3\nA3,1,OVER,3\n\n"


READER = "Device:,,Reader 2\nDate:,,2024-01-31\nTime:,,9:11 AM\nGain,,50\n\n" + plate("OD600", 0.1) + plate("GFP", 7)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Time (min),0,5,10\nx,1,2,3\ny,4,5,6\n", [0, 5, 10]),
        ("Plate 7\nOperator,JS\n\nHours\t0,5\t1,5\t2,5\nx\t1\t2\t3\ny\t4\t5\t6\n\nEnd\t12:30\n", [0.5, 1.5, 2.5]),
        ("Well,0:00:00,0:10:00,0:20:00\nx,1,2,3\ny,4,5,6\n", [0, 600, 1200]),
        ("Sample,0 h,2 h,4 h,Mean\nx,1,2,3,2\ny,4,5,6,5\n", [0, 2, 4]),
        ("Region,Lat,1/30/24,1/31/24,2/1/24\nx,41.5,1,2,3\ny,-3,4,5,6\n", ["2024-01-30", "2024-01-31", "2024-02-01"]),
        ("Region,Jan 2024,Feb 2024,Mar 2024\nx,1,2,3\ny,4,5,6\n", ["2024-01-01", "2024-02-01", "2024-03-01"]),
        (
            '"Source","Survey",\n\n"Country","1990","1991","1992",\n"x","1","2","3",\n"y","4","5","6",\n',
            [1990, 1991, 1992],
        ),
        ("Well,Raw,Raw,Raw\nTime [min],0,5,10\nx,1,2,3\ny,4,5,6\n", [0, 5, 10]),
        ('```\nt,0,600.5,"1,200.5"\nx,1,2,3\ny,4,5,6\n```\n', [0, 600.5, 1200.5]),
        ("t 0 1 2\nx 1 2 3\ny 4 5 6\n", [0, 1, 2]),
    ],
)
def test_a_table_on_its_side_shows_by_its_times(text, times):
    table = read(text)
    assert list(table.values()) == [times, [1, 2, 3], [4, 5, 6]]
    assert list(table)[1:] == ["x", "y"]
    assert any("lies on its side" in note for note in table.notes)


def test_labels_in_several_columns_make_one_heading():
    text = "Row,Col,Content,Raw,Raw,Raw\n,,Time [min],0,5,10\nA,1,Sample X1,1,2,3\nA,2,Sample X2,4,5,6\n"
    assert read(text) == {"Time [min]": [0, 5, 10], "A, 1, Sample X1": [1, 2, 3], "A, 2, Sample X2": [4, 5, 6]}


@pytest.mark.parametrize("headings", ["Time,1,2,3", "Time (s),400,410,420", "t,1990,1991,1992"])
def test_an_upright_table_with_numbers_for_headings_stays_upright(headings):
    assert list(read(f"{headings}\n0,5,6,7\n1,8,9,1\n2,2,3,4\n").values())[:2] == [[0, 1, 2], [5, 8, 2]]


def test_a_table_on_its_side_that_does_not_show_it_is_asked_about():
    text = "Sample,0,10,30,60\nx,1,2,3,4\ny,5,6,7,8\n"
    assert "reading.transposed" in fault(request, text).message
    assert request(text, reading={"transposed": True})["observations"] == {
        "t": [0, 10, 30, 60],
        "x": [1, 2, 3, 4],
        "y": [5, 6, 7, 8],
    }


@pytest.mark.parametrize(("table", "first"), [("OD600", 0.1), ("gfp", 7), (2, 7), ("1", 0.1), ("600", 0.1)])
def test_one_of_several_tables_is_chosen_by_title_or_number(table, first):
    assert read(READER, {"t": "Time", "x": "A2"}, table=table) == {"t": [0, 600.5, 1200], "x": [first, 0.2, 0.3]}


def test_several_tables_are_listed_and_a_bad_cell_has_its_place_in_the_file():
    for found in (fault(read, READER), fault(read, READER, table="OD700")):
        assert found.field == "reading.table"
        assert "1, 'OD600' on line 8; 2, 'GFP' on line 15" in found.message
    assert fault(read, READER, table=2).message.startswith("column 3, line 18 'A3': 'OVER'")


def test_upright_tables_with_the_same_headings_are_told_from_a_logger_that_starts_again():
    def block(title, start, value):
        return f"{title}\n\nTime\tx\n{start}\t{value}\n{start + 1}\t{value}\n\n"

    two = block("Read 1", 0, 5) + block("Read 2", 0, 6)
    assert fault(read, two).field == "reading.table"
    assert read(two, table="Read 2") == read(two, header_line=9) == {"Time": [0, 1], "x": [6, 6]}
    assert read(block("Page 1", 0, 5) + block("Page 2", 2, 6))["Time"] == [0, 1, 2, 3]


@pytest.mark.parametrize("filler", ["0:00:00", "0:00:00\t\t", "0:00:00\t0.0\t", "0:00:00\t0\t?????"])
def test_filler_and_a_block_of_results_are_no_part_of_the_table(filler):
    rows = ["Time\tT\tA1", "0:00:22\t30\t0.1", "0:04:22\t30\t0.2", "0:08:22\t30\t0.3", *[filler] * 40]
    table = read(text := "\n".join([*rows, "", "Results", "\t1\t2", "A\t0.75\t0.5", "\t10:10:22\t0:18:22"]))
    assert table == read(text, header_line=1) == read(text, table=1)
    assert (table["Time"], table["A1"]) == ([22, 262, 502], [0.1, 0.2, 0.3])
    assert any("filler" in note for note in table.notes)


@pytest.mark.parametrize("rows", ["2,4\n1,2\n0,0\n0,0", "1,2\n2,4\n3,6\n0,0"])
def test_readings_of_zero_at_time_zero_are_no_filler(rows):
    assert len(read(f"t,x\n{rows}\n")["x"]) == 4


SETTINGS = ["Record Length,20,", "Sample Interval,0.5,", ",,", "Source,CH1,", "Vertical Units,V,", "Probe,10,"]


@pytest.mark.parametrize("unit", ["", "Points"])
def test_an_oscilloscopes_settings_beside_the_data_are_left_out(unit):
    left = [SETTINGS[0] + unit, *SETTINGS[1:], *[",,"] * 14]
    table = read("\n".join(f"{own},{row / 2 - 3},{row % 3},,{own},{row / 2 - 3},7" for row, own in enumerate(left)))
    times = [row / 2 - 3 for row in range(20)]
    assert table == {
        "column 4": times,
        "column 5": [row % 3 for row in range(20)],
        "column 10": times,
        "column 11": [7] * 20,
    }


def test_settings_to_the_right_of_headings_go_but_sparse_columns_of_the_table_stay():
    rows = ["t,x", *(f"{row},1" for row in range(20))]
    beside = "\n".join(f"{row},,{own}" for row, own in zip(rows, [*SETTINGS, *[""] * 15], strict=True))
    assert list(read(beside)) == ["t", "x"]
    events = ["event,dose", "start,1", "stir,2", "wash,3", *[","] * 17]
    assert read("\n".join(map(",".join, zip(rows, events, strict=True))))["dose"][:4] == [1, 2, 3, None]


@pytest.mark.parametrize("formats", ["10d\t8n\t5s", "%d\t%6.2f\t%s", "I4\tF8.3\tA5", "int\tfloat64\tstring"])
def test_a_row_of_formats_is_left_out(formats):
    text = f"# A gauge\nn\tflow\tcodes\n{formats}\n1\t2.5\t5\n2\t3.5\t2,5,8\n"
    assert read(text) == {"n": [1, 2], "flow": [2.5, 3.5], "codes": ["5", "2,5,8"]}


@pytest.mark.parametrize(
    "end",
    [
        "3f2a9c0d41b7e85566aa01fe",
        "Signature:\n9F 3C 00 A1 7B 22",
        "-----BEGIN SIGNATURE-----\n4iQEzBAEBCAAdFiEE+/x1\n=7Hq2\n-----END SIGNATURE-----",
        "\nChecked by,J. Smith,2024-01-31",
    ],
)
def test_a_signature_at_the_end_does_no_harm(end):
    assert read(f"t,x\n0,1\n1,2\n2,3\n{end}\n") == {"t": [0, 1, 2], "x": [1, 2, 3]}


@pytest.mark.parametrize(
    "text", ["a,b\n", "Time,1,2,3\n", "Gain,3\nRange,10\n\nTime,Temp\ns,°C\n", '{"t": [], "x": []}']
)
def test_a_file_of_headings_alone_is_refused_as_such(text):
    assert "has headings" in fault(read, text).message


def test_a_huge_sheet_that_is_not_asked_for_does_no_harm():
    content = workbook(Raw=[[row] * 20 for row in range(12_000)], Means=[["t", "x"], [0, 1], [1, 2]])
    limits = Limits(memory_mb=16, rows=100)
    assert table_of({"reading": {"sheet": "Means"}}, content, None, limits) == {"t": [0, 1], "x": [1, 2]}
    assert "reading.sheet" in fault(table_of, {}, content, None, limits).message


def test_a_sheet_on_its_side_is_found_beside_one_of_notes():
    content = workbook(Notes=[["Gain", 3], ["Lid", "on"]], Data=[["Time [h]", 0, 1.5, 3], ["A1", 0.1, 0.2, 0.4]])
    assert read_table(content) == {"Time [h]": [0, 1.5, 3], "A1": [0.1, 0.2, 0.4]}


LONG = "subject,time,what,unit,value,sd\n" + "".join(
    f"{subject},{time},{name},{unit},{subject * 100 + time * 10 + size},{size / 10}\n"
    for subject in (1, 2)
    for size, (name, unit) in enumerate([("x", "mg"), ("y", "mL")], 1)
    for time in range(3)
)
WIDEN = {"names": "what", "values": "value"}


def test_a_long_table_gives_a_column_for_each_name():
    table = read(LONG, where={"subject": 2}, **WIDEN)
    assert table == {
        "subject": [2] * 3,
        "time": [0, 1, 2],
        "x": [201, 211, 221],
        "y": [202, 212, 222],
        "x sd": [0.1] * 3,
        "y sd": [0.2] * 3,
    }
    runs = request(LONG, reading=WIDEN | {"runs": "subject"})["runs"]
    assert runs["1"]["observations"] == {"t": [0, 1, 2], "x": [101, 111, 121], "y": [102, 112, 122]}


def test_a_name_that_comes_twice_at_one_time_loses_no_reading():
    text = "t,name,value\n0,x,1\n0,x,2\n0,y,3\n1,y,4\n"
    assert read(text, names="name", values="value") == {"t": [0, 0, 1], "x": [1, 2, None], "y": [3, None, 4]}


def test_a_long_table_is_never_pooled_unasked():
    assert "reading.names to 'what'" in fault(request, LONG).message
    assert "'subject' sorts its rows into 2 series" in fault(request, LONG, reading=WIDEN).message
    one = {"columns": {"x": "value"}, "reading": {"where": {"subject": 1}}}
    assert "'what' sorts its rows into 2 series" in fault(request, LONG, **one).message
    assert len(request(LONG, reading=WIDEN | {"replicates": True})["observations"]["t"]) == 6
    # Subjects need not share their times.
    assert fault(request, "ID,t,x\n1,0,1\n1,2.5,1\n1,9,1\n2,0.5,1\n2,3,1\n2,8,1\n").field == "reading.where"


@pytest.mark.parametrize(
    "text",
    [
        "t,x,replicate\n0,1,a\n0,1,b\n1,2,a\n1,2,b\n",
        "t,x,step\n0,1,charge\n1,1,charge\n2,1,charge\n2,1,rest\n3,1,rest\n4,1,rest\n",
    ],
)
def test_replicates_and_the_steps_of_one_run_are_one_series(text):
    assert len(request(text)["observations"]["t"]) == text.count("\n") - 1


@pytest.mark.parametrize(
    ("reading", "field", "words"),
    [
        ({"where": {"what": "z"}}, "reading.where", "Choose from: x, y"),
        ({"where": {"wat": "x"}}, "reading.where.wat", "Did you mean 'what'?"),
        ({"where": {"what": None}}, "reading.where.what", "give text or a number"),
        ({"names": "what"}, "reading.values", "both"),
        ({"table": 2}, "reading.table", "1, on line 1"),
    ],
)
def test_a_wrong_hint_is_refused_with_what_there_is(reading, field, words):
    found = fault(read, LONG, **reading)
    assert (found.field, words in found.message) == (field, True), found


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("DATE  TIME  a  b\n2024-01-31  09:00:00  1  2\n2024-01-31  09:00:01  3  4\n", 3),
        ("2024-01-31 09:00:00 1 2\n2024-01-31 09:00:01 3 4\n", 3),
        ("Timestamp a b\n2024-01-31 09:00:00 1 2\n2024-01-31 09:00:01 3 4\n", 2),
        ("Date,Time,a,b\n2024-01-31,09:00:00,1,2\n2024-01-31,09:00:01,3,4\n", 3),
    ],
)
def test_column_numbers_count_the_files_own_columns(text, number):
    moments = ["2024-01-31T09:00:00", "2024-01-31T09:00:01"]
    assert read(text, {"t": number - 1, "x": number}) == read(text, {"t": [1, number - 1], "x": number})
    assert read(text, {"t": 1, "x": number}) == {"t": moments, "x": [1, 3]}


@pytest.mark.parametrize(
    ("across", "hours"),
    [
        ("Day 0,Day 1,Day 3", [0, 24, 72]),
        ("0 h ,0 h 30 min,1 h ", [0, 0.5, 1]),
        ("15 min,30 min,2 h", [0.25, 0.5, 2]),
        ("1:00:00,2:00:00,3:00:00,0:00:00,0:00:00", [1, 2, 3]),
    ],
)
def test_spans_of_time_across_the_top(across, hours):
    found = request(f"Well,{across}\nx,1,2,3\ny,4,5,6\n", time_unit="hour")["observations"]
    assert found == {"t": hours, "x": [1, 2, 3], "y": [4, 5, 6]}


def test_readings_under_headings_are_not_taken_for_the_times():
    text = "Well,T0,T1,T2\nw,1,2,3\nx,4,5,6\n"
    assert "reading.transposed" in fault(request, text, columns={"x": "x"}).message
    assert "no row holds times" in fault(request, text, reading={"transposed": True}).message


@pytest.mark.parametrize(
    "rows",
    [
        [f"{time},{rat},{rat + time}" for rat in (101, 102) for time in range(4)],
        [f"{time},{rat * (not time)},{time}" for rat in "ab" for time in range(4)],
        [f"{time},{'ab'[time % 2]},{time + 900 * (time % 2)}" for time in range(8)],
    ],
)
def test_series_are_told_apart_under_any_heading_and_also_where_their_times_differ(rows):
    text = "\n".join(["t,Which,x", *rows])
    assert "'Which' sorts its rows into 2 series" in fault(request, text).message
    runs = request(text, reading={"runs": "Which"})["runs"]
    assert [len(run["observations"]["t"]) for run in runs.values()] == [4, 4]


def test_a_column_that_sorts_nothing_is_no_reason_to_ask():
    weekly = [f"{day},{['Mon', 'Tue', 'Sun'][day % 3]},{100 * (day % 3) + day}" for day in range(12)]
    warm = [f"{row // 2},{37 + row % 3 // 2},{row}" for row in range(12)]
    for heading, rows in (("Weekday", weekly), ("Temp", warm)):
        assert len(request("\n".join([f"t,{heading},x", *rows]))["observations"]["t"]) == 12


def test_a_line_of_empty_quotes_between_spaces_is_empty():
    assert read('t x\n0 1\n1 2\n2 3\n""\n') == {"t": [0, 1, 2], "x": [1, 2, 3]}


def test_a_second_table_with_only_a_title_is_not_pooled():
    text = "OD\nt,x\n0,1\n1,2\n2,3\n\nGFP\n0,7\n1,8\n2,9\n"
    assert "line 7 ('GFP') seems to start another table" in fault(request, text).message
    assert read(text, header_line=2, first_line=8)["x"] == [7, 8, 9]
    assert read(text.replace("0,7\n1,8\n2,9", "3,7\n4,8"))["x"] == [1, 2, 3, 7, 8]
