import numpy as np
import pytest
from scipy.optimize import least_squares

import tvpfit
from tests.estimator.cases import (
    PERIOD,
    TIMES,
    Linear,
    between,
    coverage,
    error,
    noisy,
    normal,
    solved,
    spring,
    spring_request,
    two_tones,
)
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.regression import regression_at, regression_on
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.problem.pose import first_hypotheses, pose
from tvpfit.progress import Progress
from tvpfit.spec.request import parse_request
from tvpfit.spec.runs import MAIN


@pytest.mark.parametrize("process", [0.0, 0.3])
def test_a_linear_system_gets_the_exact_smoother(process):
    system = Linear(np.linspace(3, 11, 17), process)
    system.readings[[2, 5, 6], [0, 1, 1]] = np.nan
    means, covariances, evidence = system.exact()
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    fit = tvpfit.fit(system.request())
    result, coefficients = fit.result, fit.result.varying["drive"].coefficients
    np.testing.assert_allclose([coefficients.mean, coefficients.sd], [means[-1, 2:], sds[-1, 2:]], atol=1e-4)
    for row, state in enumerate("xy"):
        np.testing.assert_allclose(
            [result.states[state].mean, result.states[state].sd], [means[:, row], sds[:, row]], atol=1e-4
        )
    rows = [fit.ensemble.names.index(name) for name in ("x", "y", "drive.c0", "drive.c1", "drive.c2")]
    np.testing.assert_allclose(np.array(fit.ensemble.covariance)[np.ix_(rows, rows)], covariances[-1], atol=1e-5)
    assert result.diagnostics.log_evidence == pytest.approx(evidence, abs=0.02)


def test_a_nonlinear_fit_agrees_with_scipy():
    times = np.linspace(0, 20, 81)

    def readings(c0, c1, c2, damping, start):
        def slope(t, x):
            return [
                x[1],
                np.cos(t) - damping * x[1] - np.exp(c0 + c1 * np.sin(t / 2) + c2 * np.cos(t / 2)) * np.sin(x[0]),
            ]

        return np.tanh(solved(slope, [start, 0], times)[0])

    truth = [1.0, 0.3, -0.1, 0.4, 0.8]
    data = noisy(readings(*truth), 0.02)
    best = least_squares(lambda u: (readings(*u) - data) / 0.02, truth, diff_step=1e-5)
    result = tvpfit.estimate(
        {
            "model": {
                "equations": {"a": "w", "w": "cos(t) - b*w - g*sin(a)"},
                "outputs": {"y": "tanh(a)"},
                "positive": ["g"],
            },
            "constants": {"b": between(0.05, 2)},
            "varying": {"g": {"period": 4 * np.pi, "terms": 1, "range": between(0.5, 10)}},
            "initial": {"a": normal(0.5, 1), "w": 0},
            "observations": {"t": times, "y": data},
            "noise": {"observation": {"y": 0.02}},
            "seed": 0,
        }
    )
    parts = result.varying["g"].coefficients, result.constants["b"], result.initial["a"]
    sds = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert np.abs((np.hstack([part.mean for part in parts]) - best.x) / sds).max() < 0.15
    np.testing.assert_allclose(np.hstack([part.sd for part in parts]), sds, rtol=0.03)
    assert coverage(result.states["y"], np.interp(result.grid, times, readings(*best.x))) > 0.3
    curve = result.varying["g"]
    np.testing.assert_allclose(evaluate(parse(curve.formula), {"t": np.array(result.grid)}), curve.mean, rtol=1e-3)


def test_bands_hold_the_truth_as_often_as_they_claim():
    inside = []
    for seed in range(40):
        result = tvpfit.estimate(
            spring_request(seed=seed, constants={"m": between(5, 20), "k": 5, "b": 3}, grid=list(TIMES))
        )
        states = coverage(result.states["p"], spring(two_tones)[0])
        inside.append([coverage(result.varying["force"], two_tones(TIMES)), states])
    np.testing.assert_allclose(np.mean(inside, axis=0), 0.95, atol=0.035)


def test_a_chaotic_system_is_fitted_better_than_by_the_filter():
    def rho(t):
        return 28 + 4 * np.sin(2 * np.pi * t / 5)

    times = np.linspace(0, 30, 601)
    path = solved(
        lambda t, x: [10 * (x[1] - x[0]), x[0] * (rho(t) - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]], [1, 5, 20], times
    )
    request = {
        "model": {"equations": {"x": "10*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - 8/3*z"}},
        "varying": {"rho": {"period": 5, "terms": 1, "range": between(15, 40)}},
        "observations": {"t": times} | dict(zip("xyz", noisy(path, 1.0), strict=True)),
        "noise": {"observation": dict.fromkeys("xyz", 1.0)},
        "grid": list(times),
        "seed": 0,
    }
    refined, filtered = (tvpfit.estimate(request | {"filter": {"refine": refine}}) for refine in (True, False))
    assert error(refined, "rho", rho) < 0.02
    assert np.std(refined.states["x"].mean - path[0]) < 0.7 * np.std(filtered.states["x"].mean - path[0])
    assert coverage(refined.varying["rho"], rho(times)) > 0.7
    assert refined.noise.process
    assert refined.warnings == []


def test_constants_stay_inside_their_interval():
    fit = tvpfit.fit(spring_request(constants={"m": between(11, 20), "k": 5, "b": 3}))
    assert 11 <= fit.result.constants["m"].lower < fit.result.constants["m"].upper < 11.5
    assert np.array(fit.ensemble.members)[:, fit.ensemble.names.index("m")].min() >= 11


@pytest.mark.parametrize("spec", [{"period": PERIOD, "terms": 3}, {}])
def test_the_answer_does_not_depend_on_units_or_on_the_origin(spec):
    request = spring_request(spec=spec)
    del request["observations"]["v"]
    metre, second, kilogram, origin = 1e-9, 1e3, 1e21, 1.7e9
    newton = kilogram * metre / second**2
    scaled = request | {
        "constants": {"m": 10 * kilogram, "k": 5 * newton / metre, "b": 3 * kilogram / second},
        "varying": {"force": spec and spec | {"period": PERIOD * second}},
        "observations": {"t": origin + TIMES * second, "p": request["observations"]["p"] * metre},
    }
    plain, other = (tvpfit.estimate(each) for each in (request, scaled))
    curve = other.varying["force"]
    np.testing.assert_allclose(np.array(curve.mean) / newton, plain.varying["force"].mean, atol=2e-3)
    np.testing.assert_allclose(np.array(curve.sd) / newton, plain.varying["force"].sd, rtol=0.02)
    np.testing.assert_allclose(
        evaluate(parse(curve.formula), {"t": np.array(other.grid)}), curve.mean, atol=0.01 * newton
    )


def test_process_noise_is_estimated():
    times, rng, path = np.linspace(0, 100, 1001), np.random.default_rng(0), [0.0]
    for _ in times[1:]:
        path.append(2 + (path[-1] - 2) * np.exp(-0.1) + 0.3 * np.sqrt(0.1) * rng.normal())
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "k*(level - x)"}},
            "constants": {"k": between(0.1, 5), "level": normal(0, 10)},
            "observations": {"t": times, "x": noisy(np.array(path), 0.1, seed=1)},
            "noise": {"process": {"x": "auto"}},
            "seed": 0,
        }
    )
    assert result.noise.process["x"] == pytest.approx(0.3, rel=0.15)
    assert result.noise.observation["x"] == pytest.approx(0.1, rel=0.15)
    assert result.constants["k"].lower < 1 < result.constants["k"].upper
    assert result.warnings == []


def test_two_curves_and_an_input_are_told_apart():
    times = np.linspace(0, 40, 201)
    feed = np.random.default_rng(1).uniform(0, 3, len(times))
    truths = {"a": lambda t: 1 + 0.5 * np.sin(t), "k": lambda t: 0.8 + 0.3 * np.cos(t / 2)}
    x = solved(lambda t, x: truths["a"](t) * np.interp(t, times, feed) - truths["k"](t) * x, [1], times, max_step=0.05)
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "a*feed - k*x"}, "inputs": {"feed": "linear"}},
            "varying": {"a": {"period": 2 * np.pi}, "k": {"period": 4 * np.pi}},
            "observations": {"t": times, "x": noisy(x[0], 0.02), "feed": feed},
            "seed": 0,
        }
    )
    for name, truth in truths.items():
        assert error(result, name, truth) < 0.08
        assert result.varying[name].terms == 1


def test_a_regression_under_another_sd_is_the_one_that_filtering_anew_gives():
    request = {"model": {"equations": {"x": "u - k*x"}}, "constants": {"k": {"mean": 1, "sd": 0.2}}}
    request |= {"varying": {"u": {"period": 6, "terms": 2}}, "observations": {"t": range(9), "x": np.cos(range(9))}}
    (hypothesis,) = first_hypotheses(pose(parse_request(request), 0, [MAIN]))
    start = regression_at(hypothesis, Trajectory(hypothesis.unknowns.centre), Progress())
    other = hypothesis.with_noise(sd=3 * hypothesis.noise.sd)
    rescaled = start.under(other)
    anew = regression_on(start.design, other)
    assert rescaled.gram == pytest.approx(anew.gram)
    assert rescaled.rows == pytest.approx(anew.rows)
    assert rescaled.log_sds() == pytest.approx(anew.log_sds())
    assert rescaled.log_likelihood(start.point) == pytest.approx(anew.log_likelihood(start.point))
