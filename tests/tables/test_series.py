"""Is this one series, and is every row a reading? The files are of our making."""

import math
import random

import pytest

from tests.tables.test_layouts import fault, request


def text_of(headings, rows):
    return "\n".join([headings, *(",".join(map(str, row)) for row in rows)])


def decay(time, size=1.0):
    return round(size * 10 * math.exp(-0.02 * time) + 0.01 * math.sin(37 * time), 3)


def question(text, **spec):
    found = fault(request, text, **spec)
    assert found.field == "reading.where", found
    return found.message


@pytest.mark.parametrize(
    ("heading", "labels", "sizes"),
    [
        # The heading is enough, however alike the readings are.
        ("Well", ["A1", "A2", "A3"], [1, 1, 1]),
        ("Subject", [1.0, 2.0], [1, 1]),
        ("Animal", ["control", "low dose", "Dose_10"], [1, 1, 1]),
        ("SensorID", [7, 8, 9], [1, 1, 1]),
        # The readings are enough, whatever the heading, and though most of the series are alike.
        ("Messstelle", ["a", "b", "c", "d", "e", "f"], [1, 1, 1, 3, 3, 3]),
        ("Mode", ["in", "out"], [1, 2]),
        ("Pos", [1, 2, 3, 4], [1, 1.2, 1, 1.2]),
        ("Depth (m)", [0.5, 2.5, 10], [1, 0.9, 0.7]),
    ],
)
def test_series_that_are_read_in_turn_are_asked_about(heading, labels, sizes):
    turn = len(labels)
    rows = [(row / 2, labels[row % turn], decay(row / 2, sizes[row % turn])) for row in range(8 * turn)]
    text = text_of(f"t,{heading},x", rows)
    assert f"'{heading}' sorts its rows into {turn} series" in question(text)
    kept = request(text, reading={"where": {heading: labels[1]}})["observations"]
    assert kept["x"] == [row[2] for row in rows[1::turn]]
    assert len(request(text, reading={"runs": heading})["runs"]) == turn
    assert len(request(text, reading={"replicates": True})["observations"]["x"]) == len(rows)


def test_inlets_that_are_each_read_for_a_while_are_asked_about():
    rows = [(row, row // 20 % 3, decay(row / 10, 1 + row // 20 % 3)) for row in range(240)]
    assert "'MPVPosition' sorts" in question(text_of("t,MPVPosition,x", rows))


def test_subjects_that_follow_each_other_in_time_are_asked_about():
    assert "'Patient' sorts" in question(text_of("t,Patient,x", [(row, row // 5, decay(row % 5)) for row in range(15)]))


def test_readings_that_start_again_under_a_new_label_are_asked_about_whatever_its_heading():
    rows = [(row, f"F{row // 10}", decay(row % 10)) for row in range(30)]
    assert "'Fish' sorts" in question(text_of("t,Fish,x", rows))
    going_on = [(time, label, decay(time)) for time, label, _ in rows]
    assert len(request(text_of("t,Fish,x", going_on))["observations"]["t"]) == 30


def test_series_in_no_order_are_asked_about():
    draw = random.Random(2)
    rows = [(row, code := draw.choice([1, 2, 3]), decay(row, code)) for row in range(40)]
    assert "'src' sorts" in question(text_of("t,src,x", rows))


@pytest.mark.parametrize("headings", ["t,Row,Col,x", "t,Strain,Glucose (g/L),x"])
def test_series_that_only_two_columns_tell_apart_are_asked_about(headings):
    rows = [(time, row, column, decay(time)) for time in range(4) for row in "ABCD" for column in range(1, 7)]
    first, second = headings.split(",")[1:3]
    assert f"'{first}' sorts" in question(text_of(headings, rows))
    assert f"'{second}' sorts" in question(text_of(headings, rows), reading={"where": {first: "A"}})


@pytest.mark.parametrize("heading", ["DVID", "marker"])
@pytest.mark.parametrize("lag", [0, 0.5])
def test_a_second_quantity_inside_each_run_is_asked_about(heading, lag):
    rows = [(who, time, decay(time), 1) for who in (1, 2, 3) for time in (1, 2, 4, 8, 24, 48)]
    rows += [(who, time + lag, 100 - time, 2) for who in (1, 2, 3) for time in (0, 24, 48)]
    text = text_of(f"id,t,x,{heading}", sorted(rows))
    assert f"'{heading}' sorts its rows into 2 series" in question(text, reading={"runs": "id"})
    runs = request(text, reading={"runs": "id", "where": {heading: 1}})["runs"]
    assert runs["3"]["observations"]["t"] == [1, 2, 4, 8, 24, 48]


def test_quantities_with_a_column_each_are_one_record():
    rows = [(row, "probe" if row % 2 else "scale", *([decay(row), ""] if row % 2 else ["", 5])) for row in range(12)]
    assert len(request(text_of("t,Sensor,x,y", rows))["observations"]["t"]) == 12


def cycler():
    """Each step ends with a row at the time at which the next begins, and the voltage jumps there."""
    for step in range(12):
        name = ["Charge", "Rest", "Discharge"][step % 3]
        for tick in range(11):
            yield 10 * step + tick, step % 3 + 1, name, step // 3, round(3.7 - 0.2 * (step % 3) + tick / 500, 3)


def noisy(seed):
    draw = random.Random(seed)
    for row in range(draw.choice([8, 20, 200])):
        yield row, draw.choice(["Ann", "Bo"]), draw.choice([0, 1]), draw.randint(510, 513), round(draw.gauss(0, 1), 3)


@pytest.mark.parametrize(
    "text",
    [
        text_of("t,Step_Index,Step Type,Cycle ID,x", cycler()),
        text_of("t,Ns,ox/red,Cyc#,x", cycler()),
        text_of("t,Heater,x", [(row, row // 7 % 2, round(abs(row % 14 - 7) / 3, 2)) for row in range(70)]),
        text_of("t,Note,x", [(row, "dose" if row % 9 == 4 else "", decay(row)) for row in range(40)]),
        text_of("t,Sample,x", [(row // 3, f"S{row // 3}", decay(row // 3)) for row in range(18)]),
        text_of("t,Dose,x", [(row, 50 * (row % 4 == 0), decay(row)) for row in range(12)]),
        text_of("t,AMT,EVID,x", [(0, 100, 1, "."), *((row, ".", 0, decay(row)) for row in range(8))]),
    ],
    ids=["steps", "what follows steps", "input", "remarks", "samples", "troughs", "empty doses"],
)
def test_one_series_is_not_asked_about(text):
    assert len(request(text)["observations"]["t"]) == text.count("\n")


def test_labels_that_have_nothing_to_do_with_the_readings_are_not_asked_about():
    for seed in range(100):
        text = text_of("t,Operator,flag,Sensor,x", noisy(seed))
        assert len(request(text)["observations"]["t"]) == text.count("\n")


@pytest.mark.parametrize(
    ("heading", "reading", "other", "value"),
    [
        ("EVID", 0, 1, 0),
        ("MDV", 0, 1, 7.5),
        ("AMT", ".", 250, 0),
        ("Event Type", "EGV", "Insulin", 4),
        ("Record Type", 0, 6, 9),
        ("Mode", "MEAS", "ZERO", 0.01),
        ("What", "reading", "High alert", 200),
    ],
)
def test_a_row_that_is_no_reading_never_becomes_data(heading, reading, other, value):
    rows = [(time, reading, decay(time)) for time in range(6)]
    text = text_of(f"t,{heading},x", [*rows[:2], (1.5, other, value), *rows[2:]])
    for options in ({}, {"replicates": True}):
        message = question(text, reading=options)
        assert f'{{"{heading}": "{reading}"}}' in message
        assert f"line 4, with '{other}'" in message
    assert request(text, reading={"where": {heading: str(reading)}})["observations"]["x"] == [row[2] for row in rows]
    assert value in request(text, reading={"where": {heading: [reading, other]}})["observations"]["x"]


def test_settings_with_no_time_are_told_as_rows_of_another_kind():
    text = "Timestamp,Event Type,x\n,Alert,200\n,Alert,70\n" + "".join(
        f"2020-05-01 08:0{n},EGV,9{n}\n" for n in range(4)
    )
    assert '{"Event Type": "EGV"}' in question(text)
