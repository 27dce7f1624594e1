"""Runs that differ from one another: constants with a spread, and curves that are partly shared."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.stats import multivariate_normal, norm

import tvpfit
from tests.support.populations import (
    NOISE,
    PRIOR_MEANS,
    PRIOR_SDS,
    SPREADS,
    TIMES,
    common_rate,
    decades,
    lines,
    oral_doses,
    wells,
)
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.pipeline import predict
from tvpfit.spec.request import parse_request


def exact(readings, spreads=SPREADS):
    """The log evidence, and the posterior of the typical values followed by each run's own."""
    count = len(readings) // len(TIMES)
    mean = np.tile(PRIOR_MEANS, count + 1)
    covariance = np.kron(np.ones((count + 1, count + 1)), np.diag(PRIOR_SDS**2))
    covariance[2:, 2:] += np.kron(np.eye(count), np.diag(np.square(spreads)))
    design = np.kron(np.eye(count + 1)[1:], np.column_stack([np.ones(len(TIMES)), TIMES]))
    of_readings = design @ covariance @ design.T + NOISE**2 * np.eye(len(readings))
    gain = covariance @ design.T @ np.linalg.inv(of_readings)
    log_evidence = multivariate_normal(design @ mean, of_readings).logpdf(readings)
    return log_evidence, mean + gain @ (readings - design @ mean), covariance - gain @ design @ covariance


def test_a_linear_mixed_model_has_its_exact_likelihood_and_posterior():
    request, readings = lines(12)
    result = tvpfit.estimate(request)
    log_evidence, mean, covariance = exact(readings)
    found = [each.constants[name] for each in (result, *result.runs.values()) for name in "ab"]
    assert result.diagnostics.log_evidence == pytest.approx(log_evidence, abs=1e-4)
    assert [each.mean for each in found] == pytest.approx(mean, abs=1e-5)
    assert [each.sd for each in found] == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)
    assert result.population.spread["b"].model_dump() == pytest.approx(
        {"mean": 0.25, "sd": 0, "lower": 0.25, "upper": 0.25}
    )
    assert result.runs["3"].typical["x"] == pytest.approx(mean[0] + mean[1] * np.array(result.runs["3"].grid), abs=1e-4)
    assert list(result.runs["3"].constants) == list(result.solutions[0].runs["3"].constants) == ["a", "b"]
    assert list(result.solutions[0].constants.values()) == pytest.approx(mean[:2], abs=1e-4)
    assert result.warnings == []


@pytest.mark.parametrize("count", [4, 15])
def test_an_estimated_spread_and_its_typical_value_have_the_exact_intervals(count):
    prior = {"low": 0.02, "high": 2, "scale": "log"}
    request, readings = lines(count, prior)
    result = tvpfit.estimate(request)

    logs = np.linspace(np.log(1e-3), np.log(30), 600)
    each = [exact(readings, [SPREADS[0], spread]) for spread in np.exp(logs)]
    log_prior = norm(np.log(0.2), np.log(100) / np.sqrt(12)).logpdf(logs)
    density = np.exp(np.array([log_evidence for log_evidence, _, _ in each]) + log_prior)
    below = cumulative_trapezoid(density, logs, initial=0)
    # The evidence takes the spread's posterior as normal in the logarithm, which with four runs it is not.
    assert result.diagnostics.log_evidence == pytest.approx(np.log(below[-1]), abs=0.5 if count == 4 else 0.2)
    spread = result.population.spread["b"]
    assert [spread.lower, spread.upper] == pytest.approx(
        np.exp(np.interp([0.025, 0.975], below / below[-1], logs)), rel=0.04
    )

    slope = result.constants["b"]
    parts = norm([mean[1] for _, mean, _ in each], [np.sqrt(covariance[1, 1]) for _, _, covariance in each])
    held = density @ (parts.cdf(slope.upper) - parts.cdf(slope.lower)) / density.sum()
    assert held == pytest.approx(0.95, abs=0.015)


def test_a_new_subject_has_the_spread_and_the_doubt_of_the_typical_one():
    request, readings = lines(12)
    request["predictions"] = [{"grid": [2, 8], "run": "0", "subject": each} for each in ("same", "typical", "new")]
    request["predictions"].append({"grid": [2, 8], "run": "0", "subject": "typical", "constants": {"a": 10}})
    fit = tvpfit.fit(request | {"filter": {"members": 2000}})
    _, mean, covariance = exact(readings)
    design = np.array([[1, 2], [1, 8]])
    wanted = [
        (mean[2:4], covariance[2:4, 2:4]),
        (mean[:2], covariance[:2, :2]),
        (mean[:2], covariance[:2, :2] + np.diag(SPREADS**2)),
        (np.array([10, mean[1]]), np.diag([0, covariance[1, 1]])),
    ]
    later = predict(parse_request(request), fit.checkpoint, fit.result)
    for result in (fit.result, later):
        for prediction, (own_mean, own_covariance) in zip(result.predictions, wanted, strict=True):
            sds = np.sqrt((design @ own_covariance @ design.T).diagonal())
            assert prediction.states["x"].mean == pytest.approx(design @ own_mean, abs=0.05 * sds.min())
            assert prediction.states["x"].sd == pytest.approx(sds, rel=0.05)
    assert [each.subject for each in later.predictions] == ["same", "typical", "new", "typical"]
    assert fit.ensemble.names == ["a", "b"]
    assert fit.ensemble.mean == pytest.approx(mean[:2], abs=0.01)


def test_a_covariate_is_an_expression_and_summaries_are_by_run():
    result = tvpfit.estimate(oral_doses(24) | {"summaries": {"half-life": "log(2)*V/CL/(weight/70)^power"}})
    for name, truth in {"ka": 1.5, "CL": 3, "V": 30, "power": 0.75}.items():
        assert abs(result.constants[name].mean - truth) < 3 * result.constants[name].sd < truth
    for spread in result.population.spread.values():
        assert abs(spread.mean - 0.2) < 3 * spread.sd < 0.2
    assert result.population.log_scale == ["CL", "V", "ka"]
    half_lives = [run.summaries["half-life"] for run in result.runs.values()]
    assert np.std([each.mean for each in half_lives]) > 2 * np.median([each.sd for each in half_lives])
    assert result.warnings == []


def test_ranges_say_which_of_two_optima_is_meant():
    """The product of two steps in a row does not show which of them is the quicker."""
    rng = np.random.default_rng(0)
    times = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12])
    runs = {}
    for run in range(10):
        quick, slow = np.array([3, 0.3]) * np.exp(0.2 * rng.normal(size=2))
        product = 1 - (quick * np.exp(-slow * times) - slow * np.exp(-quick * times)) / (quick - slow)
        runs[str(run)] = {"observations": {"t": times, "z": product + 0.005 * rng.normal(size=len(times))}}
    request = {"model": {"equations": {"x": "-k1*x", "y": "k1*x - k2*y", "z": "k2*y"}}, "runs": runs, "seed": 1}
    request |= {"start": 0, "initial": {"x": 1, "y": 0, "z": 0}}
    wide = decades(0.02, 20, spread="auto")

    both = tvpfit.estimate(request | {"constants": {"k1": wide, "k2": decades(0.03, 30, spread="auto")}})
    assert sorted(each.constants["k1"] for each in both.solutions) == pytest.approx([0.3, 3], rel=0.2)
    assert "several_solutions" in [each.reason for each in both.warnings]
    assert ".typical" not in both.model_dump_json()
    one = tvpfit.estimate(request | {"constants": {"k1": decades(0.5, 100, spread="auto"), "k2": wide}})
    assert [each.constants["k1"] for each in one.solutions] == pytest.approx([3], rel=0.2)


def test_the_kind_of_noise_is_found_from_many_short_runs():
    rng = np.random.default_rng(0)
    times = np.arange(1.0, 9.0)
    runs = {}
    for run in range(60):
        level = 10 * np.exp(-0.4 * np.exp(0.2 * rng.normal()) * times)
        runs[str(run)] = {"observations": {"t": times, "x": level * (1 + 0.1 * rng.normal(size=len(times)))}}
    request = {"model": {"equations": {"x": "-k*x"}}, "constants": {"k": decades(0.2, 1, spread="auto")}, "runs": runs}
    result = tvpfit.estimate(request | {"start": 0, "initial": {"x": 10}, "seed": 1})
    assert result.runs["0"].residuals["x"].noise == ["proportional"]
    (note,) = result.notes
    assert note.startswith("The data show that 'x' has noise of")
    assert result.warnings == []


def test_a_typical_value_outside_its_range_is_warned_of():
    (warning,) = tvpfit.estimate(oral_doses(6, CL=decades(5, 50))).warnings
    assert warning.reason == "at_bound"
    assert warning.message.startswith("The typical value of 'CL'")
    assert warning.remedies[0].patch["constants"]["CL"]["low"] < 3


def test_a_misfit_that_no_run_shows_alone_is_found_in_all_together():
    (warning,) = tvpfit.estimate(oral_doses(20, lag=0.3)).warnings
    assert warning.reason == "correlated_residuals"
    assert "in many runs" in warning.message


def share_held(band, truth):
    return np.mean((band.lower <= truth) & (truth <= np.array(band.upper)))


@pytest.mark.parametrize("positive", [(), ("rate",)])
def test_a_partly_shared_curve_has_a_common_part_and_one_for_each_run(positive):
    request, rates = wells(8, {}, positive=positive)
    request["summaries"] = {"total": "total(rate)"}
    request["predictions"] = [{"grid": [3, 9], "run": "A1", "subject": each} for each in ("same", "typical", "new")]
    fit = tvpfit.fit(request)
    result = fit.result
    population = result.population
    assert share_held(population.varying["rate"], common_rate(np.array(population.grid))) > 0.85
    held = []
    for name, run in result.runs.items():
        grid = np.array(run.grid)
        curve = run.varying["rate"]
        held.append(share_held(curve, rates[name](grid)))
        assert (list(run.varying), list(run.states)) == (["rate"], ["x"])
        assert evaluate(parse(curve.formula), {"t": grid}) == pytest.approx(curve.mean, abs=np.max(curve.sd))
        assert run.summaries["total"].mean == pytest.approx(run.states["x"].mean[-1], abs=0.01)
        assert run.typical["rate"] == pytest.approx(population.varying["rate"].mean, abs=np.max(curve.sd))
    # The wells' errors go together, so one plate's share scatters: from 0.84 to 0.99 over six seeds.
    assert np.mean(held) > 0.8
    assert result.warnings == []

    for each in (result, predict(parse_request(request), fit.checkpoint, result)):
        same, typical, new = (prediction.varying["rate"] for prediction in each.predictions)
        own = result.runs["A1"]
        assert same.mean == pytest.approx(np.interp([3, 9], own.grid, own.varying["rate"].mean), abs=0.003)
        common = np.interp([3, 9], population.grid, population.varying["rate"].mean)
        assert typical.mean == pytest.approx(common, abs=0.003)
        spread = population.spread["rate"].mean * (common if positive else 1)
        assert new.sd == pytest.approx(np.hypot(typical.sd, spread), rel=0.25)


def test_a_partly_shared_curve_keeps_its_stated_form_its_resolution_and_its_bounds():
    request, rates = wells(5, {"period": 4 * np.pi, "terms": 1, "resolution": 2, "bounds": {"low": 0.15}})
    result = tvpfit.estimate(request)
    assert result.population.varying["rate"].basis == "fourier"
    assert min(result.population.varying["rate"].lower) == 0.15
    for name, run in result.runs.items():
        averages = [rates[name](np.linspace(time - 1, time + 1, 41)).mean() for time in (3, 6)]
        assert np.interp([3, 6], run.grid, run.varying["rate"].mean) == pytest.approx(averages, abs=0.025)
        assert min(run.varying["rate"].lower) == 0.15


def test_a_run_on_repeated_doses_starts_in_the_cycle_of_its_own_curve():
    rng = np.random.default_rng(0)
    times = np.linspace(0.5, 11.5, 8)
    troughs = {}
    runs = {}
    for k in (0.08, 0.1, 0.13):
        peak = 100 / (1 - np.exp(-12 * k))
        troughs[str(k)] = peak - 100
        runs[str(k)] = {"observations": {"t": times, "A": peak * np.exp(-k * times) + 0.2 * rng.normal(size=8)}}
    curve = {"shared": "partly", "basis": "spline", "terms": 1, "shrink": False, "range": {"low": 0.05, "high": 0.2}}
    request = {"model": {"equations": {"A": "-k*A"}}, "varying": {"k": curve}, "runs": runs, "seed": 1}
    result = tvpfit.estimate(request | {"start": 0, "steady": {"every": 12}, "events": [{"at": 0, "add": {"A": 100}}]})
    assert {name: run.states["A"].mean[0] for name, run in result.runs.items()} == pytest.approx(troughs, rel=0.03)


def test_a_spread_is_estimated_beside_a_curve():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 12, 25)
    losses = 0.5 * np.exp(0.3 * rng.normal(size=8))
    runs = {}
    for run, loss in enumerate(losses):
        settled = (loss * np.sin(times) - np.cos(times) + np.exp(-loss * times)) / (1 + loss**2)
        readings = settled + 3 * np.exp(-loss * times) + 0.02 * rng.normal(size=len(times))
        runs[str(run)] = {"observations": {"t": times, "x": readings}}
    request = {"model": {"equations": {"x": "drive - loss*x"}}, "initial": {"x": 3}, "runs": runs, "seed": 1}
    request |= {"constants": {"loss": decades(0.2, 1.5, spread="auto")}, "varying": {"drive": {"shared": True}}}
    result = tvpfit.estimate(request)
    assert [run.constants["loss"].mean for run in result.runs.values()] == pytest.approx(losses, rel=0.05)
    assert result.population.spread["loss"].mean == pytest.approx(np.log(losses).std(ddof=1), rel=0.2)
    typical = result.constants["loss"]
    # Student's t with seven degrees of freedom.
    half_width = 2.365 * np.log(losses).std(ddof=1) / np.sqrt(8)
    assert np.log(typical.upper / typical.lower) / 2 == pytest.approx(half_width, rel=0.1)


def test_runs_own_constants_beside_a_shared_curve_have_the_doubt_that_they_have_in_common():
    """The curve can take up an offset that all runs have. Only the priors say how large that is."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 6, 13)
    runs = {
        str(run): {
            "observations": {"t": times, "x": np.sin(times) + offset * times + 0.01 * rng.normal(size=len(times))},
            "constants": {"offset": {"mean": 0, "sd": 1}},
        }
        for run, offset in enumerate([0.3, -0.2, 0.1, 0.6])
    }
    drive = {"period": 2 * np.pi, "terms": 1, "prior": {"mean": 0, "sd": 2}, "shared": True}
    request = {"model": {"equations": {"x": "drive + offset"}}, "constants": {"offset": 0}, "varying": {"drive": drive}}
    result = tvpfit.estimate(request | {"initial": {"x": 0}, "runs": runs, "seed": 1})
    # Four priors of sd 1, and that of the curve's level.
    assert [run.constants["offset"].sd for run in result.runs.values()] == pytest.approx(
        [(4 + 1 / 4) ** -0.5] * 4, rel=0.05
    )


def changed(request, **changes):
    return {key: value for key, value in (request | changes).items() if value is not None}


THREE, _ = lines(3)
ROWS = THREE["runs"]["0"]


@pytest.mark.parametrize(
    ("request_", "field", "words"),
    [
        (lines(2)[0], "constants.a.spread", "3 or more"),
        (changed(THREE, runs=None, **ROWS), "constants.a.spread", "reading.runs"),
        (
            changed(THREE, runs=THREE["runs"] | {"0": ROWS | {"constants": {"b": 1}}}),
            "constants.b.spread",
            "there are 2",
        ),
        (changed(THREE, **ROWS), "observations", "move these rows"),
        (wells(2, {})[0], "varying.rate.shared", "3 or more"),
        (wells(3, {"shared": "party"})[0], "varying.rate.shared", '"partly"'),
        (lines(3, -0.1)[0], "constants.b.spread", "greater than 0"),
        (lines(3, "some")[0], "constants.b.spread", "auto"),
        (lines(3, {"low": -1, "high": 1})[0], "constants.b.spread.low", "0 or more"),
        (changed(THREE, initial={"x": {"mean": 0, "sd": 1, "spread": 1}}), "initial.x.spread", "add a constant"),
        (
            changed(THREE, constants={"a": 1, "b": 1}, predictions=[{"grid": [1], "run": "0", "subject": "new"}]),
            "predictions.0.subject",
            "'spread'",
        ),
    ],
)
def test_what_is_no_population_is_refused_with_the_reason(request_, field, words):
    with pytest.raises(tvpfit.RequestError) as refusal:
        parse_request(request_)
    (fault,) = refusal.value.faults
    assert ".".join(map(str, fault.path)) == field
    assert words in fault.message
