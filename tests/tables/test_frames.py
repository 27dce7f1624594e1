"""A data frame, and a table from `read_table`, are read by the rules for files."""

import copy
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import tvpfit
from tvpfit import Request, RequestError, read_table
from tvpfit.spec.request import parse_request
from tvpfit.tables import with_file

SPEC = {"model": {"equations": {"T": "heater_1 - T"}, "inputs": {"heater_1": "hold"}}, "time_unit": "minute"}
DECAY = {"model": {"equations": {"x": "-x"}}}
LOG = b"""Time (s),Block (K),Heater 1 (W),T,Operator
0,290.5,0,1,Ada
30,,2,2,Ada
60,292.25,2,3,Ada
90,293,0,4,Ada
"""
STAMPED = b"Date;Time;Block;heater_1\n13.01.2024;23:59:00;1,5;0\n14.01.2024;00:00:00;2,5;1\n14.01.2024;00:01:00;3;1\n"
CLOCKED = b"Elapsed,Block,heater_1\n0:00:00,1,0\n0:00:30,2,1\n0:01:30,3,1\n"


def frame_of(content):
    return pd.DataFrame(read_table(content))


def fault_of(spec):
    with pytest.raises(RequestError) as caught:
        parse_request(spec)
    return caught.value.faults[0]


@pytest.mark.parametrize("container", [frame_of, read_table])
@pytest.mark.parametrize("columns", [{}, {"T": "block"}, {"T": 2, "t": 1}, {"T": "Block (K)", "t": "Time"}])
def test_columns_are_found_as_in_the_file(container, columns):
    spec = SPEC | {"columns": columns}
    of_file, notes = with_file(spec, LOG, "log.csv")
    request = parse_request(spec | {"observations": container(LOG)})
    assert request.document() == parse_request(of_file).document()
    assert request.observations["t"] == [0, 0.5, 1, 1.5]
    assert notes[-1].startswith("Not used:")
    assert request.frame_notes[-1] == notes[-1]


@pytest.mark.parametrize(
    ("content", "columns"),
    [(STAMPED, {"T": 3}), (STAMPED, {"t": ["Date", "Time"], "T": "Block"}), (CLOCKED, {"T": "Block"})],
)
def test_a_table_remembers_what_its_file_said_of_each_column(content, columns):
    spec = SPEC | {"columns": columns}
    expected = parse_request(with_file(spec, content, "log.csv")[0]).observations
    table = read_table(content)
    for each in (table, copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert parse_request(spec | {"observations": each}).observations == expected


def test_times_under_our_name_are_converted_once():
    table = read_table(LOG, columns={"t": "Time", "T": "Block", "heater_1": 3})
    assert parse_request(SPEC | {"observations": table}).observations["t"] == [0, 0.5, 1, 1.5]
    table["t"] = [seconds / 60 for seconds in table["t"]]
    assert parse_request(SPEC | {"observations": table}).observations["t"] == [0, 0.5, 1, 1.5]


def test_a_column_is_left_out_with_none():
    frame = pd.DataFrame({"t": [0, 1], "x": [1, 2], "y": [3, 4]})
    spec = {"model": {"equations": {"x": "-x", "y": "x"}}, "observations": frame, "columns": {"y": None}}
    assert Request(**spec).observations == {"t": [0, 1], "x": [1, 2]}


def test_numbers_keep_every_digit():
    values = np.random.default_rng(0).normal(size=50) * 10.0 ** np.arange(-25, 25)
    frame = pd.DataFrame({"time": np.arange(50) / 7, "X": values})
    assert parse_request(DECAY | {"observations": frame}).observations == {
        "t": list(frame["time"]),
        "x": list(values),
    }


def test_a_label_that_is_a_number_goes_before_the_column_of_that_number():
    frame = pd.DataFrame([[0, 5, 8], [1, 6, 9]])
    request = parse_request(DECAY | {"observations": frame, "columns": {"t": 0, "x": 1}})
    assert request.observations == {"t": [0, 1], "x": [5, 6]}


def test_the_result_tells_what_was_ignored():
    t = np.linspace(0, 3, 12)
    frame = pd.DataFrame({"t": t, "x": np.exp(-t), "remark": "fine", "done": True})
    result = tvpfit.estimate(DECAY | {"observations": frame, "noise": {"observation": {"x": 0.01}}})
    assert "Not used: 'remark', 'done'." in result.notes


def test_an_unknown_key_of_a_plain_dict_is_still_refused():
    assert fault_of(DECAY | {"observations": {"t": [0, 1], "x": [1, 2], "y": [1, 2]}}).field == "observations.y"


WELLS = pd.DataFrame({"Well": ["A1"] * 4 + ["A2"] * 4, "t": [0, 1, 2, 3] * 2, "x": [8, 4, 2, 1, 80, 40, 20, 10]})


@pytest.mark.parametrize("frame", [WELLS, WELLS.set_index(["Well", "t"])])
def test_a_column_that_sorts_the_rows_into_series_is_not_ignored(frame):
    spec = DECAY | {"observations": frame}
    assert "'Well'" in fault_of(spec).message
    runs = parse_request(spec | {"reading": {"runs": "Well"}}).runs
    assert runs["A2"].observations == {"t": [0, 1, 2, 3], "x": [80, 40, 20, 10]}
    assert parse_request(spec | {"reading": {"where": {"Well": "A1"}}}).observations["x"] == [8, 4, 2, 1]


def test_each_run_may_be_a_frame():
    runs = {well: {"observations": rows} for well, rows in WELLS.groupby("Well")}
    request = parse_request(DECAY | {"runs": runs})
    assert request.runs["A1"].observations == {"t": [0, 1, 2, 3], "x": [8, 4, 2, 1]}
    assert "A2: Not used: 'Well'." in request.frame_notes


def test_a_heading_that_is_spelt_out_need_be_in_only_one_run():
    first = pd.DataFrame({"t": [0, 1], "Left": [1, 2]})
    second = pd.DataFrame({"t": [0, 1], "Right": [3, 4]})
    spec = {"model": {"equations": {"x": "-x", "y": "x"}}, "columns": {"x": "Left", "y": "Right"}}
    request = parse_request(spec | {"runs": {"a": {"observations": first}, "b": {"observations": second}}})
    assert request.runs["b"].observations == {"t": [0, 1], "y": [3, 4]}


@pytest.mark.parametrize(
    ("frame", "field", "words"),
    [
        (pd.DataFrame({"time": [0, 1, 2], "x": [1, "OVER", 3]}), "observations", "row 2, column 2 'x': 'OVER'"),
        (pd.DataFrame({"time": [0, 1, 2], "x": [1, np.inf, 3]}), "observations", "row 2"),
        (pd.DataFrame({"time": [0, 1], "level": [1, 2]}), "columns.x", "'level'"),
        (pd.DataFrame([[0, 1, 2], [1, 2, 3]], columns=["t", "x", "x"]), "columns.x", "more than one column"),
        (pd.DataFrame({"time": [], "x": []}), "observations", "no rows"),
    ],
)
def test_a_bad_frame_is_refused(frame, field, words):
    fault = fault_of(DECAY | {"observations": frame})
    assert fault.field == field
    assert words in fault.message


DURATIONS = pd.to_timedelta([0, 30, 90], unit="min")
X = [1, 2, 3]


@pytest.mark.parametrize(
    "observations",
    [
        {"t": DURATIONS, "x": X},
        {"t": DURATIONS.as_unit("ns").to_numpy(), "x": X},
        {"t": np.array([0, 30, 90], dtype="timedelta64[m]"), "x": X},
        {"t": [timedelta(minutes=minutes) for minutes in (0, 30, 90)], "x": X},
        {"t": list(DURATIONS), "x": X},
        pd.DataFrame({"t": DURATIONS, "x": X}),
        pd.DataFrame({"t": DURATIONS, "x": X}).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame({"Time (min)": DURATIONS, "x": X}),
        pd.DataFrame({"x": X}, index=DURATIONS),
    ],
)
def test_durations_are_read_in_the_unit_of_the_equations(observations):
    spec = DECAY | {"observations": observations}
    assert parse_request(spec | {"time_unit": "hour"}).observations == {"t": [0, 0.5, 1.5], "x": X}
    assert fault_of(spec).field == "time_unit"


def test_durations_keep_their_nanoseconds_and_need_every_row():
    spec = DECAY | {"time_unit": "second"}
    short = pd.DataFrame({"t": pd.to_timedelta([0, 1, 3], unit="ns"), "x": X})
    assert parse_request(spec | {"observations": short}).observations["t"] == [0, 1e-9, 3e-9]
    gapped = pd.DataFrame({"t": pd.to_timedelta([0, None, 3], unit="s"), "x": X})
    assert fault_of(spec | {"observations": gapped}).field == "observations.t.1"
    assert fault_of(spec | {"observations": {"t": [pd.NaT, *DURATIONS[1:]], "x": X}}).field == "observations.t.0"


def test_durations_in_months_are_refused():
    observations = {"t": np.arange(3).astype("timedelta64[M]"), "x": X}
    assert "no fixed length" in fault_of(DECAY | {"observations": observations, "time_unit": "day"}).message


@pytest.mark.parametrize(("heading", "columns"), [("t", {}), ("age", {"t": "age"})])
def test_an_index_with_no_name_has_no_say_beside_a_column_of_times(heading, columns):
    frame = pd.DataFrame({heading: [0, 1, 2], "x": X}, index=pd.date_range("2024-01-01", periods=3))
    request = parse_request(DECAY | {"observations": frame, "columns": columns, "time_unit": "hour"})
    assert request.observations == {"t": [0, 1, 2], "x": X}


def test_an_index_of_dates_needs_no_name():
    frame = pd.DataFrame({"x": X}, index=pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin"))
    result = tvpfit.estimate(DECAY | {"observations": frame, "time_unit": "hour"})
    assert (result.grid[-1], result.epoch) == (2, "2024-03-30T23:00:00+00:00")


@pytest.mark.parametrize("key", ["start", "grid"])
def test_durations_elsewhere_are_never_taken_for_their_ticks(key):
    ticks = DURATIONS.as_unit("ns").to_numpy()
    given = {"start": -ticks[1], "grid": ticks}[key]
    assert fault_of(DECAY | {"observations": {"t": [0, 1, 2], "x": X}, key: given}).path[0] == key


def test_a_simulation_refuses_durations():
    with pytest.raises(RequestError, match="not durations"):
        tvpfit.simulate(DECAY | {"initial": {"x": 1}}, times=DURATIONS.as_unit("ns"))
