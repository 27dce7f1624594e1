"""Dosing tables, of our making. What a request then predicts is held against sums of exponentials."""

import io
import math

import numpy as np
import pandas as pd
import pytest

import tvpfit
from tests.tables.test_layouts import fault
from tvpfit.spec.limits import Limits
from tvpfit.spec.request import parse_request
from tvpfit.tables import File, with_file, with_files
from tvpfit.tables.observations import column_by_run

K = 0.1
DRUG = {
    "model": {"equations": {"gut": "-gut", "A": "gut - k*A"}, "outputs": {"DV": "A/V"}},
    "constants": {"k": K, "V": 10},
    "initial": {"gut": 0, "A": 0},
}
INJECTED = {"runs": "ID", "doses": {"AMT": "A"}}


def lines(*rows):
    return "\n".join(rows) + "\n"


def read(text, spec=None, **reading):
    """The checked request, and its notes as one text."""
    reading = {key: value for key, value in (INJECTED | reading).items() if value is not None}
    request, notes = with_file(DRUG | (spec or {}) | {"reading": reading}, text.encode(), "study.csv", Limits())
    return parse_request(request, Limits()), " ".join(notes)


def predicted(request, run="1"):
    own = request.each_run()[run]
    spec = {key: getattr(own, key) for key in ("model", "constants", "initial", "start", "steady", "events")}
    return tvpfit.simulate(spec, times=own.observations["t"])["DV"]


def injection(amount, since):
    return amount / 10 * math.exp(-K * since) if since >= 0 else 0.0


def tablet(amount, since):
    return amount / 10 * (math.exp(-K * since) - math.exp(-since)) / (1 - K) if since >= 0 else 0.0


def infusion(amount, duration, since):
    running = min(max(since, 0), duration)
    return injection(amount / duration / K * -math.expm1(-K * running), since - running)


def close(values):
    return pytest.approx(values, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        lines("ID,TIME,AMT,DV", "1,0,100,.", "1,1,.,9", "1,6,50,.", "1,8,.,8", "2,3,70,.", "2,4,.,6"),
        lines("ID TIME AMT DV", " 1 0. 100 0", " 1 1. 0 9", " 1 6. 50 0", " 1 8. 0 8", " 2 3. 70 0", " 2 4. 0 6"),
        lines("#ID,Time,amt,DV,evid,CMT", "1,0,100,0,101,1", "1,1,0,9,0,2", "1,2,0,0,2,2", "1,6,50,0,101,1")
        + lines("1,8,0,8,0,2", "2,3,70,0,101,1", "2,4,0,6,0,2"),
        lines("C,A study,,,,", "C,ID,TIME,AMT,DV,MDV", "C,1,0,999,.,1", ".,1,0,100,.,1", ".,1,1,.,9,0", ".,1,2,.,77,1")
        + lines("C spilt,1,3,.,5,0", ".,1,6,50,.,1", ".,1,8,.,8,0", ".,2,3,70,.,1", ".,2,4,.,6,0", "C,2,5,.,1,0"),
        lines("@ID;TIME;AMT;DV", "1;0;100;NA", "1;1;NA;9", "C1;2;NA;4", "1;6;50;NA", "1;8;NA;8", "@ next;;;")
        + lines("2;3;70;NA", "#2;3;70;NA", "2;4;NA;6"),
        lines("ID,TIME,AMT,DV", "1,0,100,", "1,6,50,", "2,3,70,", "1,1,,9", "1,8,,8", "2,4,,6"),
    ],
    ids=["points", "zeros", "events", "C", "other marks", "doses first"],
)
def test_doses_become_events_and_no_readings(text):
    request, _ = read(text)
    assert {name: run.observations for name, run in request.runs.items()} == {
        "1": {"t": [1, 8], "DV": [9, 8]},
        "2": {"t": [4], "DV": [6]},
    }
    assert predicted(request) == close([injection(100, 1), injection(100, 8) + injection(50, 2)])
    assert predicted(request, "2") == close([injection(70, 1)])


def test_subjects_whose_names_begin_with_c_are_no_comments():
    request, _ = read(lines("ID,TIME,AMT,DV", "C1,0,100,.", "C1,1,.,9", "C1,2,.,8", "T1,0,70,.", "T1,4,.,6"))
    assert list(request.runs) == ["C1", "T1"]


def test_rows_at_one_time_happen_in_the_order_of_the_file():
    text = lines("ID,TIME,AMT,DV", "1,0,.,0", "1,0,100,.", "1,0,.,10", "1,5,.,6", "1,5,30,.", "1,5,30,.", "1,5,.,12")
    request, notes = read(text)
    assert predicted(request) == close([0, 10, injection(100, 5), injection(100, 5) + 6])
    assert "2 rows follow a dose" in notes
    # No reading sees the gut, so the order makes no difference.
    assert read(text, doses={"AMT": "gut"})[0].runs["1"].observations["t"] == [0, 0, 5, 5]


def test_further_doses():
    request, notes = read(lines("ID,TIME,AMT,ADDL,II,DV", "1,0,100,2,12,.", "1,12,.,.,.,3", "1,40,.,.,.,2"))
    assert predicted(request) == close([injection(100, 12), sum(injection(100, since) for since in (40, 28, 16))])
    assert "3 into A" in notes


@pytest.mark.parametrize(("heading", "first", "second"), [("RATE", 25, 6), ("DUR", 4, 5), ("TINF", 4, 5)])
def test_infusions_that_overlap_and_repeat(heading, first, second):
    times = [3, 4, 6, 13, 30]
    text = lines(f"ID,TIME,AMT,{heading},ADDL,II,DV", f"1,0,100,{first},1,12,.", f"1,2,30,{second},0,0,.")
    text += lines(*(f"1,{time},.,.,.,.,1" for time in times), "2,0,50,0,0,0,.", "2,1,.,.,.,.,1")
    request, _ = read(text)
    expected = [infusion(100, 4, t) + infusion(100, 4, t - 12) + infusion(30, 5, t - 2) for t in times]
    assert predicted(request) == close(expected)
    assert predicted(request, "2") == close([injection(50, 1)])


@pytest.mark.parametrize("runs", ["ID", None])
@pytest.mark.parametrize("rate", [0, 50])
def test_a_steady_state(runs, rate):
    text = lines("ID,TIME,AMT,RATE,SS,II,DV", f"1,48,100,{rate},1,12,.", "1,48,.,.,.,.,1", "1,55,.,.,.,.,1")
    request, _ = read(text + lines("1,60,20,0,0,0,.", "1,70,.,.,.,.,1"), runs=runs)

    def level(time):
        earlier = (time - 48 + 12 * count for count in range(100))
        return sum(infusion(100, 2, since) if rate else injection(100, since) for since in earlier)

    assert predicted(request, "1" if runs else "") == close([level(48), level(55), level(70) + injection(20, 10)])


def test_resets():
    text = lines("ID,TIME,AMT,EVID,DV", "1,0,100,4,.", "1,2,.,0,8", "1,3,40,4,.", "1,5,.,0,3", "1,6,.,3,.", "1,6,.,0,0")
    assert predicted(read(text)[0]) == close([injection(100, 2), injection(40, 2), 0])


def test_a_model_with_indices_and_a_table():
    model = {
        "equations": {"gut[i = 1..2]": "-gut[i]", "A": "gut[2] - k*A"},
        "outputs": {"DV": "assay(A)/V"},
        "tables": {"assay": {"x": [0, 1000], "y": [0, 1000]}},
    }
    text = lines("ID,TIME,AMT,EVID,DV", "1,0,100,1,.", "1,2,.,0,8", "1,3,40,4,.", "1,5,.,0,3")
    request, _ = read(text, {"model": model}, doses={"AMT": "gut[2]"})
    assert predicted(request) == close([tablet(100, 2), tablet(40, 2)])


ROUTES = lines("ID,TIME,AMT,CMT,DV", "1,0,100,1,.", "1,1,40,2.0,.", "1,3,.,2,9")


def test_each_compartment_has_its_state_and_its_lag():
    routes = [{"compartment": 1, "state": "gut", "after": "lag"}, {"compartment": 2, "state": "A"}]
    request, _ = read(ROUTES, {"constants": DRUG["constants"] | {"lag": 0.5}}, doses={"AMT": routes})
    assert predicted(request) == close([tablet(100, 2.5) + injection(40, 2)])


def test_a_column_for_each_route_beside_the_requests_own_events_and_start():
    text = lines("ID,TIME,oral,iv,DV", "1,0,100,.,.", "1,1,.,40,.", "1,3,.,.,9")
    request, _ = read(text, {"start": -2, "events": [{"at": -1, "add": {"A": 7}}]}, doses={"oral": "gut", "iv": "A"})
    assert predicted(request) == close([tablet(100, 3) + injection(40, 2) + injection(7, 4)])


@pytest.mark.parametrize(
    "text",
    [
        lines("ID,Time (min),AMT,RATE,ADDL,II,DV", "1,0,120,1,1,360,.", "1,420,.,.,.,.,5"),
        lines("ID,Time (min),AMT,RATE (mg/h),ADDL,II (d),DV", "1,0,120,60,1,0.25,.", "1,420,.,.,.,.,5"),
        lines("ID,DATE,TIME,AMT,RATE,ADDL,II,DV", "1,2024-03-01,20:00,120,60,1,6,.", "1,2024-03-02,03:00,.,.,.,.,5"),
    ],
    ids=["the unit of the times", "units of their own", "dates"],
)
def test_intervals_and_rates_are_converted_with_the_times(text):
    run = read(text, {"time_unit": "hour"})[0].runs["1"]
    assert [(event.at.start, event.at.stop, event.add) for event in run.events] == [
        (0, 6, {"A_infusion": 60}),
        (2, 8, {"A_infusion": -60}),
    ]
    assert run.start in (0, "2024-03-01T20:00:00")


EFFECT = {"model": DRUG["model"] | {"outputs": {"cp": "A/V", "pca": "100/(1 + A)"}}}


def two_quantities(of_dose, first, second):
    rows = [f"1,0,100,.,{of_dose}", f"1,0,.,100,{second}", f"1,2,.,8,{first}", f"1,2,.,49,{second}", f"1,5,.,6,{first}"]
    return lines("id,time,amt,dv,dvid", *rows)


@pytest.mark.parametrize(
    ("labels", "columns"),
    [(("cp", "cp", "pca"), {}), ((".", 1, 2), {"cp": "1", "pca": "dv 2"}), ((0, 1, 2), {"cp": "1", "pca": "2"})],
)
def test_two_quantities_in_one_column(labels, columns):
    spec = EFFECT | {"columns": columns}
    request, _ = read(two_quantities(*labels), spec, doses={"amt": "gut"}, names="dvid", values="dv")
    run = request.runs["1"]
    assert run.observations == {"t": [0, 2, 2, 5], "cp": [None, 8, None, 6], "pca": [100, None, 49, None]}
    assert [event.add for event in run.events] == [{"gut": 100}]


def test_keeping_one_quantity_keeps_the_doses():
    request, _ = read(two_quantities(".", 1, 2), where={"dvid": 1})
    assert predicted(request) == close([injection(100, 2), injection(100, 5)])


@pytest.mark.parametrize(
    ("headings", "usual", "marked", "noise"),
    [
        ("DV,CENS", "9,0", "0.5,1", {}),
        ("DV,BLQ,LLOQ", "9,0,0.5", "0,1,0.5", {}),
        ("DV,BQL", "9,no", "BQL,yes", {"DV": {"limits": {"low": 0.5}}}),
    ],
)
@pytest.mark.parametrize("doses", [{"AMT": "A"}, {}])
def test_readings_below_a_limit(headings, usual, marked, noise, doses):
    text = lines(f"ID,TIME,AMT,{headings}", *(f"1,{t},.,{usual}" for t in (1, 2, 3)), f"1,40,.,{marked}", "1,41,5")
    request, _ = read(text, {"noise": {"observation": noise}}, doses=doses)
    assert request.runs["1"].observations["DV"][:4] == [9, 9, 9, 0.5]
    assert request.noise.of("DV").limits.low == 0.5


WEIGHED = {"model": DRUG["model"] | {"outputs": {"DV": "A/(V*wt/70)"}}}
WEIGHTS = lines("ID,TIME,AMT,DV,WT (kg)", "1,0,100,.,35", "1,1,.,9,.", "2,0,100,.,140", "2,1,.,4,140")


def test_each_run_has_its_own_constants():
    request, _ = read(WEIGHTS, WEIGHED, constants=["WT"])
    assert predicted(request) == close([2 * injection(100, 1)])
    assert predicted(request, "2") == close([injection(100, 1) / 2])
    renamed, _ = read(WEIGHTS.replace("WT", "Body mass"), WEIGHED | {"columns": {"wt": 5}}, constants="Body mass")
    assert renamed.runs == request.runs


def test_a_run_with_no_value_keeps_the_requests():
    text = WEIGHTS.replace("35", ".")
    assert "empty in the run '1'" in fault(read, text, WEIGHED, constants=["WT"]).message
    request, notes = read(text, WEIGHED | {"constants": DRUG["constants"] | {"wt": 70}}, constants=["WT"])
    assert predicted(request) == close([injection(100, 1)])
    assert "is empty for '1'" in notes


def test_a_dose_that_each_row_repeats_is_a_constant():
    text = lines("Subject,Dose,Time,DV", "1,4,0,0.1", "1,4,2,0.3", "2,5,0,0", "2,5,2,0.4")
    assert "belongs in reading.constants" in fault(read, text, runs="Subject", doses={"Dose": "gut"}).message
    request, _ = read(text, {"initial": {"gut": "dose", "A": 0}}, runs="Subject", doses=None, constants=["Dose"])
    assert predicted(request, "2") == close([0, tablet(5, 2)])


def test_a_value_that_changes_is_refused_and_works_as_an_input():
    text = WEIGHTS.replace("4,140", "4,141")
    found = fault(read, text, WEIGHED, constants=["WT"])
    assert found.field == "reading.constants"
    assert "line 5" in found.message
    assert "list 'wt' in model.inputs" in found.message
    request, _ = read(text, {"model": WEIGHED["model"] | {"inputs": {"wt": "hold"}}})
    assert request.runs["2"].observations == {"t": [0, 1], "DV": [None, 4], "wt": [140, 141]}


def with_column(headings, dose, later=None):
    blank = ",".join("0" * len(headings.split(",")))
    rows = [f"1,0,100,.,{dose}", f"1,1,.,9,{blank}", f"1,6,100,.,{later or dose}", f"1,8,.,9,{blank}"]
    return lines(f"ID,TIME,AMT,DV,{headings}", *rows)


@pytest.mark.parametrize(
    ("text", "field", "words"),
    [
        (with_column("ADDL", 2), "file", "'ADDL': '2' needs the time between"),
        (with_column("ADDL,II", "1.5,12"), "file", "'ADDL': '1.5' is no count"),
        (with_column("ADDL,II", "1e8,12"), "events", "past the limit 'rows'"),
        (with_column("SS,II", "2,12"), "file", "'SS': '2' is not supported"),
        (with_column("SS,II", "1,4"), "file", "line 4, column 5 'SS': '1' is supported only for the doses at"),
        (with_column("SS,II", "1,12", "0,0"), "file", "only if no other dose follows"),
        (with_column("SS,II,DUR", "1,4,5", "0,0,0"), "file", "ends before the next"),
        (with_column("RATE", -2), "file", "'RATE': '-2' leaves the length"),
        (with_column("EVID", 0), "file", "'EVID': '0' says that this is no dose"),
        (with_column("EVID", 10101), "file", "'EVID': '10101' is no kind of row"),
        (with_column("EVID", 101, 201), "reading.doses.AMT", "'EVID' says where each dose goes"),
        (with_column("EVID,DUR", "1,9", "4,0"), "file", "before an earlier row's doses are over"),
        (with_column("CMT", "gut"), "reading.doses.AMT", "'CMT' says where each dose goes"),
        (with_column("CMT", -1), "file", "turns a compartment off"),
        (with_column("DUR,TINF", "1,1"), "reading.ignore", "'DUR' and 'TINF'"),
        (ROUTES, "reading.doses.AMT", '[{"compartment": "1", "state": …}, {"compartment": "2"'),
        (two_quantities(".", 0, 1), "reading.names", "'dvid' sorts the readings into 2"),
        (two_quantities(1, 2, 3).replace("dvid", "CMT"), "reading.names", "'CMT' sorts the readings into 2"),
        (lines("ID,TIME,AMT,DV,BLQ", "1,0,9,.,0", "1,1,.,0,1"), "file", "Give it in a column LLOQ"),
        (lines("ID,TIME,AMT,DV,CENS,LIMIT", "1,0,9,.,0,.", "1,1,.,2,1,1"), "file", "'LIMIT': '1' makes the reading"),
        (lines("ID,TIME,AMT,DV", "1,0,9,.", "1,1,.,2", "1,0,9,.", "1,2,.,1"), "reading.runs", "reset on line 4"),
        (lines("ID,TIME,AMT,DV", "1,0,0,3", "1,1,0,2"), "reading.doses", "no row has an amount"),
        (lines("ID,TIME,AMT,DV", "1,0,9,.", "1,.,9,.", "1,1,0,2", "1,2,0,2"), "file", "the time is missing"),
        (lines("ID,TIME,DOSE,DV", "1,0,9,.", "1,1,0,2"), "reading.doses.AMT", "no column has the heading"),
    ],
)
def test_what_is_not_honoured_is_refused(text, field, words):
    found = fault(read, text)
    assert words in found.message
    assert found.field == field


def test_a_column_that_means_something_else_can_be_ignored():
    request, notes = read(with_column("Rate", 72), ignore=["Rate"])
    assert predicted(request)[0] == close(injection(100, 1))
    assert "Not used: 'Rate'" in notes


def test_the_notes_tell_what_was_left_out_or_assumed():
    text = lines("ID,TIME,AMT,DV", "1,0,100,7", "1,1,.,9", "2,0,100,.", "3,0,.,0", "3,1,.,0")
    request, notes = read(text, {"initial": {"A": 0}, "runs": {"2": {}}})
    assert list(request.runs) == ["1", "3"]
    for words in ("1 of its numbers are left out", "first time: '2'", "no dose: '3'", "start of gut is estimated"):
        assert words in notes


def test_doses_that_the_request_does_not_name_are_told_of():
    assert "('AMT', 'ADDL') are not applied" in read(with_column("ADDL", 2), doses=None)[1]
    assert "reading.doses" in fault(read, with_column("EVID", 1).replace("100,.", "100,0"), doses=None).message


def test_a_file_for_each_subject():
    files = [File(f"{name}.csv", with_column("WT", 70).encode()) for name in "ab"]
    request, _ = with_files(DRUG | {"reading": {"doses": {"AMT": "A"}}}, files)
    assert predicted(parse_request(request), "b")[0] == close(injection(100, 1))
    spec = DRUG | {"reading": {"doses": {"AMT": "A"}}, "runs": {"a": {}}}
    assert "would inherit the doses" in fault(with_files, spec, files).message


def test_frames_and_plain_columns_are_read_as_the_file_is():
    text = lines("C,ID,TIME,AMT,DV,WT", ",1,0,100,,35", ",1,1,,9,35", "C,1,2,,1,35", ",2,0,80,,60", ",2,1,,4,60")
    expected, _ = read(text, WEIGHED, constants=["WT"])
    frame = pd.read_csv(io.StringIO(text))
    table = tvpfit.read_table(text.encode())
    for observations in (frame, table, dict(table)):
        spec = DRUG | WEIGHED | {"observations": observations, "reading": INJECTED | {"constants": ["WT"]}}
        assert parse_request(spec).runs == expected.runs


def test_another_column_can_be_read_for_a_figure():
    spec = {"reading": INJECTED | {"constants": ["WT"]}}
    tables = column_by_run(spec, File("study.csv", WEIGHTS.encode()), "WT", None)
    assert tables["2"] == {"t": [0, 1], "values": [140, 140]}


def test_other_clocks_and_labels_of_a_study_raise_no_question():
    rows = ["ID,OCC,DAY,TIME,NTIME,TAD,AMT,DUR (h),DOSE,SEX,DV"]
    for subject, sex in enumerate("MFM", start=1):
        for day in range(4):
            rows.append(f"{subject},{day + 1},{day + 1},{24 * day},{24 * day},0,100,0.5,100,{sex},.")
            for planned in (1, 2, 4, 8, 23):
                since = planned + round(0.2 * math.sin(len(rows)), 2)
                times = f"{24 * day + since:.2f},{24 * day + planned},{planned}"
                rows.append(f"{subject},{day + 1},{day + 1},{times},.,.,100,{sex},{injection(100, since):.3f}")
    request, notes = read(lines(*rows))
    assert "t from 'TIME'" in notes
    assert len(request.runs["3"].observations["t"]) == 20


def test_a_thousand_subjects_are_within_the_limits():
    rows = ["0,100,50,9,12,.", *(f"{time},.,.,.,.,{9 - time / 20}" for time in range(1, 120, 10))]
    text = lines("ID,WT,TIME,AMT,RATE,ADDL,II,DV", *(f"{n},{50 + n % 40},{row}" for n in range(1_000) for row in rows))
    spec = WEIGHED | {"constants": {name: {"low": 0.01, "high": 100} for name in ("k", "V")}}
    assert len(read(text, spec, constants=["WT"])[0].runs) == 1_000


def test_a_fit_finds_the_constants_behind_a_table():
    rng = np.random.default_rng(0)
    rows = ["ID,TIME,AMT,RATE,DV"]
    for time in (0, 1, 3, 8, 20):
        dose = ["1,0,100,0,.", "2,0,60,20,."] if time == 0 else []
        levels = np.array([injection(100, time), infusion(60, 3, time)]) + 0.01 * rng.normal(size=2)
        rows += [*dose, f"1,{time},.,.,{levels[0]}", f"2,{time},.,.,{levels[1]}"]
    constants = {"k": {"low": 0.01, "high": 1}, "V": {"low": 1, "high": 50}}
    request, _ = read(lines(*rows), {"constants": constants, "noise": {"observation": {"DV": 0.01}}, "seed": 0})
    result = tvpfit.estimate(request)
    assert [result.constants[name].mean for name in ("k", "V")] == pytest.approx([K, 10], rel=0.01)
    assert not result.warnings
