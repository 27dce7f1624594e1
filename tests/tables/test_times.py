"""Dates, clocks, and time axes that instruments state instead of writing out."""

import pytest

from tvpfit import RequestError, read_table
from tvpfit.tables import with_file


def observations(text, equations=("x",), **spec):
    model = {"equations": dict.fromkeys(equations, "0")}
    return with_file({"model": model, **spec}, text.encode(), None)[0]["observations"]


@pytest.mark.parametrize(
    ("spelling", "moment"),
    [
        *[
            (day, "2024-01-31")
            for day in (
                *("2024-01-31", "2024/1/31", "2024.01.31", "31/01/2024", "1/31/2024", "31.01.2024", "31-01-2024"),
                *("01/31/24", "31.1.24", "31 Jan 2024", "31-Jan-24", "31JAN2024", "January 31st, 2024", "2024-Jan-31"),
                *("Wed, 31 Jan 2024", "31. Januar 2024", "2024年1月31日", "2024-W05-3", "20240131", "45322"),
            )
        ],
        *[(month, "2024-01-01") for month in ("2024-01", "01/2024", "Jan 2024")],
        ("02.01.2024", "2024-01-02"),
        ("2024-01-31 13:05", "2024-01-31T13:05:00"),
        ("1/31/2024 1:05:09 PM", "2024-01-31T13:05:09"),
        ("1/31/2024/1:05:09 PM", "2024-01-31T13:05:09"),
        ("1/31/2024 12:05 am", "2024-01-31T00:05:00"),
        ("31.01.2024 13:05:09,25", "2024-01-31T13:05:09.250000"),
        ("2024-01-31 24:00", "2024-02-01T00:00:00"),
        ("2024-01-31T13:05:09Z", "2024-01-31T13:05:09+00:00"),
        ("2024-01-31 13:05:09 -0530", "2024-01-31T13:05:09-05:30"),
        ("2024-01-31 13:05:09 CET", "2024-01-31T13:05:09+01:00"),
        ("Wed Jan 31 13:05:09 2024", "2024-01-31T13:05:09"),
        ("202401311305", "2024-01-31T13:05:00"),
        ("45322.5", "2024-01-31T12:00:00"),
    ],
)
def test_a_date_in_a_usual_spelling(spelling, moment):
    assert observations(f"Date\tx\n{spelling}\t1\n{spelling}\t2\n")["t"] == [moment, moment]


def test_one_late_row_or_the_heading_settles_the_order_of_all():
    days = "".join(f"01/{day:02}/2024,1\n" for day in range(1, 14))
    assert observations("t,x\n" + days)["t"][1] == "2024-01-02"
    assert observations("Date (dd/mm/yyyy),x\n01/02/2024,1\n01/03/2024,1\n")["t"][0] == "2024-02-01"


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,x\n31/01/2024,23:30,1\n01/02/2024,00:30,2\n",
        "Time;Date;x\n11:30:00 PM;2024-01-31;1\n12:30:00 AM;2024-02-01;2\n",
        "Date Time x\n2024-01-31 23:30:00 1\n2024-02-01 00:30:00 2\n",
        "Date       Time      x\n2024-01-31 23:30:00  1\n2024-02-01 00:30:00  2\n",
        "timestamp x\n2024-01-31 23:30:00 1\n2024-02-01 00:30:00 2\n",
        "#YY MM DD hh mm x\n#yr mo dy hr mn m/s\n2024 01 31 23 30 1\n2024 02 01 00 30 2\n",
        "Year,Month,Day,Hour,Minute,x\n2024,1,31,23,30,1\n2024,2,1,0,30,2\n",
    ],
)
def test_a_date_and_its_time_are_one_moment(text):
    assert observations(text) == {"t": ["2024-01-31T23:30:00", "2024-02-01T00:30:00"], "x": [1, 2]}


def test_either_heading_names_a_joined_column():
    text = "Date,Time,x\n2024-01-31,23:30,1\n2024-02-01,00:30,2\n"
    assert observations(text, columns={"t": "Time"}) == observations(text, columns={"t": "Date"}) == observations(text)


def test_a_clock_runs_on_past_midnight_in_the_unit_of_the_equations():
    text = "Time,x\n23:00:00,1\n23:30:00,2\n00:15:00,3\n"
    assert observations(text, time_unit="hour")["t"] == [23, 23.5, 24.25]
    with pytest.raises(RequestError, match="time_unit"):
        observations(text)


def test_only_a_step_like_the_others_passes_midnight_or_the_hour():
    assert observations("t,x\n59:58.5,1\n59:59.5,2\n00:00.5,3\n", time_unit="second")["t"] == [3598.5, 3599.5, 3600.5]
    runs = "t,x\n" + "".join(f"{hour}:00:00,1\n" for hour in range(15)) + "0:00:00,1\n"
    assert observations(runs, time_unit="hour")["t"] == [*range(15), 0]


def test_milliseconds_in_a_column_of_their_own_count():
    text = "Date,Time,ms,x\n2024-01-31,10:00:00,0,1\n2024-01-31,10:00:00,50,2\n"
    assert observations(text)["t"] == ["2024-01-31T10:00:00", "2024-01-31T10:00:00.050000"]


def test_times_with_a_unit_are_converted_only_where_the_request_has_one():
    text = "Time (min),x\n0,1\n30,2\n"
    assert observations(text)["t"] == [0, 30]
    assert observations(text, time_unit="hour")["t"] == [0, 0.5]
    assert observations("timestamp,x\n1728000000,1\n1728086400,2\n", time_unit="day")["t"] == [20000, 20001]


def test_case_tells_time_from_temperature():
    assert observations("T,t\n20,0\n21,1\n", ["T"]) == {"t": [0, 1], "T": [20, 21]}
    assert observations("Time,t (°C)\n0,20\n1,21\n", ["T"]) == {"t": [0, 1], "T": [20, 21]}
    assert observations("time,T,x\n0,20,5\n1,21,6\n") == {"t": [0, 1], "x": [5, 6]}


def test_a_heading_that_is_a_constant_is_not_taken_for_a_state():
    assert observations("t,x,R\n0,1,5\n1,2,5\n", ["x", "r"], constants={"R": 5}) == {"t": [0, 1], "x": [1, 2]}


SEGMENT = "Channels\t1\nSamples\t3\nX0\t2,0E+0\nDelta_X\t2,5E-1\n***End***\nX_Value\tx\tComment\n\t7,5\n\t8,5\n\t9,5\n"


@pytest.mark.parametrize(
    "text",
    [
        "Measurement\t\nSeparator\tTab\nTime\t09:51:39,197\n\t\n" + SEGMENT,
        "X,x,Start,Increment,\nSequence,Volt,2.0e+00,2.5e-01,\n0,7.5,\n1,8.5,\n2,9.5,\n",
        "Start: 2\nSample rate: 4 Hz\nx\n7.5\n8.5\n9.5\n",
        "t0,2\nSample Interval,0.25\n\nn,x\n1,7.5\n2,8.5\n3,9.5\n",
        "X,x,\nSecond,Volt,\n2,7.5,\n2.25,8.5,\n2.5,9.5,\n",
        "Sample Interval,0.1\nTIME,x\n2,7.5\n2.25,8.5\n2.5,9.5\n",
    ],
)
def test_an_instrument_states_its_time_axis(text):
    assert observations(text) == {"t": [2, 2.25, 2.5], "x": [7.5, 8.5, 9.5]}


def test_times_are_not_made_up_across_segments():
    with pytest.raises(RequestError, match="no heading matches the times"):
        observations(SEGMENT + SEGMENT)


def test_settings_beside_the_first_rows_do_not_hide_them():
    text = "Record Length,6,,0,10,\nSource,CH1,,1,11,\nScale,0.5,,2,12,\n,,,3,13,\n,,,4,14,\n,,,5,15,\n"
    assert read_table(text.encode(), columns={"t": 4, "x": 5}) == {"t": [*range(6)], "x": [*range(10, 16)]}


def test_settings_for_each_channel_are_not_rows():
    text = "Size,3,3\nSampleRate,4,4\nHOffset,2,2\n\n,7.5,1\n,8.5,1\n,9.5,1\n"
    assert observations(text, columns={"x": 2}) == {"t": [2, 2.25, 2.5], "x": [7.5, 8.5, 9.5]}


@pytest.mark.parametrize("head", ["x-axis,1,2\nsecond,Volt,Volt\n", "Plate 7\nx-axis,1,2\n"])
def test_headings_may_be_numbers(head):
    assert read_table(f"{head}0,5,6\n1,7,8\n2,9,9\n".encode()) == {"x-axis": [0, 1, 2], "1": [5, 7, 9], "2": [6, 8, 9]}
