"""Curves as field records need them: averaged, with a fixed mean, resting on 0, or cancelling each other."""

import numpy as np
import pytest
from scipy.signal import lfilter

import tvpfit
from tests.estimator.cases import between, error, noisy, normal, solved
from tvpfit import pipeline
from tvpfit.spec.request import parse_request

TIMES = np.arange(0, 60.1, 0.25)


def reasons(result):
    return {warning.reason for warning in result.warnings}


def lagged(drive, spec, sd=0.02, **model):
    level = solved(lambda t, x: drive(t) - x / 2, [1], TIMES, max_step=0.1, rtol=1e-7)[0]
    request = {"model": {"equations": {"x": "u - x/2"}} | model, "varying": {"u": spec}, "seed": 0}
    return request | {"observations": {"t": TIMES, "x": noisy(level, sd)}}


def test_the_average_of_a_drive_has_the_band_that_its_integral_gives():
    """With x′ = u, the average of u is a difference of two readings over the window, however rough u is."""
    level = np.cumsum(np.random.default_rng(0).normal(size=len(TIMES)))
    request = {"model": {"equations": {"x": "u"}}, "noise": {"observation": {"x": 0.05}}, "seed": 0}
    request |= {"varying": {"u": {"basis": "walk", "resolution": 5}}, "observations": {"t": TIMES, "x": level}}
    result = tvpfit.estimate(request | {"grid": [0, 1, 10, 30, 60], "predictions": [{"grid": [10, 30, 70]}]})
    starts, stops = np.array([[0, 0, 7.5, 27.5, 57.5], [2.5, 3.5, 12.5, 32.5, 60]])
    expected = (np.interp(stops, TIMES, level) - np.interp(starts, TIMES, level)) / (stops - starts)
    assert result.varying["u"].mean == pytest.approx(expected, abs=0.01)
    assert result.varying["u"].sd == pytest.approx(0.05 * 2**0.5 / (stops - starts), rel=0.12)
    predicted = result.predictions[0].varying["u"]
    assert predicted.mean[:2] == pytest.approx(expected[2:4], abs=0.01)
    # Past the record, twenty steps of sd 1 are unknown.
    assert predicted.sd[2] == pytest.approx(20**0.5 / 5, rel=0.3)
    assert "unresolved" not in reasons(result)
    assert "unresolved" in reasons(tvpfit.estimate(request | {"varying": {"u": {"basis": "walk"}}}))


@pytest.mark.parametrize("refine", [True, False])
def test_a_wave_is_damped_as_its_moving_average_is(refine):
    spec = {"period": 2 * np.pi, "terms": 1, "range": between(-2, 2), "resolution": 3}
    request = lagged(np.sin, spec) | {"filter": {"refine": refine}, "grid": [10, 20, 30, 40, 70]}
    result = tvpfit.estimate(request)
    assert result.varying["u"].mean == pytest.approx(np.sin(result.grid) * np.sin(1.5) / 1.5, abs=0.02)


@pytest.mark.parametrize("spec", [{}, {"basis": "walk"}, {"basis": "spline", "terms": 12}, {"increment": 0.05}])
def test_a_stated_mean_is_the_average_over_the_record(spec):
    def drive(t):
        return 1 + np.tanh((t - 30) / 8)

    request = lagged(drive, spec | {"mean": 1}, equations={"x": "u + offset - x/2"})
    result = tvpfit.estimate(request | {"constants": {"offset": normal(1, 0.4)}})
    assert np.trapezoid(result.varying["u"].mean, result.grid) / 60 == pytest.approx(1, abs=1e-3)
    assert abs(result.constants["offset"].mean) < 0.01
    assert error(result, "u", drive) < 0.05


def test_a_season_stands_beside_a_trend():
    level = solved(lambda t, x: 1 + t / 40 - x / 10, [10], TIMES)[0]
    model = {"equations": {"x": "source - x/10"}, "outputs": {"y": "x + season"}}
    request = {"model": model, "varying": {"source": {}, "season": {"period": 4, "mean": 0}}, "seed": 0}
    rows = {"t": TIMES, "y": noisy(level + np.sin(np.pi * TIMES / 2), 0.1)}
    result = tvpfit.estimate(request | {"observations": rows})
    assert result.varying["season"].coefficients.mean[0] == pytest.approx(0, abs=1e-9)
    assert error(result, "season", lambda t: np.sin(np.pi * t / 2)) < 0.05
    assert error(result, "source", lambda t: 1 + t / 40) < 0.05
    assert result.warnings == []


@pytest.mark.parametrize("spec", [{}, {"walk": {"order": 1}}])
def test_a_positive_curve_may_rest_on_zero(spec):
    showers = lfilter([1.0, 2, 2, 1], [1], np.random.default_rng(0).random(len(TIMES)) < 0.04)

    def rain(t):
        return np.interp(t, TIMES, showers)

    request = parse_request(lagged(rain, spec, sd=0.005, positive=["u"]) | {"predictions": [{"grid": [20, 30]}]})
    fit = tvpfit.fit(request)
    curve = fit.result.varying["u"]
    assert "rests on 0" in fit.result.notes[0]
    assert min(curve.lower) == 0
    assert error(fit.result, "u", rain) < 0.15
    assert np.trapezoid(curve.mean, fit.result.grid) == pytest.approx(np.trapezoid(showers, TIMES), rel=0.05)
    fitted = np.interp([20, 30], fit.result.grid, fit.result.states["x"].mean)
    assert fit.result.predictions[0].states["x"].mean == pytest.approx(fitted, abs=0.003)
    again = pipeline.predict(request, fit.checkpoint, fit.result).predictions[0]
    assert again.states["x"].mean == pytest.approx(fit.result.predictions[0].states["x"].mean, abs=0.02)
    parse_request(request.document() | fit.result.provenance.choices)


def test_two_curves_that_cancel_are_named():
    request = lagged(lambda t: np.sin(t / 5), {}, equations={"x": "u - loss*(1 + t/100) - x/2"})
    result = tvpfit.estimate(request | {"varying": {"u": {}, "loss": {}}})
    (message,) = [warning.message for warning in result.warnings if warning.reason == "confounded"]
    assert "'u' and 'loss'" in message


def test_a_constant_that_a_positive_curve_cannot_make_up_for_is_learnt():
    """Every other reading is scaled by a share. A free curve could do that only by going below 0."""
    drive = np.exp(lfilter([0.1], [1, -0.9], np.random.default_rng(0).normal(size=len(TIMES))))
    request = lagged(lambda t: np.interp(t, TIMES, drive), {}, sd=0.005, positive=["u"])
    odd = np.arange(len(TIMES)) % 2
    request["model"] |= {"outputs": {"y": "x*(1 - odd + odd*share)"}, "inputs": {"odd": "hold"}}
    rows = {"t": TIMES, "odd": odd, "y": request["observations"]["x"] * (1 - 0.1 * odd)}
    result = tvpfit.estimate(request | {"observations": rows, "constants": {"share": between(0.4, 1.1)}})
    assert result.constants["share"].mean == pytest.approx(0.9, abs=0.02)
    told = tvpfit.estimate(request | {"observations": rows, "constants": {"share": 0.9}})
    assert result.varying["u"].mean == pytest.approx(told.varying["u"].mean, rel=0.05)
    assert result.varying["u"].sd == pytest.approx(told.varying["u"].sd, rel=0.2)


@pytest.mark.parametrize(
    "spec",
    [
        {"resolution": 0},
        {"mean": 0},
        {"mean": 1, "basis": "steps"},
        {"mean": 1, "trend": True},
        {"mean": 1, "prior": normal(0, 1)},
        {"mean": 1, "bounds": {"high": 0.5}},
    ],
)
def test_a_refusal_names_the_field(spec):
    with pytest.raises(tvpfit.RequestError, match=f"varying.u.{next(iter(spec))}: "):
        parse_request(lagged(np.sin, spec, positive=["u"]))
