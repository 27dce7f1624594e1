"""Curves with more terms than a short list holds, and bands where the data say little."""

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import coverage, error, noisy, solved, spring_request
from tvpfit.candidates import screen

LAG = {"model": {"equations": {"x": "u - x/2"}}, "seed": 0}


def lagged(drive, times, sd, spec=None, seed=0):
    x = solved(lambda t, x: drive(t) - x / 2, [0], times, max_step=0.25)[0]
    return LAG | {"varying": {"u": spec or {}}, "observations": {"t": times, "x": noisy(x, sd, seed)}}


def switching(count, span):
    rng = np.random.default_rng(3)
    changes = (np.arange(count) + rng.uniform(0.6, 1.4, count)) * span / (count + 1)
    levels = np.cumsum(rng.uniform(0.5, 1.5, count + 1) * rng.choice([-1, 1], count + 1))
    return changes, lambda t: levels[np.searchsorted(changes, t)]


@pytest.mark.parametrize("count", [30, 60])
def test_a_drive_with_many_switches_gets_steps(count):
    changes, drive = switching(count, 500)
    result = tvpfit.estimate(lagged(drive, np.linspace(0, 500, 1200), 0.03))
    assert result.varying["u"].change_points.mean == pytest.approx(changes, abs=0.3)
    assert result.warnings == []


def test_a_form_that_runs_into_its_limit_says_so(monkeypatch):
    monkeypatch.setattr(screen, "_MOST_COLUMNS", 20)
    request = lagged(switching(30, 300)[1], np.linspace(0, 300, 700), 0.03, {"basis": "steps"})
    assert "too_many_terms" in {warning.reason for warning in tvpfit.estimate(request).warnings}
    unasked = tvpfit.estimate(request | {"varying": {"u": {}}})
    assert (unasked.varying["u"].basis, unasked.warnings) == ("walk", [])


def test_a_wave_of_340_harmonics_gets_its_period():
    times, period = np.arange(2500.0), 811.3
    frequencies = 2 * np.pi * np.arange(1, 341) / period
    weights = np.exp(2j * np.pi * np.random.default_rng(0).random(340)) / 10

    def wave(t, gain=1):
        return (np.exp(1j * np.outer(t, frequencies)) @ (gain * weights)).real

    rows = {"t": times, "x": noisy(wave(times, 1 / (0.5 + 1j * frequencies)), 0.03)}
    result = tvpfit.estimate(LAG | {"varying": {"u": {}}, "observations": rows, "grid": times.tolist()})
    assert result.varying["u"].period.mean == pytest.approx(period, abs=0.02)
    assert error(result, "u", wave) < 0.06
    assert coverage(result.varying["u"], wave(times)) > 0.9


@pytest.mark.parametrize("spec", [{}, {"period": 7.0, "trend": True}, {"period": "auto", "trend": True, "terms": 2}])
def test_a_season_on_a_trend_gets_both(spec):
    def drive(t):
        return np.sin(2 * np.pi * t / 7) + 0.4 * np.cos(4 * np.pi * t / 7) + 1.5 * np.sin(t / 25)

    request = lagged(drive, np.linspace(0, 120, 500), 0.05, spec)
    result = tvpfit.estimate(request)
    curve = result.varying["u"]
    assert (curve.period.mean, curve.terms, curve.walk is not None) == (pytest.approx(7, rel=0.002), 2, True)
    assert error(result, "u", drive) < 0.02
    again = tvpfit.estimate(request | result.provenance.choices).varying["u"]
    assert np.median(np.abs(np.subtract(again.mean, curve.mean)) / curve.sd) < 0.4


def test_a_period_is_not_tripled_by_a_slow_error_of_the_model():
    times = np.arange(900.0)
    x = solved(lambda t, x: (50 + 50 * np.sin(2 * np.pi * t / 300) + 3 * np.exp(-t / 200) - x) / 140, [0], times)[0]
    request = {"model": {"equations": {"x": "(u - x)/140"}}, "varying": {"u": {"period": "auto"}}, "seed": 0}
    result = tvpfit.estimate(request | {"observations": {"t": times, "x": 0.3 * np.round(noisy(x, 0.03) / 0.3)}})
    assert result.varying["u"].period.mean == pytest.approx(300, rel=0.01)
    assert result.noise.observation["x"] == pytest.approx(0.3 / np.sqrt(12), rel=0.3)


def test_a_first_and_a_third_harmonic_are_not_taken_for_many():
    def force(t):
        return 2 * np.sin(t / 3) + 0.7 * np.sin(t + 1)

    results = [tvpfit.estimate(spring_request(force, {"period": 6 * np.pi}, seed=seed)) for seed in range(10)]
    told = tvpfit.estimate(spring_request(force, {"period": 6 * np.pi, "terms": 3}))
    assert sum(result.varying["force"].terms == 3 for result in results) >= 8
    assert np.median([result.varying["force"].sd for result in results]) < 1.5 * np.median(told.varying["force"].sd)


def slowing(seed):
    times = np.geomspace(0.02, 200, 50)
    request = {"model": {"equations": {"x": "-k*x"}, "positive": ["k"]}, "varying": {"k": {}}, "grid": times.tolist()}
    rows = {"t": times, "x": noisy(np.exp(-0.3 * times**0.4), 0.004, seed)}
    return request | {"observations": rows}, lambda t: 0.12 * t**-0.6


def growing(times, rate, start):
    request = {"model": {"equations": {"N": "k*N"}, "positive": ["N"]}, "varying": {"k": {}}}
    return request, solved(lambda t, x: rate(t) * x, [start], times)[0]


def unseen_at_first(seed):
    times, rate = np.linspace(0, 20, 80), lambda t: 0.9 * np.exp(-(((t - 7) / 4) ** 2))
    request, clean = growing(times, rate, 0.001)
    return request | {"observations": {"t": times, "N": noisy(clean, 0.004, seed)}}, rate


def few_rows(seed):
    times, rate = np.arange(9.0), lambda t: 0.4 + 0.3 * np.cos(t / 2)
    request, clean = growing(times, rate, 5)
    rows = {"t": times, "N": np.exp(noisy(np.log(clean), 0.1, seed))}
    return request | {"observations": rows, "noise": {"observation": {"N": {"relative": "auto"}}}}, rate


@pytest.mark.parametrize("case", [slowing, unseen_at_first, few_rows])
def test_bands_hold_where_the_data_say_little(case):
    inside = []
    for seed in range(8):
        request, truth = case(seed)
        result = tvpfit.estimate(request | {"seed": seed})
        inside.append(coverage(result.varying["k"], truth(np.array(result.grid))))
        assert sum(each.weight for each in result.diagnostics.candidates) == pytest.approx(1)
    assert np.mean(inside) > 0.82


def test_the_history_shows_a_walk_in_place_of_a_very_long_series():
    rng, times, harmonics = np.random.default_rng(0), np.arange(1_600.0), np.arange(1, 131)
    waves = np.exp(2j * np.pi * (np.outer(times, harmonics) / 400 + rng.random(130)))
    level = (waves / (1 + 2j * np.pi * harmonics / 400)).real.sum(axis=1)
    rows = {"t": times, "x": level + 0.5 * rng.normal(size=len(times))}
    fit = tvpfit.fit({"model": {"equations": {"x": "u - x"}}, "varying": {"u": {}}, "observations": rows, "seed": 0})
    assert (fit.result.varying["u"].basis, fit.result.varying["u"].terms >= 130) == ("fourier", True)
    assert ("u" in fit.history.mean, "u.c1" in fit.history.mean, fit.history.t[-1]) == (True, False, times[-1])
