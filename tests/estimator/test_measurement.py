"""Each family of noise against SciPy's likelihood, and what the data show of their sensor."""

import numpy as np
import pytest
from scipy import optimize, stats

import tvpfit
from tests.estimator.cases import between, coverage, error, noisy, normal, solved
from tvpfit.noise.artefacts import clipped_at, wraps_at
from tvpfit.noise.column import Column
from tvpfit.noise.counts import Counts
from tvpfit.noise.normal import Normal

TIMES = np.linspace(0, 10, 161)
SDS = np.where(np.arange(len(TIMES)) % 2, 0.3, 3.0)


def reasons(result):
    return [warning.reason for warning in result.warnings]


def binomial(means, relative):
    return stats.nbinom(relative**-2, 1 / (1 + means * relative**2))


def censored(law, values, low=-np.inf, high=np.inf):
    return np.where(values <= low, law.logcdf(low), np.where(values >= high, law.logsf(high), law.logpdf(values)))


# The noise as it is asked for, SciPy's distribution about the model's values, and any limits.
FAMILIES = {
    "poisson": ({"counts": "poisson"}, stats.poisson, {}),
    "overdispersed": ({"counts": "poisson", "relative": 0.3}, lambda x: binomial(x, 0.3), {}),
    "an sd for each row": ({"sd": "spread"}, lambda x: stats.norm(x, SDS), {}),
    "a floor": ({"sd": 0.5, "relative": 0.1}, lambda x: stats.norm(x, np.hypot(0.5, 0.1 * x)), {}),
    "both limits": ({"sd": 1}, lambda x: stats.norm(x, 1), {"low": 2, "high": 20}),
    "a detection limit": ({"relative": 0.2}, lambda x: stats.lognorm(0.2, scale=x), {"low": 2}),
}


def decay(noise, values, **changes):
    return {
        "model": {"equations": {"x": "-k*x"}},
        "constants": {"k": normal(0.4, 0.2)},
        "initial": {"x": 30},
        "observations": {"t": TIMES, "x": values} | ({"spread": SDS} if noise.get("sd") == "spread" else {}),
        "noise": {"observation": {"x": noise}},
        "seed": 0,
    } | changes


@pytest.mark.parametrize("family", FAMILIES)
def test_posterior_and_evidence_are_those_of_scipys_likelihood_by_quadrature(family):
    noise, law, limits = FAMILIES[family]
    values = law(30 * np.exp(-0.5 * TIMES)).rvs(random_state=3).astype(float)
    values = values.clip(limits.get("low", -np.inf), limits.get("high", np.inf))
    rates = np.linspace(0.35, 0.65, 1201)
    laws = law(30 * np.exp(-rates[:, None] * TIMES))
    cells = laws.logpmf(values) if "counts" in noise else censored(laws, values, **limits)
    logs = cells.sum(axis=1) + stats.norm(0.4, 0.2).logpdf(rates)
    weights = np.exp(logs - logs.max())
    mean = np.average(rates, weights=weights)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))

    result = tvpfit.estimate(decay(noise | ({"limits": limits} if limits else {}), values))
    assert result.constants["k"].mean == pytest.approx(mean, abs=0.15 * sd)
    assert result.constants["k"].sd == pytest.approx(sd, rel=0.1)
    assert result.diagnostics.log_evidence == pytest.approx(logs.max() + np.log(np.trapezoid(weights, rates)), abs=0.2)
    assert result.diagnostics.residuals["x"].misfit == pytest.approx(1, abs=0.15)
    assert result.warnings == []


@pytest.mark.parametrize("relative", [0.0, 0.4])
def test_counts_have_scipys_probabilities_and_normal_residuals(relative):
    means, rng = np.geomspace(0.05, 500, 4000), np.random.default_rng(0)
    family, law = Counts(np.array([relative])), binomial(means, relative) if relative else stats.poisson(means)
    values = law.rvs(random_state=1).astype(float)
    np.testing.assert_allclose(family.log_density(values, np.log(means)), law.logpmf(values), atol=1e-8)
    np.testing.assert_allclose(family.log_tail(values, np.log(means), -1), law.logcdf(values), atol=1e-8)
    np.testing.assert_allclose(family.log_tail(values, np.log(means), 1), law.logsf(values - 1), atol=1e-8)
    for counts in (values, family.draw(np.log(means), rng)):
        residuals = Column(family, counts, np.zeros(4000, int)).quantile_residuals(np.log(means), rng.random(4000))
        assert stats.kstest(residuals, "norm").pvalue > 0.001


def test_readings_at_a_limit_have_normal_residuals():
    means, rng = np.linspace(-3, 3, 4000), np.random.default_rng(0)
    values = noisy(means, 1, seed=5).clip(-1, 2)
    column = Column(Normal(np.ones(1), np.zeros(1)), values, (values == 2).astype(int) - (values == -1))
    assert stats.kstest(column.quantile_residuals(means, rng.random(4000)), "norm").pvalue > 0.001


def test_overdispersion_is_found_where_scipy_finds_it():
    values = binomial(30 * np.exp(-0.2 * TIMES), 0.4).rvs(random_state=2).astype(float)
    best = optimize.minimize(
        lambda p: -binomial(30 * np.exp(-p[0] * TIMES), p[1]).logpmf(values).sum(), [0.2, 0.4], method="Nelder-Mead"
    )
    result = tvpfit.estimate(decay({"counts": "auto"}, values))
    assert result.noise.observation["x"].relative == pytest.approx(best.x[1], rel=0.05)


def test_columns_share_an_sd_that_is_a_constant():
    x = 30 * np.exp(-0.5 * TIMES)
    readings = noisy(np.array([x, 2 * x]), 0.7)
    result = tvpfit.estimate(
        decay({}, x)
        | {
            "model": {"equations": {"x": "-k*x"}, "outputs": {"y": "2*x"}},
            "constants": {"k": 0.5, "s": between(0.01, 10) | {"scale": "log"}},
            "observations": {"t": TIMES, "x": readings[0], "y": readings[1]},
            "noise": {"observation": {"x": {"sd": "s"}, "y": {"sd": "s"}}},
        }
    )
    scatter = np.sqrt(np.mean((readings - [x, 2 * x]) ** 2))
    assert result.constants["s"].mean == pytest.approx(scatter, rel=0.01)
    assert result.constants["s"].sd == pytest.approx(scatter / np.sqrt(2 * readings.size), rel=0.1)


def test_a_running_total_is_fitted_as_its_steps():
    steps = np.random.default_rng(0).poisson(3, 60).astype(float)
    steps[0] = 0

    def rate(values, **more):
        return tvpfit.estimate(
            {
                "model": {"equations": {"n": "rate"}, "counters": ["n"], "positive": ["rate"]},
                "constants": {"rate": normal(3, 3)},
                "observations": {"t": np.arange(60), "n": values},
                "noise": {"observation": {"n": {"counts": "poisson"} | more}},
            }
        ).constants["rate"]

    total = rate(steps.cumsum(), cumulative=True)
    assert (total.mean, total.sd) == pytest.approx((rate(steps).mean, rate(steps).sd), rel=1e-6)
    assert (total.mean, total.sd) == pytest.approx((steps[1:].mean(), np.sqrt(steps.sum()) / 59), rel=0.02)


def turning(noise, **changes):
    return {
        "model": {"equations": {"angle": "speed"}},
        "constants": {"speed": normal(100, 30)},
        "initial": {"angle": 0},
        "observations": {"t": TIMES, "angle": noisy(110 * TIMES, 2) % 360},
        "noise": {"observation": {"angle": noise}},
        "seed": 0,
    } | changes


@pytest.mark.parametrize("refine", [True, False])
def test_an_angle_that_wraps_gives_the_regression_of_the_unwrapped_one(refine):
    speed = tvpfit.estimate(turning({"sd": 2, "wrap": 360}, filter={"refine": refine})).constants["speed"]
    sd = 2 / np.linalg.norm(TIMES)
    assert speed.mean == pytest.approx(noisy(110 * TIMES, 2) @ TIMES / (TIMES @ TIMES), abs=sd / 2)
    assert speed.sd == pytest.approx(sd, rel=0.2)


def test_a_wrap_that_nobody_mentioned_is_told():
    assert "wrapped" in reasons(tvpfit.estimate(turning("auto")))
    assert wraps_at(np.random.default_rng(0).uniform(0, 2.5, 30)) is None
    assert wraps_at(noisy(np.where(TIMES > 5, 300.0, 20.0), 1)) is None


def heated(power, times=np.arange(180.0), change=lambda readings: readings, spec=None, **changes):  # noqa: B008
    clean = solved(lambda t, x: [power(t) - x[0] / 8], [0], times, max_step=0.25)[0]
    return {
        "model": {"equations": {"T": "power - T/8"}},
        "varying": {"power": spec or {}},
        "observations": {"t": times, "T": change(noisy(clean, 0.1))},
        "seed": 0,
    } | changes


def wave(t):
    return 2 + np.sin(t / 9)


def with_cells(rows, value):
    return lambda readings: np.where(np.isin(np.arange(len(readings)), rows), value, readings)


@pytest.mark.parametrize("spec", [{}, {"basis": "spline"}, {"basis": "walk"}, {"period": "auto"}])
def test_error_codes_leave_the_curve_as_it_is_without_them(spec):
    rows = [20, 75, 76, 140]
    result, without = (tvpfit.estimate(heated(wave, change=with_cells(rows, v), spec=spec)) for v in (85, np.nan))
    assert [(cell.t, cell.value) for cell in result.diagnostics.residuals["T"].outliers] == [(row, 85) for row in rows]
    assert reasons(result) == ["outliers"]
    np.testing.assert_allclose(result.varying["power"].mean, without.varying["power"].mean, atol=1e-3)


def test_wild_readings_are_marked_in_the_figure_or_kept_on_request():
    request = heated(wave, change=with_cells([20], -127))
    request["model"]["units"] = {"T": "°C", "t": "min"}
    fit = tvpfit.fit(request)
    (axes,) = tvpfit.plot(fit.result, "states", history=fit.history).axes
    (marks,) = (line for line in axes.lines if line.get_marker() == "x")
    assert marks.get_xydata().tolist() == [[20, axes.get_ylim()[0]]]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Time (min)", "T\n(°C)")
    kept = tvpfit.estimate(request | {"noise": {"observation": {"T": {"outliers": False}}}})
    assert (kept.diagnostics.residuals["T"].count, kept.diagnostics.residuals["T"].outliers) == (180, [])


@pytest.mark.parametrize("power", [lambda t: 1 + 5.0 * (t > 90), lambda t: 1 + 15.0 * (90 < t < 91)])
def test_a_real_jump_or_pulse_is_no_outlier(power):
    assert tvpfit.estimate(heated(power)).diagnostics.residuals["T"].outliers == []


def test_a_sensors_end_is_told_and_then_allowed_for():
    request = heated(wave, change=lambda readings: readings.clip(None, 19))
    (told,) = (warning for warning in tvpfit.estimate(request).warnings if warning.reason == "clipped")
    assert '"limits": {"high": 19.0}' in told.message
    result = tvpfit.estimate(request | {"noise": {"observation": {"T": {"limits": {"high": 19}}}}})
    assert result.warnings == []
    assert error(result, "power", wave) < 0.1


def test_a_coarse_peak_and_a_run_of_zero_counts_are_not_clipped():
    assert clipped_at(np.round(10 * np.sin(TIMES))) == {}
    assert clipped_at(np.r_[40, 30, 20, 12, 6, np.zeros(20)]) == {}


def test_a_curve_rests_on_its_bound():
    def power(t):
        return np.maximum(3 * np.sin(t / 12), 0)

    result = tvpfit.estimate(heated(power, spec={"bounds": {"low": 0}}))
    curve, truth = result.varying["power"], power(np.array(result.grid))
    assert min(curve.lower) == 0
    assert np.mean(np.array(curve.mean)[truth == 0]) < 0.03
    assert coverage(curve, truth) > 0.85


def test_cells_beyond_a_limit_set_the_limits_in_every_run():
    values = noisy(30 * np.exp(-0.5 * TIMES), 1)
    cells = ["<2" if value <= 2 else ">20" if value >= 20 else value for value in values]
    written = decay({"sd": 1}, cells, runs={"again": {"observations": {"t": TIMES, "x": cells}}})
    stated = decay({"sd": 1, "limits": between(2, 20)}, values.clip(2, 20))
    stated["runs"] = {"again": {"observations": stated["observations"]}}
    assert tvpfit.Request(**written).document() == tvpfit.Request(**stated).document()
    assert cells[0] == ">20"


@pytest.mark.parametrize(
    ("noise", "values", "changes", "words"),
    [
        ({"counts": "auto"}, [-1, 2], {}, "observations.x.0: a count is not below 0"),
        ({"counts": "auto"}, [1, 2.5], {}, "observations.x.1: a count is a whole number"),
        ({"relative": 0.1}, [1, 0], {}, "'limits' for a detection limit, 'counts'"),
        ({"counts": "auto"}, [1, 2], {"filter": {"refine": False}}, "x.counts: the single pass needs"),
        ({"limits": {"low": 1}}, [1, 2], {"filter": {"refine": False}}, "x.limits: the single pass needs"),
        ({"limits": {"low": 1}}, ["<2", 3], {}, "limits.low: a cell reads <2"),
        ({}, ["<2", 1], {}, "1 in row 2 lies past the limit"),
        ({"sd": "sigma"}, [1, 2], {}, "'sigma' is none"),
        ([0.1, 0.2], [1, 2], {}, 'give an sd, "auto", or an object'),
    ],
)
def test_readings_that_do_not_suit_their_noise_are_refused(noise, values, changes, words):
    request = decay({}, [], **changes) | {"observations": {"t": [0, 1], "x": values}}
    with pytest.raises(tvpfit.RequestError) as refused:
        tvpfit.estimate(request | {"noise": {"observation": {"x": noise}}})
    assert words in str(refused.value)


@pytest.mark.parametrize("family", [name for name in FAMILIES if "row" not in name])
def test_a_simulation_draws_from_scipys_distribution(family):
    noise, law, limits = FAMILIES[family]
    noise = {"observation": {"x": noise | ({"limits": limits} if limits else {})}}
    spec = {"model": {"equations": {"x": "0"}}, "initial": {"x": 2.5}, "noise": noise}
    drawn = tvpfit.simulate(spec, times=np.arange(3000), seed=0)["x"]
    expected = law(2.5).rvs((3000, len(SDS)), random_state=0)[:, 0].clip(limits.get("low", -np.inf), None)
    assert stats.ks_2samp(drawn, expected).pvalue > 0.001


def test_an_sd_follows_a_state_whose_start_is_exact():
    times = np.arange(1.0, 9.0)
    level = 10 * np.exp(-0.4 * times)
    readings = level * (1 + 0.1 * np.random.default_rng(0).normal(size=len(times)))
    request = {"model": {"equations": {"x": "-0.4*x"}}, "start": 0, "initial": {"x": 10}, "seed": 0}
    request |= {"observations": {"t": times, "x": readings}, "noise": {"observation": {"x": {"sd": "0.1*x"}}}}
    wanted = stats.norm(level, 0.1 * level).logpdf(readings).sum()
    assert tvpfit.estimate(request).diagnostics.log_likelihood == pytest.approx(wanted, abs=1e-3)
