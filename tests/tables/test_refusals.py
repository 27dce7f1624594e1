"""A file that is faulty or ambiguous is refused with its place, and the option that the message names settles it."""

import random

import pytest

from tvpfit import RequestError, read_table
from tvpfit.spec.limits import Limits
from tvpfit.tables import with_file

SPEC = {"model": {"equations": {"x": "-x"}}, "time_unit": "second"}


def read(text, limits=None, **spec):
    return with_file(SPEC | spec, text.encode(), None, limits)[0]["observations"]


def fault(text, **spec):
    with pytest.raises(RequestError) as caught:
        read(text, **spec)
    return caught.value.faults[0]


@pytest.mark.parametrize("bad", ["oops", "1.2.3", "#DIV/0!", "inf", "1e999", "<LOD", "1_000", "10²", "3 mV", "ca. 3"])
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("row", [0, 1, 2, 4])
def test_a_bad_cell_is_reported_with_its_line_and_column(bad, column, row):
    rows = [[f"{n}.5", f"{n}.25"] for n in range(5)]
    rows[row][column] = bad
    message = fault("Title\r\n\r\nt,x\r\n" + "\r\n".join(map(",".join, rows))).message
    assert message.startswith(f"line {row + 4}, column {column + 1} '{'tx'[column]}': '{bad}'")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("t,x\n", "no rows"),
        ("\x89PNG\r\n\x1a\n\x01\x02\x03\x04", "not a table"),
        ("<html><table><tr><td>1,2</td></tr></table>", "not a table"),
        ("t,x\n0,1\n1,2,5\n2,3\n3,4\n", "line 3 has 3 cells"),
        ("t,x,note\n0,1,a\n1,2,5,b\n2,3,c\n3,4,d\n", "line 3 has 4 cells"),
        ("t,x\n0,1,5\n1,2,5\n", "line 1 has 2 headings but line 2 has 3 cells"),
        ("t,x\n0,1\n1;2\n2,3\n3,4\n", "line 3, column 1"),
        ("Day,x\n0,1\n<1,2\n2,3\n", "line 3, column 1 'Day': '<1' is not a number"),
        ("t,x\n0,1\n,2\n2,3\n", "line 3, column 1 't': the time is missing"),
        ('t,x,note\n0,1,"\n1,2,"\n2,3,\n', "line 2: a quotation mark"),
        ('t,x,note\n0,1,ok\n1,2,"5 inch\n', "line 3: a quotation mark"),
        ("t x y\n0 1 2\n1 3\n2 4 5\n", "line 3 has 2 of 3 cells"),
        ("t;x\n0;1,5\n1;2.5\n2;3,5\n", "line 3, column 2 'x': '2.5' is no number with the decimal mark ','"),
        ("t,x\n0,1 V\n1,900 mV\n2,2 V\n", "line 3, column 2 'x': '900 mV' is not like the other cells"),
        ("t,x\n2024-01-30,1\n2024-02-30,2\n2024-03-30,3\n", "line 3, column 1 't': '2024-02-30' is no possible date"),
        ("t,x\n13/01/2024,1\n14/01/2024,2\n01/15/2024,3\n", "line 4, column 1 't': '01/15/2024'"),
        ("t,x (mean),x (sd)\n0,1,2\n1,2,3\n", "more than one column could be 'x'"),
        ("t,x,x\n0,1,2\n1,2,3\n", "more than one column could be 'x'"),
        ("t x\n0 987\n1 998\n2 1 034\n", "line 4 has 3 cells"),
        ("t,y\n0,1\n1,2\n", "The table has 't', 'y'; name the right one in 'columns'"),
        ("Date,Time,x\n2024-01-01,0,1\n2024-01-01,12,2\n2024-01-02,0,3\n", "more than one column could be 't'"),
        ("Date,T (°C),x\noops,1,2\nno,2,3\n", "line 2, column 1 'Date'"),
        ('{"t": [0, 1], "x": [1]}', "'x' has 1 cells but 't' has 2"),
        ('{"t": [0, 1], "x": [1, 2], "x": [3, 4]}', "the key 'x' comes twice"),
        ('{"t": [0, 1],\n "x": [1, 2}', "line 2, column 12"),
        ('{"t": [0, 1, 2], "x": [1, true, 3]}', "row 2, column 2 'x': 'True' is not a number"),
    ],
)
def test_a_faulty_file_is_refused(text, words):
    assert words in fault(text).message


@pytest.mark.parametrize(
    ("text", "option", "name", "answers"),
    [
        (
            "t,x\n01/02/2024,1\n01/03/2024,2\n",
            "date_order",
            "t",
            {"dmy": ["2024-02-01", "2024-03-01"], "mdy": ["2024-01-02", "2024-01-03"]},
        ),
        (
            "t,x\n24-01-13,1\n24-01-14,2\n",
            "date_order",
            "t",
            {"dmy": ["2013-01-24", "2014-01-24"], "ymd": ["2024-01-13", "2024-01-14"]},
        ),
        ("t\tx\n0\t1,234\n1\t2,345\n", "decimal", "x", {".": [1234, 2345], ",": [1.234, 2.345]}),
        ("t;x\n0;987\n1;1.234\n", "decimal", "x", {".": [987, 1.234], ",": [987, 1234]}),
        ("t,x\n01:30,1\n02:00,2\n", "clock", "t", {"h:m": [5400, 7200], "m:s": [90, 120]}),
        ("t,x\n0,1\n1,2\n\nt (ms),x (mV)\n0,3\n1,4\n", "table", "x", {1: [1, 2], 2: [3, 4]}),
        ('{"a": {"t": [0], "x": [1]}, "b": {"t": [0], "x": [2]}}', "sheet", "x", {"a": [1], "b": [2]}),
    ],
)
def test_the_option_that_is_named_settles_an_ambiguous_file(text, option, name, answers):
    found = fault(text)
    assert found.path == ("reading", option)
    assert f"reading.{option}" in found.message
    for answer, cells in answers.items():
        assert read(text, reading={option: answer})[name] == cells


def test_a_bad_cell_does_not_make_the_first_row_headings():
    assert fault("0,OVER\n1,2\n2,3\n3,4\n", columns={"x": 2}).message.startswith("line 1, column 2: 'OVER'")


def test_a_channel_with_times_of_its_own_is_not_given_those_of_another():
    text = "Time,y,Time,x\n0,1,0,5\n1,2,0.5,6\n"
    assert "'x' has other times" in fault(text, columns={"t": 1}).message
    assert read(text, columns={"t": 3}) == {"t": [0, 0.5], "x": [5, 6]}


def test_several_runs_in_one_table_are_pointed_out():
    notes = " ".join(with_file(SPEC, b"t,x\n0,1\n1,2\n0,3\n1,4\n", None)[1])
    assert "2 of the times come again" in notes
    assert "time falls back on line 4" in notes


def test_codes_for_gaps_are_pointed_out_and_can_be_declared():
    text = b"t,x\n0,1\n1,-9999.0\n2,3\n"
    assert any("-9999 is read as a number" in note for note in read_table(text).notes)
    assert read_table(text + b"3,OVER\n", reading={"missing": [-9999, "over"]})["x"] == [1, None, 3, None]


def test_lines_delimiter_and_encoding_can_be_given():
    text = "時刻:x\n0:1\n1:2\n2:3\n3:4\n".encode("shift_jis")
    reading = {"encoding": "shift_jis", "delimiter": ":", "first_line": 3, "last_line": 4}
    assert read_table(text, reading=reading) == {"時刻": [1, 2], "x": [2, 3]}


def test_options_and_names_are_checked():
    text = "t,x\n0,1\n1,2\n"
    assert fault(text, reading={"decimals": ","}).field == "reading.decimals"
    assert fault(text, reading={"encoding": "zip"}).field == "reading.encoding"
    assert fault(text, reading={"header_line": 9}).field == "reading.header_line"
    assert fault(text, columns={"y": "x"}).field == "columns.y"
    assert fault(text, columns={"x": "z"}).field == "columns.x"
    assert fault(text, observations={"t": [0]}).field == "observations"
    assert fault(text, model={"equations": {}}).field == "model.equations"


def test_limits_hold():
    text = "t,x\n" + "1,2\n" * 20_000
    assert len(read(text, Limits(rows=20_000))["t"]) == 20_000
    assert "'rows' of 19,999" in fault(text, limits=Limits(rows=19_999)).message
    assert "'memory_mb' of 1;" in fault(text, limits=Limits(memory_mb=1)).message
    assert "'names' of 1,000" in fault("1," * 2000 + "\n", limits=Limits()).message


def test_a_mangled_file_is_read_or_refused_and_never_crashes():
    draw = random.Random(1)
    pieces = [*'\n\n\n,,,;\t "#-.:/e()[]{}%x', "t", "1", "25", "0.5", "NA", "2024-01-31", "12:30", "Time (s)", "\n1,2"]
    seeds = ["t,x\n0,1\n1,2\n2,3\n", "dt: 1\nt x\n0 1\n1 2\n", '{"t": [0, 1], "x": [1, 2]}', "Date;Time\n1.2.24;1:00\n"]
    outcomes = set()
    for _ in range(1500):
        text = list(draw.choice(seeds))
        for _ in range(draw.randint(1, 8)):
            at = draw.randrange(len(text) + 1)
            text[at : at + draw.randint(0, 2)] = [draw.choice(pieces)]
        option = draw.choice(["header_line", "first_line", "last_line", None, None])
        try:
            table = read_table("".join(text).encode(), reading=option and {option: draw.randint(1, 4)})
            outcomes.add(len({len(cells) for cells in table.values()}))
        except RequestError:
            outcomes.add("refused")
    assert outcomes == {1, "refused"}
