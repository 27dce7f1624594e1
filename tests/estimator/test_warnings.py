import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import PERIOD, TIMES, between, codes, noisy, normal, single_pass, spring_request
from tvpfit.inference import optimiser
from tvpfit.noise.residuals import judge


def message(result, code):
    return " ".join(warning.message for warning in result.warnings if warning.code == code)


@pytest.mark.parametrize("noise", [{}, {"observation": {"p": 0.07, "v": 0.07}}])
def test_too_few_terms_are_a_poor_fit_even_when_the_noise_soaks_it_up(noise):
    result = tvpfit.estimate(spring_request(spec={"period": PERIOD, "terms": 1}, noise=noise))
    assert "'p'" in message(result, "poor_fit")


def test_understated_noise_is_a_poor_fit():
    result = tvpfit.estimate(spring_request(noise={"observation": {"p": 0.02, "v": 0.07}}))
    assert result.diagnostics.residuals["p"].misfit == pytest.approx(3.5, rel=0.2)
    assert "times the size" in message(result, "poor_fit")
    assert "'v'" not in message(result, "poor_fit")


def test_sound_residuals_are_rarely_called_poor():
    draws = np.random.default_rng(0).normal(size=(1000, 2, 120))
    assert sum(any(verdict.poor for verdict in judge(list(columns))) for columns in draws) < 15


@pytest.mark.parametrize("spec", [{"period": 2 * np.pi, "terms": 1, "range": between(-4, 4)}, {}])
def test_a_mass_and_a_force_that_scale_together_are_named(spec):
    velocity = 0.2 * (0.5 * np.sin(TIMES) - np.cos(TIMES) + np.exp(-TIMES / 2)) / 1.25
    request = {"model": {"equations": {"v": "force/m - v/2"}}, "constants": {"m": normal(10, 2)}, "seed": 0}
    result = tvpfit.estimate(
        request | {"varying": {"force": spec}, "observations": {"t": TIMES, "v": noisy(velocity, 0.02)}}
    )
    assert codes(result) == {"not_identifiable"}
    assert "'m' and 'force'" in message(result, "not_identifiable")
    assert result.constants["m"].lower < 10 < result.constants["m"].upper


def test_a_constant_that_the_user_knows_well_is_no_trouble():
    assert tvpfit.estimate(spring_request(constants={"m": between(5, 20), "k": 5, "b": normal(3, 1e-3)})).warnings == []


@pytest.mark.parametrize("refine", [True, False])
def test_a_parameter_that_reaches_no_observed_column_is_named(refine):
    request = {"model": {"equations": {"x": "1 - x", "y": "a - y"}}, "varying": {"a": {}}, "filter": {"refine": refine}}
    result = tvpfit.estimate(request | {"observations": {"t": TIMES, "x": noisy(1 - np.exp(-TIMES), 0.02)}, "seed": 0})
    assert "No observed column depends on 'a'" in message(result, "not_identifiable")
    assert "Give 'range'" in message(result, "not_identifiable")


def test_aliased_periods_are_ambiguous():
    # Read once a second, a tone of 0.4 Hz looks just like one of 0.6 Hz.
    times = np.arange(60.0)
    request = {"model": {"equations": {"x": "50*(a - x)"}}, "varying": {"a": {"period": between(1.5, 3), "terms": 1}}}
    result = tvpfit.estimate(
        request | {"observations": {"t": times, "x": noisy(np.sin(0.8 * np.pi * times), 0.1)}, "seed": 0}
    )
    assert "fits about as well" in message(result, "period_ambiguous")


def test_a_constant_curve_has_no_period():
    assert "no clear period" in message(
        tvpfit.estimate(spring_request(np.ones_like, {"period": "auto"})), "period_ambiguous"
    )


def test_only_a_curve_that_does_not_repeat_is_extrapolated():
    assert codes(tvpfit.estimate(spring_request(grid=[0, 90]))) == set()
    assert codes(tvpfit.estimate(spring_request(spec={"basis": "spline"}, grid=[0, 90]))) == {"extrapolation"}


def test_too_few_members_collapse():
    assert "ensemble_collapse" in codes(tvpfit.estimate(single_pass(8)))


def test_a_filter_that_is_still_moving_has_not_converged():
    request = spring_request(lambda t: 8.0 * (t > 50), {"increment": 0.01, "terms": 0, "prior": normal(0, 3)})
    assert "not_converged" in codes(tvpfit.estimate(single_pass() | request))


def test_a_descent_that_is_cut_short_says_so(monkeypatch):
    step_within = optimiser.Quadratic.step_within
    monkeypatch.setattr(optimiser.Quadratic, "step_within", lambda self, radius: step_within(self, 1e-9))
    assert "not_converged" in codes(tvpfit.estimate(spring_request(spec={"period": PERIOD, "terms": 3})))


@pytest.mark.parametrize("value", [2.5, -999])
def test_one_wild_cell_is_named_though_the_estimated_noise_hides_it(value):
    request = spring_request()
    request["observations"]["v"][50] = value
    assert f"{value} at t = 25." in message(tvpfit.estimate(request), "poor_fit")


def test_noise_that_grows_with_the_signal_is_a_poor_fit():
    request = spring_request(sd=0)
    request["observations"]["p"] += noisy(0 * TIMES, 1) * np.where(TIMES > 30, 0.2, 0.02)
    del request["observations"]["v"]
    assert "larger at some times" in message(tvpfit.estimate(request), "poor_fit")


def test_an_estimated_period_longer_than_the_record_is_extrapolated():
    request = spring_request(lambda t: np.sin(t / 20), {"period": between(100, 200), "terms": 1}, grid=[0, 200])
    assert "extrapolation" in codes(tvpfit.estimate(request))


def test_a_handful_of_rows_cannot_give_the_noise():
    request = spring_request(times=np.arange(4.0), spec={"period": PERIOD, "terms": 1})
    del request["observations"]["v"]
    assert "Give 'noise.observation'" in message(tvpfit.estimate(request), "not_identifiable")


def test_a_curve_that_is_too_stiff_is_told_to_loosen_and_not_to_add_noise():
    result = tvpfit.estimate(spring_request(spec={"period": PERIOD, "terms": 1}))
    assert {(warning.code, warning.reason) for warning in result.warnings} == {("poor_fit", "correlated_residuals")}
    assert "too stiff" in message(result, "poor_fit")
    assert "noise.process" not in message(result, "poor_fit")
    assert result.noise.observation["p"] > 0.03


@pytest.mark.parametrize("spec", [{}, {"period": PERIOD}, {"period": PERIOD, "terms": 3, "range": between(-4, 4)}])
@pytest.mark.parametrize("mass", [between(0.1, 20), normal(10, 0.2)], ids=["loose", "known"])
def test_sound_fits_with_constants_are_rarely_warned_of(spec, mass):
    requests = (spring_request(spec=spec, seed=seed, constants={"m": mass, "k": 5, "b": 3}) for seed in range(5))
    assert [warning for request in requests for warning in tvpfit.estimate(request).warnings] == []
