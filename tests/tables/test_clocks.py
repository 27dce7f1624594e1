"""Which column is the time? The clocks of a file are held against each other. The files are of our making."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.tables.test_layouts import SPEC, fault
from tvpfit import read_table
from tvpfit.spec.observations import model_time
from tvpfit.tables import with_file

START = datetime(2023, 5, 17, 9, 30)


def table(**columns):
    """Headings are the keys, or with `_` for a space. The readings `x` count the rows unless they are given."""
    columns.setdefault("x", range(len(next(iter(columns.values())))))
    rows = zip(*columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [[name.replace("_", " ") for name in columns], *rows])


def stamps(seconds, form="%Y-%m-%d %H:%M:%S"):
    return [(START + timedelta(seconds=each)).strftime(form) for each in seconds]


def clocks(seconds):
    return [f"{each // 3600:02}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds]


def job(text, **spec):
    return with_file(SPEC | {"time_unit": "second"} | spec, text.encode(), None)


def elapsed(text, **spec):
    """The seconds from the earliest row, as a job would have them."""
    times = model_time(job(text, **spec)[0]["observations"]["t"], "second")[0]
    return pytest.approx((times - times.min()).tolist(), abs=1e-6)


def notes(text, **spec):
    return " ".join(job(text, **spec)[1])


TEST = list(range(0, 360, 30))
STEP = [time % 120 for time in TEST]


@pytest.mark.parametrize("whole", ["Total_Time", "Prog_Time", "Cumulative_Time"])
def test_a_steps_time_gives_way_to_two_clocks_that_go_on(whole):
    text = table(Time=clocks(STEP), **{whole: clocks(TEST)}, Date=stamps(TEST))
    assert elapsed(text) == TEST
    assert "'Time' starts again on line 6" in notes(text)


@pytest.mark.parametrize("heading", ["t", "Time"])
def test_one_clock_against_one_is_asked_about_and_both_are_listed(heading):
    text = table(**{heading: STEP}, Stamp=stamps(TEST))
    found = fault(job, text)
    assert found.field == "columns.t"
    assert f"'{heading}', 'Stamp'. Here '{heading}' starts again on line 6, where 'Stamp' goes on" in found.message
    assert elapsed(text, columns={"t": "Stamp"}) == TEST
    assert elapsed(text, columns={"t": heading}) == STEP
    assert "starts again" in notes(text, columns={"t": heading})


def test_a_time_may_start_again_with_each_run():
    text = table(Time=STEP, Date=stamps(TEST), Rat=[time // 120 for time in TEST])
    runs = job(text, reading={"runs": "Rat"})[0]["runs"]
    assert [run["observations"]["t"] for run in runs.values()] == [[0, 30, 60, 90]] * 3


def test_the_time_of_the_test_is_found_among_those_of_steps_with_no_help():
    assert elapsed(table(n=range(12), **{"Step (s)": STEP, "Test (s)": TEST, "Exposure (ms)": [20] * 12})) == TEST


@pytest.mark.parametrize(
    ("step", "form"), [(0.25, "%Y-%m-%d %H:%M:%S"), (0.9, "%H:%M:%S"), (20, "%d.%m.%Y %H:%M"), (90, "%d.%m.%Y %H:%M")]
)
def test_a_coarse_stamp_gives_way_to_a_finer_clock(step, form):
    times = [round(step * row, 2) for row in range(30)]
    assert elapsed(table(Timestamp=stamps(times, form), **{"Prog (s)": times})) == times


def test_a_date_gives_way_to_hours_that_it_bears_out():
    hours = range(0, 96, 6)
    text = table(Date=stamps([3600 * hour for hour in hours], "%Y-%m-%d"), Hours=hours)
    assert elapsed(text) == [3600 * hour for hour in hours]


@pytest.mark.parametrize(("unit", "seconds"), [("millisecond", 1e-3), ("minute", 60), ("hour", 3600), ("day", 86400)])
@pytest.mark.parametrize("columns", [{}, {"t": "TestTime"}])
def test_dates_show_the_unit_of_a_clock_that_states_none(unit, seconds, columns):
    text = table(TestTime=[round(time / seconds, 9) for time in TEST], Stamp=stamps(TEST))
    assert job(text, columns=columns)[0]["observations"]["t"] == pytest.approx(TEST, abs=1e-3)
    assert f"it counts {unit}s, as 'Stamp' shows" in notes(text, columns=columns)


def test_dates_show_the_unit_even_where_their_own_order_is_in_doubt():
    assert elapsed(table(Time=[time / 60 for time in TEST], Stamp=stamps(TEST, "3/4/2024 %H:%M:%S"))) == TEST


def test_dates_show_the_unit_in_spite_of_a_bad_cell():
    assert elapsed(table(Time=[time / 60 for time in TEST], Stamp=[*stamps(TEST[:-1]), "#VALUE!"])) == TEST


def test_a_count_of_rows_is_not_given_a_unit():
    text = table(Time=range(12), Stamp=stamps(TEST))
    assert "1 in 'Time' is 30 seconds in 'Stamp'" in fault(job, text).message
    assert job(text, time_unit=None)[0]["observations"]["t"] == list(range(12))


@pytest.mark.parametrize("heading", ["Minutes", "ElapsedMinutes", "elapsed min", "Time in minutes", "Time (m)"])
def test_a_name_can_state_the_unit(heading):
    assert elapsed(table(**{heading: [0, 1, 2, 3]})) == [0, 60, 120, 180]


@pytest.mark.parametrize(
    ("wall", "words"),
    [([60 * time for time in TEST], "do not keep the same pace"), ([t + 9000 * (t > 100) for t in TEST], "on line 6")],
)
def test_sound_clocks_that_differ_are_asked_about(wall, words):
    found = fault(job, table(**{"Time (s)": TEST}, Date=stamps(wall)))
    assert (found.field, words in found.message) == ("columns.t", True), found


@pytest.mark.parametrize(
    "other",
    [
        {"Reaction time (ms)": [310, 280, 450, 300] * 3},
        {"Pump time (s)": [0, 0, 0, 5, 35, 65, 70, 70, 70, 70, 90, 120]},
        {"x time": [31, 28, 45, 30] * 3},
        {"Calibrated": ["2023-01-09"] * 12},
        {"Serviced": ["2023-05-17 09:00:00", *[""] * 10, "2023-05-17 09:00:30"]},
        {"Time (min)": [time / 60 for time in TEST]},
        {"Date": stamps([time + time % 7 / 10 for time in TEST], "%Y-%m-%d %H:%M:%S.%f")},
        {"Date": [*stamps(TEST[:-1]), "2023-05-77 10:00:00"]},
    ],
)
def test_other_columns_that_speak_of_time_do_no_harm(other):
    assert elapsed(table(**{"Time (s)": TEST}, **other)) == TEST


def test_a_table_with_its_newest_row_on_top_is_no_flaw():
    assert elapsed(table(Time=[time / 60 for time in TEST[::-1]], Date=stamps(TEST[::-1]))) == TEST[::-1]


def test_a_measured_duration_is_not_taken_for_the_time():
    assert "no heading matches the times" in fault(job, table(n=range(4), **{"Lag time (s)": [3, 4, 9, 30]})).message


FAST = [0, 10, 20, 30]
SLOW = [0, 25, 50, 75]


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("Time,y,Time,x", "{fast},1,{slow},2"),
        ("Time 1 (s),y,Time 2 (s),x", "{fast},1,{slow},2"),
        ("y,Time A,x,Time B", "1,{fast},2,{slow}"),
        ("Time,y,x time,x", "{fast},1,{slow},2"),
        ("Date [1],Time [1],y,Date [2],Time [2],x", "2024-03-21,{fast_clock},1,2024-03-21,{slow_clock},2"),
    ],
)
def test_each_channel_has_its_own_clock(headings, row):
    cells = zip(FAST, SLOW, clocks(FAST), clocks(SLOW), strict=True)
    rows = [row.format(fast=a, slow=b, fast_clock=c, slow_clock=d) for a, b, c, d in cells]
    text = "\n".join([headings, *rows])
    assert elapsed(text, columns={"y": None}) == SLOW
    assert elapsed(text, columns={"x": None}) == FAST
    assert "'y' has other times" in fault(job, text).message


def test_a_clock_that_is_only_named_after_a_column_yields_to_the_user():
    text = table(Time=FAST, x_time=SLOW)
    assert elapsed(text, columns={"t": "Time"}) == FAST
    assert "its own times may be those in 'x time'" in notes(text, columns={"t": "Time"})


def test_channels_that_are_read_a_moment_apart_share_a_clock():
    assert elapsed("Time,x,Time,y\n" + "".join(f"{time},1,{time + 0.2},2\n" for time in FAST)) == FAST


@pytest.mark.parametrize("heading", ["Date [DD-MM-YYYY]", "Date (dd/mm/yyyy)"])
def test_a_heading_is_not_believed_against_its_dates(heading):
    text = table(**{heading: ["6/3/2024 23:58", "6/3/2024 23:59", "6/4/2024 00:00", "6/4/2024 00:01"]})
    assert fault(job, text).field == "reading.date_order"
    assert elapsed(text, reading={"date_order": "mdy"}) == [0, 60, 120, 180]


def local(first, zone, step, rows=12):
    moments = (first.replace(tzinfo=UTC) + timedelta(seconds=step * row) for row in range(rows))
    return [moment.astimezone(ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M:%S") for moment in moments]


CHANGES = [
    (datetime(2022, 10, 29, 23, 10), "Europe/Berlin", 900),
    (datetime(2022, 10, 29, 20), "Europe/London", 3600),
    (datetime(2023, 11, 5, 5), "America/Chicago", 1200),
    (datetime(2024, 4, 6, 15), "Australia/Sydney", 600),
    (datetime(2023, 3, 26, 0), "Europe/Paris", 600),
]


@pytest.mark.parametrize(("first", "zone", "step"), CHANGES)
def test_a_change_of_summer_time_is_asked_about_and_the_zone_settles_it(first, zone, step):
    true = [step * row for row in range(12)]
    for order in (slice(None), slice(None, None, -1)):
        text = table(Date=local(first, zone, step)[order])
        for columns in ({}, {"t": "Date"}):
            found = fault(job, text, columns=columns)
            assert (found.field, "summer time" in found.message) == ("reading.time_zone", True)
        assert elapsed(text, reading={"time_zone": zone}) == true[order]


@pytest.mark.parametrize(("first", "zone", "step"), CHANGES)
def test_a_clock_that_ignores_summer_time_is_preferred(first, zone, step):
    true = [step * row for row in range(12)]
    assert elapsed(table(Timestamp=local(first, zone, step), **{"Prog (s)": true})) == true


def test_a_gap_of_an_hour_on_another_night_is_a_gap():
    text = table(Date=[f"2023-03-19 {hour:02}:00" for hour in (0, 1, 3, 4, 5)])
    assert elapsed(text) == [3600 * hour for hour in (0, 1, 3, 4, 5)]


def test_a_zone_that_does_not_fit_is_refused():
    text = table(Date=local(datetime(2023, 3, 26), "UTC", 1800))
    assert "hour that clocks skip" in fault(job, text, reading={"time_zone": "Europe/Berlin"}).message
    assert "Did you mean 'Europe/Berlin'?" in fault(job, text, reading={"time_zone": "europe/berln"}).message


def test_a_table_for_a_request_tells_what_a_job_would_ask():
    text = table(Date=local(*CHANGES[0]))
    assert any("summer time" in note for note in read_table(text.encode(), columns={"t": "Date", "x": "x"}).notes)


def test_an_hour_that_comes_twice_is_noticed_in_sorted_rows():
    text = table(Date=sorted(local(*CHANGES[0])))
    assert fault(job, text).field == "reading.time_zone"
    times = job(text, reading={"time_zone": "Europe/Berlin"})[0]["observations"]["t"]
    assert sorted(model_time(times, "second")[0]) == [900 * row for row in range(12)]


HOURS = range(0, 40 * 3600, 3600)
DAYS = [START + timedelta(days) for days in range(40)]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (stamps(HOURS, "%Y-%m-%d %I:%M"), "line 6, column 1 'Date': the dates are in order until '2023-05-17 01:30'"),
        ([f"{day:%d/%m/%Y}" if day.day > 12 else f"{day:%m/%d/%Y}" for day in DAYS], "until '06/01/2023'"),
        ([*stamps(HOURS), "2000-01-01 00:00:04"], "Was the clock reset"),
        (stamps(range(0, 400, 10), "%d.%m.%Y %H:%M"), "'Date' is too coarse"),
    ],
    ids=["no AM or PM", "swapped", "reset", "no seconds"],
)
def test_a_lone_stamp_is_held_against_its_rows(cells, words):
    found = fault(job, table(Date=cells))
    assert (found.field, words in found.message) == ("reading.replicates", True), found
    assert len(job(table(Date=cells), reading={"replicates": True})[0]["observations"]["t"]) == len(cells)


@pytest.mark.parametrize("arrange", [list, sorted, lambda rows: random.Random(1).sample(rows, len(rows))])
def test_replicates_by_date_are_sound_in_any_order(arrange):
    draw = random.Random(3)
    days, readings = zip(*arrange([(day.date(), draw.gauss(5, 1)) for day in DAYS for _ in range(6)]), strict=True)
    assert len(job(table(Date=days, x=readings))[0]["observations"]["t"]) == 240


def test_a_row_of_units_may_name_the_date_and_the_time():
    rows = ["DATAU,secs,date,time,ppm", "DATA,0,2023-05-17,09:30:00,1", "DATA,5,2023-05-17,09:30:05,2"]
    assert elapsed("\n".join(["DATAH,SECONDS,DATE,TIME,x", *rows])) == [0, 5]
