import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import (
    PERIOD,
    TIMES,
    between,
    codes,
    coverage,
    error,
    noisy,
    solved,
    spring,
    spring_request,
    two_tones,
)


def steps(t):
    return 1 + 2.0 * (t > 12.2) - 3.0 * (t > 41.7)


def bump(t):
    return 3 * np.exp(-((t - 25) ** 2) / 60)


@pytest.mark.parametrize(
    ("force", "basis", "periodic", "most"),
    [(two_tones, {"fourier"}, True, 0.07), (steps, {"steps"}, False, 0.12), (bump, {"fourier", "spline"}, False, 0.15),
     (lambda t: 1 - t / 20, {"spline"}, False, 0.08)],
)  # fmt: skip
def test_the_form_is_chosen_with_nothing_given(force, basis, periodic, most):
    result = tvpfit.estimate(spring_request(force, {}))
    curve, candidates = result.varying["force"], result.diagnostics.candidates
    assert curve.basis in basis
    assert (curve.period is not None) == periodic
    assert error(result, "force", force) < most
    assert coverage(curve, force(np.array(result.grid))) > 0.7
    assert result.noise.observation["p"] == pytest.approx(0.07, rel=0.2)
    assert {each.basis for each in candidates} == {"fourier", "spline", "steps", "walk"}
    assert [each.chosen for each in candidates] == [True] + [False] * (len(candidates) - 1)
    assert max(each.log_evidence for each in candidates) == candidates[0].log_evidence
    assert result.warnings == []


def test_harmonics_without_support_are_shrunk_away():
    curve = tvpfit.estimate(spring_request(spec={"period": PERIOD})).varying["force"]
    assert curve.terms == 3
    assert curve.coefficients.mean[1:3] == [0, 0]


def test_a_harmonic_beyond_the_first_dozen_is_found():
    def force(t):
        return np.sin(2 * np.pi * t / 60) + 2 * np.sin(2 * np.pi * 17 * t / 60)

    result = tvpfit.estimate(spring_request(force, {"period": 60}, sd=0.02))
    assert result.varying["force"].terms == 17
    assert error(result, "force", force) < 0.1


@pytest.mark.parametrize(
    "spec", [{"period": "auto"}, {"period": between(3, 58)}, {"period": between(3, 58), "terms": 4}]
)
@pytest.mark.parametrize(("force", "period"), [(two_tones, PERIOD), (lambda t: 2 * np.sin(0.8 * t + 1), 2.5 * np.pi)])
def test_the_period_is_the_fundamental_and_not_a_multiple(spec, force, period):
    result = tvpfit.estimate(spring_request(force, spec))
    assert result.varying["force"].period.mean == pytest.approx(period, rel=0.01)
    assert result.warnings == []


def test_exact_data_give_the_exact_curve():
    result = tvpfit.estimate(spring_request(spec={}, sd=0))
    assert result.varying["force"].period.mean == pytest.approx(PERIOD, rel=1e-5)
    assert error(result, "force", two_tones) < 1e-4
    assert result.warnings == []


def test_a_period_is_found_in_a_nonlinear_model():
    times = np.linspace(0, 90, 451)
    x = solved(lambda t, x: [x[1], (2 + np.sin(2 * np.pi * t / 30)) * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], times)[0]
    request = {"model": {"equations": {"x": "y", "y": "mu*(1 - x^2)*y - x"}}, "varying": {"mu": {}}, "seed": 0}
    result = tvpfit.estimate(request | {"observations": {"t": times, "x": noisy(x, 0.1)}})
    assert result.varying["mu"].period.mean == pytest.approx(30, rel=0.01)


def test_the_band_of_steps_includes_the_doubt_about_their_time():
    result = tvpfit.estimate(spring_request(steps, {"basis": "steps"}, grid=[5, 12.2, 30]))
    curve = result.varying["force"]
    assert curve.change_points.mean == pytest.approx([12.2, 41.7], abs=0.4)
    assert curve.coefficients.mean == pytest.approx([1, 2, -3], abs=0.3)
    assert curve.upper[1] - curve.lower[1] > 1.8 > 3 * (curve.upper[2] - curve.lower[2])


@pytest.mark.parametrize(
    "spec",
    [{"basis": "spline"}, {"basis": "spline", "terms": 8}, {"basis": "fourier"}, {"increment": 0.05},
     {"basis": "steps", "terms": 6}, {"basis": "steps", "change_points": [14, between(17, 23), 30, 36]}],
)  # fmt: skip
def test_each_basis_can_be_asked_for(spec):
    result = tvpfit.estimate(spring_request(bump, spec))
    curve = result.varying["force"]
    assert (curve.basis, curve.terms) == (spec.get("basis", "fourier"), spec.get("terms", curve.terms))
    assert error(result, "force", bump) < (0.35 if curve.basis == "steps" else 0.2)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("force", [two_tones, steps, bump])
def test_the_choices_can_be_sent_back(force, refine):
    request = spring_request(force, {}, filter={"refine": refine}, seed=3)
    first = tvpfit.estimate(request)
    again = tvpfit.estimate(request | first.provenance.choices)
    one, other = first.varying["force"], again.varying["force"]
    assert (one.basis, one.terms) == (other.basis, other.terms)
    assert np.median(np.abs(np.subtract(one.mean, other.mean)) / one.sd) <= (0.4 if refine else 0)
    assert error(first, "force", force) < (0.2 if refine else 0.5)


def test_drift_is_reported_and_not_fitted_with_more_harmonics():
    times = np.linspace(0, 60, 601)
    request = spring_request(np.sin, {"period": 2 * np.pi}, sd=0.01, times=times)
    request["observations"]["p"] += 0.01 * np.cumsum(np.random.default_rng(4).normal(size=len(times)))
    del request["observations"]["v"]
    result = tvpfit.estimate(request)
    assert codes(result) == {"poor_fit"}
    assert result.diagnostics.residuals["p"].autocorrelation > 0.8
    assert result.varying["force"].terms == 1
    assert coverage(result.varying["force"], np.sin(result.grid)) > 0.8


def test_a_mass_needs_no_range():
    def mass(t):
        return 10 + 3 * np.tanh((t - 30) / 15)

    p = solved(lambda t, x: [x[1], (-0.3 * x[1] - 5 * x[0]) / mass(t)], [2, 0], TIMES)[0]
    request = {"model": "mass_spring", "constants": {"k": 5, "b": 0.3, "force": 0}, "varying": {"m": {}}, "seed": 0}
    assert error(tvpfit.estimate(request | {"observations": {"t": TIMES, "p": noisy(p, 0.02)}}), "m", mass) < 0.15


def test_a_weak_record_keeps_a_band_as_wide_as_the_doubt():
    request = spring_request(lambda t: 0.6 * np.sin(2 * t), {"period": np.pi, "range": between(-1, 1)}, sd=0.5)
    result = tvpfit.estimate(request | {"observations": {"t": TIMES, "p": noisy(spring(np.zeros_like)[0], 0.5)}})
    assert np.mean(result.varying["force"].sd) > 0.25


@pytest.mark.parametrize(
    "drive",
    [lambda t: np.tanh((t - 25) / 1.5), lambda t: 3 * np.exp(-t / 4), lambda t: np.sin(0.7 * t) * np.exp(-t / 30)],
    ids=["transition", "decay", "fading tone"],
)
def test_smooth_curves_are_taken_neither_for_steps_nor_for_waves(drive):
    times = np.linspace(0, 50, 151)
    x = solved(lambda t, x: drive(t) - x / 2, [1], times)[0]
    request = {"model": {"equations": {"x": "u - x/2"}}, "varying": {"u": {}}, "seed": 0}
    result = tvpfit.estimate(request | {"observations": {"t": times, "x": noisy(x, 0.1)}})
    curve = result.varying["u"]
    assert (curve.change_points, curve.period) == (None, None)
    assert np.max(np.abs(curve.mean - drive(np.array(result.grid))) / curve.sd) < 5


def test_an_epidemic_needs_no_range_though_it_starts_small():
    times = np.arange(0, 120.0, 4)
    path = solved(lambda t, x: [-0.35e-6 * x[0] * x[1], (0.35e-6 * x[0] - 0.2) * x[1]], [1e6, 10], times)
    request = {"model": "sir", "constants": {"N": 1e6, "gamma": 0.2, "reported": 1}, "initial": {"S": 1e6, "I": 10}}
    cases = noisy(-np.diff(path[0], prepend=np.nan), 300)
    result = tvpfit.estimate(
        request | {"varying": {"beta": {}}, "observations": {"t": times, "cases": cases}, "seed": 0}
    )
    assert np.median(result.varying["beta"].mean) == pytest.approx(0.35, rel=0.02)


def test_a_hidden_state_under_a_logarithm_needs_no_prior():
    def feed(t):
        return 1e-5 * (2 + np.sin(t / 3))

    ph = -np.log10(solved(lambda t, x: feed(t) - x, [1e-5], TIMES, atol=1e-16)[0])
    model = {"equations": {"H": "feed - H"}, "outputs": {"pH": "-log10(H)"}}
    request = {"model": model, "varying": {"feed": {}}, "observations": {"t": TIMES, "pH": noisy(ph, 0.01)}, "seed": 0}
    assert error(tvpfit.estimate(request), "feed", feed) < 0.05
