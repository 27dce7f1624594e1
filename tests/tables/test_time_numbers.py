"""Times that look like plain numbers, or lie in several columns, never give a wrong axis in silence."""

import pytest

from tests.tables.test_layouts import fault, read, request

QUARTERS = [100 * hour + minute for hour in (9, 10, 11) for minute in (0, 15, 30, 45)]


def column(heading, cells):
    return f"{heading},x\n" + "".join(f"{cell},1\n" for cell in cells)


def times(text, t=None, **reading):
    return request(text, time_unit="minute", columns={"t": t} if t else {}, reading=reading)["observations"]["t"]


@pytest.mark.parametrize(
    ("heading", "cells", "first", "last"),
    [
        ("day", [20240130, 20240131, 20240201], "2024-01-30", "2024-02-01"),
        ("YYYYMMDD", [20240130, 20240131, 20240201], "2024-01-30", "2024-02-01"),
        ("obs", [20240130, 20240131, 20240201], "2024-01-30", "2024-02-01"),
        ("TIMESTAMP_START", [202401312330, 202402010000], "2024-01-31T23:30:00", "2024-02-01"),
        ("Date", [2024013123, 2024020100], "2024-01-31T23:00:00", "2024-02-01"),
        ("month", [202310, 202311, 202312, 202401], "2023-10-01", "2024-01-01"),
        ("week", [202350, 202351, 202352, 202401], "2023-12-11", "2024-01-01"),
        ("Date", [2023364, 2023365, 2024001, 2024002], "2023-12-30", "2024-01-02"),
        ("Date", [240130, 240131, 240201, 240202], "2024-01-30", "2024-02-02"),
        ("TIMESTAMP", [45322.7083333333, 45322.75, 45322.7916666667], "2024-01-31T17:00:00", "2024-01-31T19:00:00"),
        ("Time", [45322.50001157407, 45322.50002314815], "2024-01-31T12:00:01", "2024-01-31T12:00:02"),
    ],
)
def test_numbers_that_can_only_be_dates_are_dates(heading, cells, first, last):
    found = times(column(heading, cells), heading)
    assert (found[0], found[-1]) == (first, last)
    assert read(column(heading, cells), {"t": heading}, time_numbers="plain")["t"] == cells


@pytest.mark.parametrize(
    ("cells", "clock", "minutes"),
    [
        (QUARTERS, "hhmm", list(range(540, 720, 15))),
        (["0800", "0900", "1000"], "hhmm", [480, 540, 600]),
        ([2200, 2300, 0, 100], "hhmm", [1320, 1380, 1440, 1500]),
        (
            [815, 832, 947, 1003, 1051, 1129, 1210, 1244, 1358, 1401],
            "hhmm",
            [495, 512, 587, 603, 651, 689, 730, 764, 838, 841],
        ),
        ([135900, 135930, 140000, 140030, 140100], "hhmmss", [839, 839.5, 840, 840.5, 841]),
    ],
)
def test_clock_times_without_colons_are_asked_about(cells, clock, minutes):
    for heading in ("Time", "MST"):
        text = column(heading, cells)
        found = fault(times, text, heading)
        assert (found.field, f"'{clock}'" in found.message) == ("reading.clock", True)
        assert times(text, heading, clock=clock) == minutes
        assert times(text, heading, time_numbers="plain") == list(map(int, cells))
    assert times(column(f"Time ({clock})", cells)) == minutes


@pytest.mark.parametrize(
    "cells",
    [
        range(300),
        range(0, 2400, 100),
        [0, 10, 20, 30, 40, 50, 100],
        [0, 5, 15, 30, 45, 120, 240, 300, 720, 1440],
        range(35_000, 45_000, 250),
        range(10_000_000, 30_000_000, 1_000_000),
        range(120_101, 120_131),
    ],
)
def test_plain_numbers_stay_plain(cells):
    assert times(column("Time", cells)) == list(cells)


def test_a_timestamp_that_may_be_a_spreadsheets_date_is_asked_about():
    text = column("TIMESTAMP", [45322, 45322.5, 45323])
    assert fault(times, text).field == "reading.time_numbers"
    assert times(text, time_numbers="serial") == ["2024-01-31", "2024-01-31T12:00:00", "2024-02-01"]
    assert times(column("timestamp", range(35_000, 45_000, 250)))[0] == 35_000


@pytest.mark.parametrize(
    ("headings", "row", "clock"),
    [
        ("Year,DOY,MST", "2024,32,1330", "hhmm"),
        ("a,b,c", "2024,32,1330", "hhmm"),
        ("a,b,c,d,e", "2024,2,1,13,30", None),
        ("Hour,Day,Month,Year", "13.5,1,2,2024", None),
        ("Year,Day,Clock", "2024,32,13:30:00", None),
        ("Year,DOY", "2024,32.5625", None),
        ("Date,Hour,Minute", "2024-02-01,13,30", None),
        ("stamp,hm", "20240201,1330", "hhmm"),
        ("Date,Time", "45323,1330", "hhmm"),
    ],
)
def test_several_columns_give_the_time_together(headings, row, clock):
    text = f"{headings},x\n{row},1\n{row},2\n"
    assert times(text, headings.split(","), clock=clock) == ["2024-02-01T13:30:00"] * 2


def test_days_and_hours_with_no_year_are_elapsed_time():
    assert times("Day,Hour,x\n0,23,1\n1,0.5,2\n", ["Day", "Hour"]) == [23 * 60, 24.5 * 60]


def test_a_date_beside_its_clock_is_joined_however_they_are_written():
    assert times("Date,Time,x\n20240131,2345,1\n20240201,0,2\n", clock="hhmm") == [
        "2024-01-31T23:45:00",
        "2024-02-01T00:00:00",
    ]
    sparse = "Date,Time,x\n2023-01-31,,1\n2024-02-01,06:30,2\n"
    assert times(sparse) == ["2023-01-31", "2024-02-01T06:30:00"]
    assert "line 2" in fault(times, sparse.replace("2023-01-31", "2024-02-01")).message


@pytest.mark.parametrize(
    ("text", "t", "field", "words"),
    [
        ("Date,Hour,x\n" + "".join(f"2024-01-31,{hour},1\n" for hour in range(5)), None, "columns.t", "'Hour' seems"),
        ("Year,DOY,MST,x\n2024,1,0,1\n2024,1,100,1\n", ["Year", "DOY", "MST"], "reading.clock", "above 24"),
        ("Year,DOY,x\n2023,365,1\n2023,366,1\n", ["Year", "DOY"], "file", "line 3"),
        ("Month,Hour,x\n1,1,1\n2,2,1\n", ["Month", "Hour"], "columns.t", "make no time"),
    ],
)
def test_parts_that_are_missing_or_make_no_sense_are_refused(text, t, field, words):
    found = fault(times, text, t)
    assert (found.field, words in found.message) == (field, True), found


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("Time (hh:mm:ss)", ["0:00", "30:00", "1:00:00", "1:30:00"], [0, 30, 60, 90]),
        ("Time", ["9:30", "9:30:30", "9:31"], [570, 570.5, 571]),
        ("Time", ["18:00:00", "1.00:00:00", "1.06:00:00"], [1080, 1440, 1800]),
        ("Time", ["0d 18:00:00", "1d 00:00:00"], [1080, 1440]),
        ("Time", [1_700_000_040_000, 1_700_000_100_000], [28_333_334, 28_333_335]),
        ("Time", ["18:00:00", "1900-01-01", "1900-01-01T06:00:00", "1900-01-02"], [1080, 1440, 1800, 2880]),
        ("Time", ["12:00:00", "12:30:00", "1:00:00", "1:30:00"], [720, 750, 780, 810]),
        ("Time", ["1:00:00", "6:00:00", "12:00:00"] * 2, [60, 360, 720] * 2),
        ("Date", [30032020, 31032020, 1042020], ["2020-03-30", "2020-03-31", "2020-04-01"]),
        ("Time", [45322.510417, 45322.520833], ["2024-01-31T12:15:00", "2024-01-31T12:30:00"]),
        ("Time", [739282.510417, 739282.520833], ["2024-01-31T12:15:00", "2024-01-31T12:30:00"]),
        ("Time", [0.25, 0.5, 1.02, 2.05, 3.07, 4.1], [0.25, 0.5, 1.02, 2.05, 3.07, 4.1]),
        ("Time", [1850, 1900, 1910, 1925, 1940, 2000], [1850, 1900, 1910, 1925, 1940, 2000]),
    ],
)
def test_other_ways_of_writing_time(heading, cells, expected):
    assert times(column(heading, cells)) == expected


@pytest.mark.parametrize(
    ("cells", "clock", "expected"),
    [
        ([805, 820, 850, 935, 1010], "hhmm", [485, 500, 530, 575, 610]),
        ([9, 9.3, 10, 10.3, 11, 11.3], "h:m", [540, 570, 600, 630, 660, 690]),
    ],
)
def test_a_few_clock_times_without_colons_are_asked_about(cells, clock, expected):
    assert f"reading.clock to '{clock}'" in fault(times, column("Time", cells)).message
    assert times(column("Time", cells), clock=clock) == expected


def test_numbers_beside_a_date_are_not_taken_for_hours():
    assert fault(times, "Date,Time,x\n20240301,900,1\n20240301,1000,2\n20240301,1100,3").field == "reading.clock"
    shares = "Date,Time,x\n45322,0.833333,1\n45323,0,2"
    assert times(shares, ["Date", "Time"]) == ["2024-01-31T20:00:00", "2024-02-01T00:00:00"]


def test_a_rising_temperature_is_not_the_time():
    text = "YYYYMMDD,T,X\n20240130,50,1\n20240131,51,2\n20240201,52,3"
    assert times(text) == ["2024-01-30", "2024-01-31", "2024-02-01"]
    assert fault(request, text, columns={"t": "T", "x": "T"}).field == "columns.x"
