"""Indices, sums, lists and tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.linalg import expm

import tvpfit
from tvpfit.model.derivative import derivative
from tvpfit.model.indices import Unroller, parse_indexed, text_of
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.spec.calibration import digest_of
from tvpfit.spec.limits import Limits
from tvpfit.spec.parts import Model
from tvpfit.spec.request import parse_request

TIMES = np.linspace(0, 2, 41)
RATES = np.array([[0, 0.5, 0.1], [0.2, 0, 0.9], [0.4, 0.3, 0]])
EXCHANGE = {
    "model": {
        "equations": {"x[i = 1..3]": "sum(where(j == i, 0, k[i, j]*x[j] - k[j, i]*x[i]), j = 1..3)"},
        "outputs": {"moment": "sum(i*x[i], i = 1..3)"},
        "positive": ["x"],
        "units": {"x": "mol"},
    },
    "constants": {"k": RATES.tolist(), "first": [1, 2, 4]},
    "initial": {"x[i = 1..3]": "first[i]"},
}
ROD = {
    "model": {"equations": {"T[i = 1..4]": "T[i-1] - 2*T[i] + T[i+1]"}, "definitions": {"T[0]": "1", "T[5]": "0"}},
    "observations": {"t": [0, 1], "T[2]": [0, 1]},
}
X = [0, 0.1, 0.5, 0.6, 2]
Y = [1, 3, 3.2, 5, 5.5]


def exchanged(rates, start, times):
    generator = rates - np.diag(rates.sum(axis=0))
    return np.array([expm(generator * time) @ start for time in times]).T


def with_model(request, **changes):
    return request | {"model": request["model"] | changes}


def test_a_row_with_a_matrix_agrees_with_the_matrix_exponential():
    table = tvpfit.simulate(EXCHANGE, times=TIMES)
    exact = exchanged(RATES, [1, 2, 4], TIMES)
    np.testing.assert_allclose([table[f"x[{i}]"] for i in (1, 2, 3)], exact, rtol=1e-6)
    np.testing.assert_allclose(table["moment"], [1, 2, 3] @ exact, rtol=1e-6)


def test_an_entry_of_a_list_is_estimated_summarised_and_changed_in_a_prediction():
    noise = {"observation": {"x": 0.001}}
    rows = tvpfit.simulate(EXCHANGE | {"noise": noise}, times=TIMES, seed=0)
    request = EXCHANGE | {"observations": rows, "noise": noise, "seed": 0}
    request["constants"] = EXCHANGE["constants"] | {"k[2,3]": {"low": 0, "high": 3}}
    request["summaries"] = {"all": "at(sum(x[i], i = 1..3), 1)"}
    request["predictions"] = [{"grid": [0, 1], "initial": {"x": 1, "x[3]": 5}, "constants": {"k": RATES.T}}]
    result = tvpfit.estimate(request)
    assert result.constants["k[2,3]"].mean == pytest.approx(0.9, abs=0.002)
    assert result.summaries["all"].mean == pytest.approx(7, abs=1e-3)
    assert result.units["x[2]"] == "mol"
    predicted = [band.mean for name, band in result.predictions[0].states.items() if name != "moment"]
    np.testing.assert_allclose(predicted, exchanged(RATES.T, [1, 1, 5], [0, 1]), rtol=1e-4)


def test_second_derivatives_two_ranges_a_ring_and_events():
    model = {"equations": {"x[i = 1..2]''": "-i^2*x[i]", "u[a = 0..1, b = 0..2]": "a + x[mod(b, 2) + 1]'"}}
    spec = {"model": model, "initial": {"x": 1, "x'": 0, "u": 0}, "events": [{"at": 1, "add": {"u[1, b = 0..2]": "b"}}]}
    table = tvpfit.simulate(spec, times=[0, 2])
    assert table["x[2]"][1] == pytest.approx(np.cos(4), abs=1e-5)
    assert table["u[1,2]"][1] == pytest.approx(2 + np.cos(2) - 1 + 2, abs=1e-5)
    assert table["u[0,1]"][1] == pytest.approx(np.cos(4) - 1, abs=1e-5)


def test_a_heading_names_an_element_with_or_without_a_unit():
    frame = pd.DataFrame({"t": [0, 1], "T[1]": [0, 1], "T[2] (K)": [0, 2], "T3": [0, 3]})
    request = parse_request(ROD | {"observations": frame})
    assert request.observations == {"t": [0, 1], "T[1]": [0, 1], "T[2]": [0, 2], "T[3]": [0, 3]}
    assert request.system.units["T[2]"] == "K"


def test_a_request_is_kept_as_it_was_written():
    request = EXCHANGE | {"observations": {"t": [0, 1], "moment": [1, 2]}}
    assert parse_request(request).document() == request


@pytest.mark.parametrize(
    "text", ["-a^-2", "(-a)^2", "a - (b - a)", "a/(b*a)", "-(a + b)*-3", "(a^b)^a", "a^b^a", "(-2)^2", "--a", "1e-7*pi"]
)
def test_unrolling_keeps_the_order_of_operations(text):
    assert parse(text_of(Unroller(100).unrolled(parse_indexed(text), {}))) == parse(text)


@pytest.mark.parametrize(
    ("request_", "field", "words"),
    [
        (with_model(ROD, definitions={"T[0]": "1"}), "model.equations.T[i = 1..4]", r"for T\[4\], 'T\[5\]' is not def"),
        (with_model(ROD, outputs={"y": "T"}), "model.outputs.y", "write its index"),
        (with_model(ROD, outputs={"y": "T[n]"}), "model.outputs.y", "'n' cannot be in an index"),
        (with_model(ROD, outputs={"y[i = 1..2]": "T[i/2]"}), "model.outputs.y[i = 1..2]", "comes to 0.5"),
        (with_model(ROD, outputs={"y[i = 1..2]": "T[i] +* 2"}), "model.outputs.y[i = 1..2]", "position 7"),
        (with_model(ROD, outputs={"y[i = 2..1]": "1"}), "model.outputs.y[i = 2..1]", "empty"),
        (with_model(ROD, outputs={"y[i = 1..2]": "1", "y[2]": "2"}), "model.outputs.y[2]", "keep one"),
        (with_model(ROD, outputs={"y[i = 1..2]": "sum(i, i = 1..2)"}), "model.outputs.y[i = 1..2]", "another letter"),
        (with_model(ROD, outputs={"y": "sum(T[i])"}), "model.outputs.y", "and a range"),
        (with_model(ROD, outputs={"y": "T[i = 1..2]"}), "model.outputs.y", "belongs in a key"),
        (with_model(ROD, outputs={"T": "T[1]"}), "model.outputs.T", "rename one"),
        (with_model(ROD, outputs={"y": "sum(T[1], j = 1..10^8)"}), "model.outputs.y", "shorter"),
        (with_model(ROD, outputs={"y[i = 1..10^8]": "1"}), "model.outputs.y[i = 1..10^8]", "shorter"),
        (
            with_model(ROD, outputs={"y": "i"}) | {"constants": {"i": 1}},
            "model.equations.T[i = 1..4]",
            "another letter",
        ),
        (with_model(ROD, outputs={"y": "c[1]"}) | {"constants": {"c": 1}}, "model.outputs.y", "single value"),
        (with_model(ROD, outputs={"y": "c[3]"}) | {"constants": {"c": [1, 2]}}, "model.outputs.y", r"c\[1\] to c\[2\]"),
        (with_model(ROD, outputs={"y": "c[3]"}), "model.outputs.y", "as a list"),
        (with_model(ROD, outputs={"y[1][2]": "1"}), "model.outputs.y[1][2]", "syntax error"),
        (with_model(ROD, outputs={"y": "\ud800"}), "model.outputs.y", "unicode"),
        (ROD | {"summaries": {"top": "peak(T)"}}, "summaries.top", "write its index"),
        (ROD | {"constants": {"c": [[1, 2], [3]]}}, "constants.c", "one length"),
        (ROD | {"constants": {"c": [1, 2]}}, "constants.c[1]", "no equation"),
        (ROD | {"initial": {"T[i = 1..5]": 0}}, "initial.T[i = 1..5]", "not a state"),
        (with_model(ROD, positive=["T"]) | {"initial": {"T": -1}}, "initial.T", "declared positive"),
        (with_model(ROD, tables={"f": {"x": [0, 2, 1], "y": [1, 2, 3]}}), "model.tables.f.x.2", "sort"),
        (with_model(ROD, tables={"f": {"x": [0, 1], "y": [1, 2, 3]}}), "model.tables.f.y", "one for each"),
        (with_model(ROD, tables={"exp": {"x": X, "y": Y}}), "model.tables.exp", "built in"),
        (with_model(ROD, tables={"ocv": {"x": X, "y": Y}}, outputs={"y": "ovc(t)"}), "model.outputs.y", "'ocv'"),
    ],
)
def test_a_fault_names_the_line_that_was_written(request_, field, words):
    with pytest.raises(tvpfit.RequestError, match=words) as caught:
        parse_request(request_)
    assert caught.value.faults[0].field == field


def test_a_range_past_the_limits_is_refused_before_its_text_is_read():
    with pytest.raises(tvpfit.RequestError, match=r"T\[i = 1..900000000\]: 900,000,000 is past the limit 'states'"):
        parse_request(with_model(ROD, equations={"T[i = 1..900000000]": "not read"}), Limits())


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_table_agrees_with_scipy_in_value_and_slope(smooth, direction):
    exact = PchipInterpolator(X, Y) if smooth else lambda x: np.interp(x, X, Y)
    tables = {"f": {"x": X[::direction], "y": Y[::direction], "smooth": smooth}}
    model = {"equations": {"x": "f(x)/3"}, "outputs": {"y": "f(x)"}, "tables": tables}
    table = tvpfit.simulate({"model": model, "initial": {"x": "f(0) - 1.3"}}, times=TIMES)
    (path,) = solve_ivp(lambda _, x: exact(x.clip(0, 2)) / 3, (0, 2), [-0.3], t_eval=TIMES, rtol=1e-11, atol=1e-11).y
    np.testing.assert_allclose(table["x"], path, atol=2e-4)
    np.testing.assert_allclose(table["y"], exact(np.clip(table["x"], 0, 2)), rtol=1e-12)
    x = np.array([-1, 0.03, 0.27, 0.52, 1.5, 3])
    slopes = (exact((2 * x + 1e-6).clip(0, 2)) - exact((2 * x - 1e-6).clip(0, 2))) / 1e-6
    np.testing.assert_allclose(evaluate(derivative(Model(**model).tree("f(2*x)"), "x"), {"x": x}), slopes, atol=1e-5)


def test_a_brief_pulse_in_a_table_of_time_counts():
    model = {"equations": {"x": "dose(t)"}, "tables": {"dose": {"x": [3.1, 3.11, 3.12], "y": [0, 100, 0]}}}
    assert tvpfit.simulate({"model": model, "initial": {"x": 0}}, times=[0, 10])["x"][1] == pytest.approx(1)


def test_a_calibration_is_not_for_another_table():
    models = [Model(equations={"x": "f(x)"}, tables={"f": {"x": X, "y": y}}) for y in (Y, Y, Y[::-1])]
    assert len({digest_of(model) for model in models}) == 2
