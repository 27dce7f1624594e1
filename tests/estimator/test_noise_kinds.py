"""Noise that nobody described: which kind is found, and that the curve does not take it."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import tvpfit
from tests.estimator.cases import coverage, error, normal, solved
from tvpfit import pipeline
from tvpfit.inference.coordinates import Part
from tvpfit.inference.linear_posterior import coordinates_at, linear_posterior
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.regression import regression_at
from tvpfit.noise.kind import NoiseKind
from tvpfit.noise.logger import averaging_window, copies, rounding_of
from tvpfit.noise.student import Student
from tvpfit.problem.pose import first_hypotheses, pose
from tvpfit.progress import Progress
from tvpfit.spec.request import parse_request

TIMES = np.linspace(0, 40, 400)


def inflow(t):
    return 1.1 + np.sin(t / 5) * np.exp(-t / 60) + t / 40


LEVEL = solved(lambda t, x: inflow(t) - x / 2, [0.2], TIMES)[0]


def request_for(**columns):
    model = {"equations": {"x": "u - x/2"}, "outputs": {name: "x" for name in columns if name != "x"}}
    return {"model": model, "varying": {"u": {}}, "observations": {"t": TIMES} | columns, "seed": 0}


def white(seed=0):
    return np.random.default_rng(seed).normal(size=len(TIMES))


SENSORS = {
    "proportional": LEVEL * (1 + 0.05 * white()),
    "heavy_tails": LEVEL + 0.03 * np.random.default_rng(0).standard_t(2.5, len(TIMES)),
    "correlated": LEVEL + 0.05 * lfilter([0.6], [1, -0.8], white()),
    "averaged": LEVEL + 0.1 * lfilter(np.ones(5) / 5, [1], white()),
    "copied": (LEVEL + 0.05 * white()).reshape(-1, 4)[:, 0].repeat(4),
    "rounded": np.round(LEVEL / 0.25) * 0.25,
}


@pytest.mark.parametrize("kind", SENSORS)
def test_a_sensors_noise_is_named_and_not_taken_for_curve(kind):
    result = tvpfit.estimate(request_for(x=SENSORS[kind]))
    assert result.diagnostics.residuals["x"].noise == [kind]
    assert [note for note in result.notes if note.startswith("The data show that 'x'")]
    assert {warning.reason for warning in result.warnings} <= {"outliers"}
    assert error(result, "u", inflow) < 0.12
    assert coverage(result.varying["u"], inflow(np.array(result.grid))) > 0.8
    assert isinstance(result.noise.observation["x"], float)
    assert result.provenance.choices["noise"]["observation"]["x"] == "auto"


@pytest.mark.parametrize("seed", range(4))
def test_plain_noise_stays_plain(seed):
    result = tvpfit.estimate(request_for(x=LEVEL + 0.05 * white(seed)))
    assert (result.diagnostics.residuals["x"].noise, result.notes) == ([], [])


@pytest.mark.parametrize("stated", [{"sd": "auto"}, 0.05])
@pytest.mark.parametrize("kind", ["proportional", "copied"])
def test_noise_that_was_stated_is_taken_as_stated(stated, kind):
    request = request_for(x=SENSORS[kind]) | {"noise": {"observation": {"x": stated}}}
    column = tvpfit.estimate(request | {"varying": {"u": {"basis": "spline", "terms": 8}}}).diagnostics.residuals["x"]
    assert (column.noise, column.count + len(column.outliers)) == ([], len(TIMES))


def test_a_drive_that_really_is_rough_is_followed():
    drive = lfilter([0.45], [1, -0.9], white(1))
    level = solved(lambda t, x: np.interp(t, TIMES, drive) - x / 2, [0], TIMES, max_step=0.05, rtol=1e-7)[0]
    result = tvpfit.estimate(request_for(x=level + 0.01 * white(2)))
    assert result.diagnostics.residuals["x"].noise == []
    assert error(result, "u", lambda t: np.interp(t, TIMES, drive)) < 0.3


def test_probes_with_a_common_error_give_a_smooth_curve():
    common = LEVEL + 0.1 * white(1)
    result = tvpfit.estimate(request_for(a=common + 0.02 * white(2), b=common + 0.02 * white(3)))
    assert result.diagnostics.residuals["a"].noise == ["common"]
    assert result.noise.observation["a"] == pytest.approx(np.hypot(0.1, 0.02), rel=0.1)
    assert error(result, "u", inflow) < 0.12


def test_a_saved_fit_predicts_under_the_noise_that_was_found():
    request = request_for(x=SENSORS["correlated"]) | {"varying": {"u": {"basis": "walk"}}}
    request = parse_request(request | {"predictions": [{"grid": [10, 20, 30]}]})
    fit = tvpfit.fit(request)
    again = pipeline.predict(request, fit.checkpoint, fit.result)
    assert again.predictions[0].varying["u"].sd == pytest.approx(fit.result.predictions[0].varying["u"].sd, rel=0.02)


@pytest.mark.parametrize("kind", ["correlated", "averaged", "common"])
def test_the_evidence_is_that_of_the_dense_covariance(kind):
    """Two columns read one constant, whose prior is standard normal."""
    rows = 30
    readings = np.random.default_rng(0).normal(size=(2, rows))
    request = {
        "model": {"equations": {"a": "0"}, "outputs": {"b": "a"}},
        "initial": {"a": normal(0, 1)},
        "noise": {"observation": {"a": 0.5, "b": 0.5}},
        "observations": {"t": np.arange(rows), "a": readings[0], "b": readings[1]},
    }
    (hypothesis,) = first_hypotheses(pose(parse_request(request), 0, [""]))
    covariance = 1 + 0.25 * np.eye(2 * rows)
    lags = np.arange(rows)
    if kind == "common":
        hypothesis = hypothesis.with_noise(common=np.array([0.7, -0.3]))
        covariance += np.kron(np.outer([0.7, -0.3], [0.7, -0.3]), np.eye(rows))
    else:
        window = 4 * (kind == "averaged")
        kinds = (NoiseKind(is_correlated=True, window=window), NoiseKind())
        levels = {"correlated_sd": np.array([0.7, 0]), "correlation_time": np.full(2, 3.0)}
        hypothesis = hypothesis.with_noise(kinds=kinds, **levels)
        covariance[:rows, :rows] += 0.49 * toeplitz((1 - lags / 4).clip(0) if window else np.exp(-lags / 3))
    regressions = [regression_at(hypothesis, Trajectory(np.zeros(1)), Progress())]
    found = linear_posterior(regressions, coordinates_at(regressions, Part.ALL)).log_evidence
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(readings.ravel()), abs=1e-5)


def test_heavy_tails_are_scipys_t_with_the_information_of_their_sd():
    family = Student(np.array(2.0))
    scipys = stats.t(4, loc=1, scale=family.scale)
    values = np.linspace(-9, 9, 7)
    assert family.log_density(values, 1) == pytest.approx(scipys.logpdf(values))
    assert family.log_tail(values, 1, -1) == pytest.approx(scipys.logcdf(values))
    information = scipys.expect(lambda y: ((scipys.logpdf(y - 1e-5) - scipys.logpdf(y)) / 1e-5) ** 2)
    assert 1 / information == pytest.approx(family.variance(1), rel=1e-3)


def test_interpolated_cells_are_copies_and_their_corners_readings():
    corners = np.arange(0, len(TIMES), 7)
    column = np.round(np.interp(TIMES, TIMES[corners], (LEVEL + 0.05 * white())[corners]), 5)
    assert np.flatnonzero(~copies(TIMES, column)).tolist() == corners.tolist()


@pytest.mark.parametrize(
    "column",
    [
        LEVEL,
        np.round(LEVEL, 3),
        np.round(LEVEL + 0.05 * white(), 1),
        np.where(TIMES < 25, 0, LEVEL + 0.05 * white()),
        2 * TIMES,
        np.abs(TIMES - 20),
        np.floor(TIMES / 4) % 2,
    ],
    ids=["exact", "printed", "rounded", "silent at first", "a line", "one corner", "a square wave"],
)
def test_what_a_signal_does_by_itself_is_no_copy_and_no_average(column):
    assert not copies(TIMES, column).any()
    assert rounding_of(column) or not averaging_window(np.arange(len(TIMES)), column + 1e-3 * white(5))


def test_a_logger_that_slows_down_keeps_its_later_readings():
    times = np.append(np.arange(400.0), np.arange(400.0, 3000, 60))
    column = np.append(SENSORS["copied"], white()[: len(times) - 400])
    assert np.flatnonzero(~copies(times, column)).tolist() == [*range(0, 400, 4), *range(400, len(times))]


def test_a_square_wave_is_no_moving_average():
    assert not averaging_window(np.arange(400), np.arange(400) // 10 % 2 + 0.01 * white())


@pytest.mark.parametrize("seed", range(4))
def test_proportional_noise_is_found_where_the_curve_first_took_it(seed):
    request = {"model": {"equations": {"x": "-k*x"}}, "varying": {"k": {}}, "grid": [20]}
    rows = {"t": TIMES[::2], "x": (np.exp(-TIMES / 5) * (1 + 0.05 * white(seed)))[::2]}
    result = tvpfit.estimate(request | {"observations": rows})
    assert result.diagnostics.residuals["x"].noise == ["proportional"]
    assert result.varying["k"].sd[0] < 0.01


def test_a_reading_is_wild_only_under_the_noise_that_was_found():
    rng = np.random.default_rng(41)
    hours = np.arange(0, 24, 0.25)
    density = 0.01 + 1 / (1 + np.exp(-0.5 * (hours - rng.uniform(10, 22))))
    readings = density * (1 + 0.02 * rng.normal(size=len(hours)))
    request = {"model": {"equations": {"x": "mu*x"}, "positive": ["x"]}, "varying": {"mu": {}}, "seed": 0}
    result = tvpfit.estimate(request | {"observations": {"t": hours, "x": readings}})
    assert result.diagnostics.residuals["x"].noise == ["proportional"]
    assert result.warnings == []

    readings[80] *= 1.5
    result = tvpfit.estimate(request | {"observations": {"t": hours, "x": readings}})
    assert [warning.reason for warning in result.warnings] == ["outliers"]
    assert result.diagnostics.residuals["x"].count == len(hours) - 1


def test_an_error_too_long_for_a_sensor_leaves_constants_their_priors():
    times = np.arange(900.0)
    rng = np.random.default_rng(0)
    # From rest, under the drive sin(t/50), with a lag of 100.
    level = (np.sin(times / 50) - 2 * np.cos(times / 50) + 2 * np.exp(-times / 100)) / 5
    errors = 0.002 * (rng.normal(size=900) + lfilter([0.4], [1, -0.95], rng.normal(size=900)))
    request = {"model": {"equations": {"x": "(u - x)/lag"}}, "constants": {"lag": {"mean": 110, "sd": 20}}, "seed": 0}
    result = tvpfit.estimate(request | {"varying": {"u": {}}, "observations": {"t": times, "x": level + errors}})
    assert "priors_kept" in [warning.reason for warning in result.warnings]
    assert (result.constants["lag"].mean, result.constants["lag"].sd) == pytest.approx((110, 20), rel=0.05)


def test_brief_pulses_are_not_taken_for_noise():
    pulses = np.random.default_rng(2).uniform(1, 5, 200) * (np.arange(200) % 10 == 5)
    volume = np.cumsum(pulses)
    rows = {"t": np.arange(200), "v": volume + 0.02 * white()[:200]}
    request = {"model": {"equations": {"v": "q"}}, "varying": {"q": {}}, "observations": rows}
    result = tvpfit.estimate(request | {"grid": list(range(20, 180)), "seed": 0})
    assert result.noise.observation["v"] < 0.05
    assert result.states["v"].mean == pytest.approx(volume[20:180], abs=0.1)


def test_rounding_lasts_only_where_no_noise_stirs_it():
    stirred = rounding_of(np.round((LEVEL + 0.1 * white()) / 0.25) * 0.25)
    assert (stirred.step, stirred.white_sd) == pytest.approx((0.25, 0.25 / 12**0.5))
    assert not stirred.lasting_sds.any()
    assert rounding_of(SENSORS["rounded"]).lasting_sds.max() > 0.25
    assert rounding_of(2 * TIMES) is None
